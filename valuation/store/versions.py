"""Which schema a store has, and bringing it up to date. Alembic is imported only when needed."""

from typing import Any

import sqlalchemy as sa

from valuation.store.schema import VERSION_TABLE, runs

# The first release kept its one revision under Alembic's default name, as other programs do.
_SHARED_TABLE, _FIRST_REVISION = "alembic_version", "0001"
_MIGRATION_LOCK = 0x76616C75  # any number of our own, for PostgreSQL's advisory lock


def stored_revision(connection: sa.Connection) -> str | None:
    """None for a database that holds no store, whatever else it holds."""
    if has_version_table(connection):
        return connection.exec_driver_sql(f"SELECT version_num FROM {VERSION_TABLE}").scalar()
    return _FIRST_REVISION if sa.inspect(connection).has_table(runs.name) else None


def has_version_table(connection: sa.Connection) -> bool:
    return sa.inspect(connection).has_table(VERSION_TABLE)


def known_revisions() -> set[str]:
    from alembic.script import ScriptDirectory

    return {each.revision for each in ScriptDirectory.from_config(_config()).walk_revisions()}


def migrate(connection: sa.Connection) -> None:
    from alembic import command

    if connection.dialect.name == "postgresql":
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
    config = _config()
    config.attributes["connection"] = connection
    if not has_version_table(connection) and stored_revision(connection):
        _leave_shared_table(connection)
        command.stamp(config, _FIRST_REVISION)
    command.upgrade(config, "head")


def _leave_shared_table(connection: sa.Connection) -> None:
    """Take our revision out of it, and free its name unless another program uses it."""
    if not sa.inspect(connection).has_table(_SHARED_TABLE):
        return
    execute = connection.exec_driver_sql
    revisions = execute(f"SELECT version_num FROM {_SHARED_TABLE}").scalars().all()
    if revisions == [_FIRST_REVISION] and connection.dialect.name == "postgresql":
        # A new table would lack what readers were granted. The key's name must be freed too.
        execute(f"ALTER TABLE {_SHARED_TABLE} RENAME TO {VERSION_TABLE}")
        execute(f"ALTER INDEX IF EXISTS {_SHARED_TABLE}_pkc RENAME TO {VERSION_TABLE}_pkc")
    elif revisions == [_FIRST_REVISION]:
        execute(f"DROP TABLE {_SHARED_TABLE}")
    elif _FIRST_REVISION in revisions:
        execute(f"DELETE FROM {_SHARED_TABLE} WHERE version_num = '{_FIRST_REVISION}'")


def _config() -> Any:
    from alembic.config import Config

    config = Config()
    config.set_main_option("script_location", "valuation.store:migrations")
    return config
