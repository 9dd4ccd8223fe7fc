apiVersion: apps/v1
kind: Deployment
metadata:
  name: spaam-archive
  labels: {app.kubernetes.io/name: spaam, app.kubernetes.io/component: archive}
spec:
  # More than one need a volume that all can write to, and that has file locks.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: spaam, app.kubernetes.io/component: archive}
  template:
    metadata:
      labels: {app.kubernetes.io/name: spaam, app.kubernetes.io/component: archive}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9466"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: archive
          image: spaam
          args: [archive, --output, /var/lib/spaam/archive, --keep, 30d]
          envFrom:
            - configMapRef: {name: spaam}
            - secretRef: {name: spaam, optional: true}
          ports:
            - {name: metrics, containerPort: 9466}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: archive, mountPath: /var/lib/spaam}
      volumes:
        - name: tmp
          emptyDir: {sizeLimit: 1Gi}
        - name: archive
          persistentVolumeClaim: {claimName: spaam-archive}
---
apiVersion: v1
kind: Service
metadata:
  name: spaam-archive
  labels: {app.kubernetes.io/name: spaam, app.kubernetes.io/component: archive}
spec:
  # Each pod is scraped by itself, and above all when it is not ready.
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: spaam, app.kubernetes.io/component: archive}
  ports:
    - {name: metrics, port: 9466, targetPort: metrics}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: spaam-archive
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 100Gi} # docs/history.md says how much a point takes
