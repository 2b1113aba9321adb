"""Columns as files hold them, to text, numbers and dates."""
