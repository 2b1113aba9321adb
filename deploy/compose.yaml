# A scheduler, workers and PostgreSQL on one machine. Run make-secrets.sh first; see docs/deploy.md.
name: valuation

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-valuation: &valuation
  <<: *confined
  image: valuation
  pull_policy: never # a public registry's image of this name would be somebody else's
  init: true
  tmpfs: ["/tmp:mode=1777"]

x-environment: &environment
  DASK_CONFIG: /etc/valuation-dask.yaml
  # Each process reads the database's password from its own file, so no URL holds it.
  PGSERVICE: valuation
  PGSERVICEFILE: /secrets/pg_service.conf
  PGSSLMODE: verify-full
  PGSSLROOTCERT: /secrets/database-ca.pem

x-secrets: &secrets
  type: bind
  target: /secrets
  read_only: true
  bind: { create_host_path: false }

# Workers read the inforce themselves, so they and the client see it at the same path.
x-data: &data
  type: bind
  source: ${VALUATION_DATA:-./data}
  target: /work
  read_only: true
  bind: { create_host_path: false }

services:
  scheduler:
    <<: *valuation
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: dask scheduler --protocol tls --port 8786 --no-dashboard --dashboard-address 127.0.0.1:8787
    environment:
      DASK_CONFIG: /etc/valuation-dask.yaml
    volumes:
      - { <<: *secrets, source: ./secrets/scheduler }
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:8787/health')"]
      interval: 5s
      start_period: 60s
    restart: unless-stopped

  worker:
    <<: *valuation
    # One thread a process. No memory limit, as a worker that Dask has paused would never resume.
    command: dask worker tls://scheduler:8786 --nthreads 1 --memory-limit 0 --no-dashboard --dashboard-address 127.0.0.1:0
    environment: *environment
    env_file: &s3 [{ path: ./secrets/s3.env, required: false }]
    volumes:
      - { <<: *secrets, source: ./secrets/worker }
      - *data
    deploy:
      replicas: ${VALUATION_WORKERS:-2}
    depends_on:
      scheduler: { condition: service_healthy }
    restart: unless-stopped

  # docker compose run --rm client run run.toml --scheduler tls://scheduler:8786
  client:
    <<: *valuation
    profiles: [client]
    entrypoint: [valuation]
    command: [--help]
    environment:
      <<: *environment
      VALUATION_STORE: postgresql://valuation@postgres:5432/valuation
    env_file: *s3
    volumes:
      - { <<: *secrets, source: ./secrets/client }
      - *data
    depends_on:
      postgres: { condition: service_healthy }

  postgres:
    <<: *confined
    image: postgres:17-bookworm
    user: postgres
    # The server takes a key only if it owns the file and nobody else can read it.
    entrypoint:
      - sh
      - -c
      - install -m 600 /secrets/identity.pem /tmp/identity.pem && exec docker-entrypoint.sh "$$@"
      - sh
    command:
      - postgres
      - --hba_file=/etc/pg_hba.conf
      - --ssl=on
      - --ssl_cert_file=/tmp/identity.pem
      - --ssl_key_file=/tmp/identity.pem
    environment:
      POSTGRES_PASSWORD_FILE: /secrets/postgres.password
    volumes:
      - { <<: *secrets, source: ./secrets/postgres }
      - ./postgres/pg_hba.conf:/etc/pg_hba.conf:ro
      - ./postgres/roles.sql:/docker-entrypoint-initdb.d/roles.sql:ro
      - results:/var/lib/postgresql/data
    tmpfs: ["/tmp:mode=1777", "/var/run/postgresql:mode=1777"]
    shm_size: 256m
    ports: ["${VALUATION_DATABASE_LISTEN:-127.0.0.1:5432}:5432"]
    healthcheck:
      # Over TCP, which is closed until the roles have been made.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, valuation]
      interval: 5s
      start_period: 60s
    restart: unless-stopped

volumes:
  results:
