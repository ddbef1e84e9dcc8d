# A deployment under heapwarden. The image needs glibc and the one executable, /usr/local/bin/heapwarden.
# It needs no privilege, capability or sidecar.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  selector:
    matchLabels: {app: app}
  template:
    metadata:
      labels: {app: app}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      containers:
        - name: app
          image: app:1.0
          # The metrics show function names to whoever can reach the pod.
          command: [heapwarden, run, -q, --metrics, "0.0.0.0:9464", --json, /var/heapwarden/reports/, --]
          args: [/usr/local/bin/app]
          ports:
            - {name: heap-metrics, containerPort: 9464}
          env:
            - {name: HEAPWARDEN_LIBRARY_DIR, value: /var/heapwarden/library}
            - {name: OTEL_SERVICE_NAME, value: app}
            - {name: OTEL_EXPORTER_OTLP_ENDPOINT, value: "http://otel-collector:4318"}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            # Outlives the container, so the report is still there after an OOM kill.
            - {name: heapwarden, mountPath: /var/heapwarden}
      volumes:
        - name: heapwarden
          emptyDir: {sizeLimit: 256Mi}
