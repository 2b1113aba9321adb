"""Defaults that the command line shows without importing the run."""

TIMEOUT = 20.0  # seconds
DEMO_FOLDER = "valuation-demo"
DEMO_POLICIES = 1_000
REPORT_FILE = "report.html"
