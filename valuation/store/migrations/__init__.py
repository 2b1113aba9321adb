"""Alembic migrations. A released revision is never edited: add the next one."""
