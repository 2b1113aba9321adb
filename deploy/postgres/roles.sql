-- The database and its users. Run once, with psql as a superuser; Compose does so on first start.
-- The passwords are read from the folder that SECRETS names, by default /secrets.
\set ON_ERROR_STOP on
\set valuation_password `cat "${SECRETS:-/secrets}/valuation.password"`
\set desk_password `cat "${SECRETS:-/secrets}/desk.password"`

-- Runs connect as valuation, which creates and owns the tables and views.
CREATE ROLE valuation LOGIN;
-- Desks belong to valuation_reader. Add each further one like desk.
CREATE ROLE valuation_reader NOLOGIN;
CREATE ROLE desk LOGIN IN ROLE valuation_reader;

-- Apart from CREATE ROLE, which may fail: the server logs a failed statement in full.
ALTER ROLE valuation PASSWORD :'valuation_password';
ALTER ROLE desk PASSWORD :'desk_password';

CREATE DATABASE valuation OWNER valuation;
REVOKE ALL ON DATABASE valuation FROM PUBLIC;
GRANT CONNECT ON DATABASE valuation TO valuation_reader;

\connect valuation
REVOKE ALL ON SCHEMA public FROM PUBLIC;
GRANT USAGE, CREATE ON SCHEMA public TO valuation;
GRANT USAGE ON SCHEMA public TO valuation_reader;
-- The views come with the first run, and more with later releases. This covers them all, and the
-- tables, which the commands that read the store also use.
ALTER DEFAULT PRIVILEGES FOR ROLE valuation IN SCHEMA public
    GRANT SELECT ON TABLES TO valuation_reader;
