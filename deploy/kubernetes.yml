# Three nodes on one bucket. Set the image and the three example addresses, and create the Secret
# "chunkvault" with CHUNKVAULT_SERVICE_PASSWORD, AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_REGION.
apiVersion: v1
kind: Service
metadata:
  name: vault
spec:
  selector: {app: chunkvault}
  ports: [{name: http, port: 8080}]
---
# Gives each node the address at which the others reach it.
apiVersion: v1
kind: Service
metadata:
  name: vault-nodes
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: chunkvault}
  ports: [{name: http, port: 8080}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: chunkvault
spec:
  serviceName: vault-nodes
  replicas: 3
  selector:
    matchLabels: {app: chunkvault}
  template:
    metadata:
      labels: {app: chunkvault}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 20
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: chunkvault
          image: chunkvault:0.1.0
          ports: [{name: http, containerPort: 8080}]
          envFrom: [{secretRef: {name: chunkvault}}]
          env:
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: CHUNKVAULT_NODE_URL, value: "http://$(POD_NAME).vault-nodes:8080"}
            - {name: CHUNKVAULT_PUBLIC_URL, value: "https://vault.example.com"}
            - {name: CHUNKVAULT_ITEM_SERVER, value: "https://plm.example.com/InnovatorServer/Server"}
            - {name: CHUNKVAULT_STORE, value: "s3://example-bucket/vault"}
            - {name: CHUNKVAULT_SERVICE_USER, value: vault}
            - {name: CHUNKVAULT_LOG_FORMAT, value: json}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: [{name: data, mountPath: /data}]
  # Staging holds each upload whole until its commit.
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 100Gi}
