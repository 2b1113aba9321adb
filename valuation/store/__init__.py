"""Runs and their results in SQL: SQLite or PostgreSQL."""
