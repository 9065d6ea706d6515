# docs/kubernetes.md goes through these manifests step by step.
apiVersion: v1
kind: ConfigMap
metadata:
  name: d4l-job
data:
  # Any option of `d4l-coordinator start`. D4L_AGENTS must equal the replicas in agents.yaml.
  D4L_AGENTS: "4"
  D4L_METHOD: fast
---
apiVersion: v1
kind: Service
metadata:
  name: d4l-coordinator
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: d4l-coordinator
  ports:
    - {name: control, port: 5550}
    - {name: relay, port: 5552}
    - {name: metrics, port: 9550}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: d4l-coordinator
spec:
  serviceName: d4l-coordinator
  replicas: 1
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: d4l-coordinator
  template:
    metadata:
      labels:
        app.kubernetes.io/name: d4l-coordinator
      annotations:
        kubectl.kubernetes.io/default-container: coordinator
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # they would add variables that begin with D4L_
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch  # leaves the tokens at mode 0600
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: coordinator
          image: d4l-net:0.2.0
          command: [then-idle, d4l-coordinator, start, --report]
          envFrom:
            - configMapRef: {name: d4l-job}
          env:
            - {name: D4L_BIND, value: "tcp://0.0.0.0:5550"}
            - {name: D4L_METRICS, value: "0.0.0.0:9550"}
            - {name: D4L_OUT, value: /job/out}
            - {name: D4L_COORDINATOR, value: "tcp://127.0.0.1:5550"}
            - {name: D4L_TOKEN_FILE, value: /job/out/admin.token}
          ports:
            - {name: control, containerPort: 5550}
            - {name: metrics, containerPort: 9550}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: job, mountPath: /job}
            - {name: tmp, mountPath: /tmp}
        # For agents that cannot reach each other. They find it at the coordinator's host.
        - name: relay
          image: d4l-net:0.2.0
          command: [d4l-relay, start, --stay]
          envFrom:
            - configMapRef: {name: d4l-job}
          env:
            - {name: D4L_BIND, value: "tcp://0.0.0.0:5552"}
            - {name: D4L_COORDINATOR, value: "tcp://127.0.0.1:5550"}
            - {name: D4L_TOKEN_FILE, value: /job/out/relay.token}
          ports:
            - {name: relay, containerPort: 5552}
          resources:
            requests: {cpu: 50m, memory: 64Mi}
          securityContext: *confined
          volumeMounts:
            - {name: job, mountPath: /job, readOnly: true}
      volumes:
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata:
        name: job
        labels:
          app.kubernetes.io/part-of: d4l-net
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
