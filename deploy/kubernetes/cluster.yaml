# A scheduler and workers, for the Dask operator. The secrets are made apart: see docs/deploy.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: valuation
data:
  DASK_CONFIG: /etc/valuation-dask.yaml
  # Each process reads the database's password from its own file, so no URL holds it.
  PGSERVICE: valuation
  PGSERVICEFILE: /secrets/pg_service.conf
  PGSSLMODE: verify-full
  PGSSLROOTCERT: /secrets/database-ca.pem
---
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: valuation
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext: &non-root
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: scheduler
          image: &image registry.example.com/valuation:0.2.0
          args: [dask, scheduler, --protocol, tls, --port, "8786", --no-dashboard, --dashboard-address, ":8787"]
          envFrom:
            - configMapRef: { name: valuation }
          # The operator finds the ports by these names. The second serves only /health.
          ports:
            - { name: tcp-comm, containerPort: 8786, protocol: TCP }
            - { name: http-dashboard, containerPort: 8787, protocol: TCP }
          readinessProbe:
            httpGet: { port: http-dashboard, path: /health }
            periodSeconds: 5
          livenessProbe:
            httpGet: { port: http-dashboard, path: /health }
            initialDelaySeconds: 60
            timeoutSeconds: 10
          resources:
            requests: { cpu: 500m, memory: 1Gi }
            limits: { memory: 1Gi }
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts: &mounts
            - { name: secrets, mountPath: /secrets, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: secrets, secret: { secretName: valuation-scheduler } }
        - { name: tmp, emptyDir: {} }
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: valuation
        dask.org/component: scheduler
      ports:
        - { name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP }
        - { name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP }
  worker:
    replicas: 4
    spec:
      automountServiceAccountToken: false
      securityContext: *non-root
      containers:
        - name: worker
          image: *image
          # One thread a pod. No limit from Dask, as a worker that it has paused would never resume.
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, "0", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
          env:
            # Unless this is here, under env, the operator sets it to a plain tcp:// address.
            - { name: DASK_SCHEDULER_ADDRESS, value: "tls://valuation-scheduler:8786" }
          envFrom:
            - configMapRef: { name: valuation }
            - secretRef: { name: valuation-s3, optional: true }
          resources:
            requests: { cpu: "1", memory: 2Gi }
            limits: { memory: 2Gi }
          securityContext: *confined
          volumeMounts: *mounts
      volumes:
        - { name: secrets, secret: { secretName: valuation-worker } }
        - { name: tmp, emptyDir: {} }
---
# Only the cluster's own pods and its jobs reach Dask. Scaling down needs the operator to reach HTTP.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: valuation
spec:
  podSelector:
    matchLabels: { dask.org/cluster-name: valuation }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { dask.org/cluster-name: valuation }
        - podSelector:
            matchLabels: { app.kubernetes.io/name: valuation-run }
    - from:
        - namespaceSelector: {}
      ports:
        - { port: 8787, protocol: TCP }
