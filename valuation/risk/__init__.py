"""Greeks, shocks, attribution and reserves, on top of any model."""
