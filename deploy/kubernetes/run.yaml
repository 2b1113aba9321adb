# One run on the cluster of cluster.yaml. Set the image, the run file, the run id and the store.
apiVersion: batch/v1
kind: Job
metadata:
  generateName: valuation-run-
spec:
  # Another try has the same run id, and so resumes the run.
  backoffLimit: 3
  podFailurePolicy:
    rules:
      # Bad input (2) and rejected policies (3) would only happen again.
      - action: FailJob
        onExitCodes: { containerName: run, operator: In, values: [2, 3] }
  template:
    metadata:
      labels: { app.kubernetes.io/name: valuation-run }
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: run
          image: registry.example.com/valuation:0.2.0
          args:
            - valuation
            - run
            - s3://books/2025-12/run.toml
            - --run-id=2025-12
            - --scheduler=tls://valuation-scheduler:8786
            - --timeout=300 # long enough for pods to start
          env:
            - { name: VALUATION_STORE, value: "postgresql://valuation@postgres:5432/valuation" }
          envFrom:
            - configMapRef: { name: valuation }
            - secretRef: { name: valuation-s3, optional: true }
          resources:
            requests: { cpu: 500m, memory: 2Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: secrets, mountPath: /secrets, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: secrets, secret: { secretName: valuation-client } }
        - { name: tmp, emptyDir: {} }
