apiVersion: apps/v1
kind: Deployment
metadata:
  name: spaam-alerts
  labels: {app.kubernetes.io/name: spaam, app.kubernetes.io/component: alerts}
spec:
  # State lives in Kafka, so any instance can take over any feed. More instances than partitions stay idle.
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: spaam, app.kubernetes.io/component: alerts}
  template:
    metadata:
      labels: {app.kubernetes.io/name: spaam, app.kubernetes.io/component: alerts}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9465"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45 # longer than commit_timeout_s
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: alerts
          image: spaam
          args: [alerts, --rules, /etc/spaam/rules.geojson]
          envFrom:
            - configMapRef: {name: spaam}
            - secretRef: {name: spaam, optional: true}
          ports:
            - {name: metrics, containerPort: 9465}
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
            - {name: rules, mountPath: /etc/spaam, readOnly: true}
      volumes:
        - name: tmp
          emptyDir: {sizeLimit: 1Gi}
        - name: rules
          configMap: {name: spaam-rules}
---
apiVersion: v1
kind: Service
metadata:
  name: spaam-alerts
  labels: {app.kubernetes.io/name: spaam, app.kubernetes.io/component: alerts}
spec:
  # Each pod is scraped by itself, and above all when it is not ready.
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: spaam, app.kubernetes.io/component: alerts}
  ports:
    - {name: metrics, port: 9465, targetPort: metrics}
---
# Running instances take up a change within a minute or two, when the kubelet has brought it to them.
apiVersion: v1
kind: ConfigMap
metadata:
  name: spaam-rules
data:
  rules.geojson: |
    {"type": "FeatureCollection", "features": [
      {"type": "Feature", "properties": {"name": "Long stop", "stop_s": 90}, "geometry": null}
    ]}
