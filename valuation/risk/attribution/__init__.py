"""What moved the hedge target, or the market risk benefit, between two runs."""
