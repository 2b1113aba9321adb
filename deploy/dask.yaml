# Dask's settings for every role. Each container has only its own role's folder, at /secrets.
distributed:
  comm:
    require-encryption: true
    default-scheme: tls
    tls:
      min-version: 1.3
      ca-file: /secrets/ca.pem
      scheduler: { cert: /secrets/identity.pem }
      worker: { cert: /secrets/identity.pem }
      client: { cert: /secrets/identity.pem }
  # HTTP asks for no certificate, so it serves nothing but /health.
  scheduler:
    http:
      routes: [distributed.http.health]
  worker:
    http:
      routes: [distributed.http.health]
