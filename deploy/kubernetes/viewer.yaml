apiVersion: apps/v1
kind: Deployment
metadata:
  name: spaam-viewer
  labels: {app.kubernetes.io/name: spaam, app.kubernetes.io/component: viewer}
spec:
  # A page must keep talking to the same process, so there is only one.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: spaam, app.kubernetes.io/component: viewer}
  template:
    metadata:
      labels: {app.kubernetes.io/name: spaam, app.kubernetes.io/component: viewer}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: viewer
          image: spaam
          args: [view, --host, 0.0.0.0, --allow-host, spaam-viewer]
          envFrom:
            - configMapRef: {name: spaam}
            - secretRef: {name: spaam, optional: true}
          ports:
            - {name: http, containerPort: 8080}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 1Gi}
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
  name: spaam-viewer
  labels: {app.kubernetes.io/name: spaam, app.kubernetes.io/component: viewer}
spec:
  selector: {app.kubernetes.io/name: spaam, app.kubernetes.io/component: viewer}
  ports:
    - {name: http, port: 8080, targetPort: http}
