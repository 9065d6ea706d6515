# docs/kubernetes.md goes through these manifests, and makes the Secret d4l-agent-token.
apiVersion: v1
kind: ConfigMap
metadata:
  name: d4l-agent
data:
  # Any option of `d4l-agent start` that the StatefulSet does not set, such as D4L_MEMORY or D4L_POLICY.
  D4L_DATA: /site/shard.npy
  D4L_TOKEN_FILE: /token/agent.token
---
apiVersion: v1
kind: Service
metadata:
  name: d4l-agent
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: d4l-agent
  ports:
    - {name: neighbours, port: 5551}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: d4l-agent
spec:
  serviceName: d4l-agent
  replicas: 4  # must equal D4L_AGENTS in coordinator.yaml
  podManagementPolicy: Parallel  # the job starts only when all have joined
  selector:
    matchLabels:
      app.kubernetes.io/name: d4l-agent
  template:
    metadata:
      labels:
        app.kubernetes.io/name: d4l-agent
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # they would add variables that begin with D4L_
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      # No init container and no readiness probe: a rolling update moves on only once a new pod is Ready,
      # and the job needs all of them running.
      containers:
        - name: agent
          image: d4l-net:0.2.0
          command: [then-idle, d4l-agent, start]
          envFrom:
            - configMapRef: {name: d4l-agent}
          env:
            - {name: WAIT_FOR, value: /site/ready}  # so that the shard has been copied in whole
            - name: D4L_ID
              valueFrom:
                fieldRef: {fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']"}
            - {name: D4L_COORDINATOR, value: "tcp://d4l-coordinator:5550"}
            - {name: D4L_BIND, value: "0.0.0.0:5551"}
            - {name: D4L_STATE, value: /site/state}
          ports:
            - {name: neighbours, containerPort: 5551}
          resources:
            requests: {cpu: 500m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: site, mountPath: /site}
            - {name: token, mountPath: /token, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: token
          secret: {secretName: d4l-agent-token, defaultMode: 288, optional: true}  # mode 0440
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata:
        name: site
        labels:
          app.kubernetes.io/part-of: d4l-net
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
