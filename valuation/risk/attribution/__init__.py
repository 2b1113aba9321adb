"""What moved the hedge target between two runs. `docs/desk.md` defines the steps."""
