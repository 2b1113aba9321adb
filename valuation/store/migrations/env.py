"""Alembic's entry point: migrate on the connection, and in the transaction, that it is given."""

from alembic import context

from valuation.store.schema import VERSION_TABLE

context.configure(
    connection=context.config.attributes["connection"],
    transactional_ddl=True,
    version_table=VERSION_TABLE,
)
context.run_migrations()
