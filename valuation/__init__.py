"""Values and Greeks of variable-annuity guarantees."""
