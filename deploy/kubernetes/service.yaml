apiVersion: apps/v1
kind: Deployment
metadata:
  name: spaam-service
  labels: {app.kubernetes.io/name: spaam, app.kubernetes.io/component: service}
spec:
  # State lives in Kafka, so any instance can take over any feed. More instances than partitions stay idle.
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: spaam, app.kubernetes.io/component: service}
  template:
    metadata:
      labels: {app.kubernetes.io/name: spaam, app.kubernetes.io/component: service}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9464"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45 # longer than commit_timeout_s
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: service
          image: spaam
          args: [serve]
          envFrom:
            - configMapRef: {name: spaam}
            - secretRef: {name: spaam, optional: true}
          ports:
            - {name: metrics, containerPort: 9464}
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
            requests: {cpu: "2", memory: 2Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tmp
          emptyDir: {sizeLimit: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: spaam-service
  labels: {app.kubernetes.io/name: spaam, app.kubernetes.io/component: service}
spec:
  # Each pod is scraped by itself, and above all when it is not ready.
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: spaam, app.kubernetes.io/component: service}
  ports:
    - {name: metrics, port: 9464, targetPort: metrics}
