# A balancer, three equal nodes and PostgreSQL, on a bucket of yours. Set the image, the public address and the bucket, and
# create the Secret "chunkvault" with CHUNKVAULT_ADMIN_PASSWORD, CHUNKVAULT_ITEM_DATABASE_PASSWORD, AWS_ACCESS_KEY_ID,
# AWS_SECRET_ACCESS_KEY and AWS_REGION.

# The balancer. Point your Ingress at it.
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
  podManagementPolicy: Parallel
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
            - {name: CHUNKVAULT_ITEM_DATABASE, value: "postgres://vault@postgres/items?sslmode=disable"}
            - {name: CHUNKVAULT_STORE, value: "s3://example-bucket/vault"}
            - {name: CHUNKVAULT_LOG_FORMAT, value: json}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 4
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
---
# The nodes are taken down one at a time.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: chunkvault
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: chunkvault}
---
apiVersion: v1
kind: Service
metadata:
  name: postgres
spec:
  selector: {app: postgres}
  ports: [{name: postgres, port: 5432}]
---
# One server, for trying things out. Files that matter need one with a synchronous replica, and with TLS.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: postgres
spec:
  serviceName: postgres
  replicas: 1
  selector:
    matchLabels: {app: postgres}
  template:
    metadata:
      labels: {app: postgres}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 999, fsGroup: 999, fsGroupChangePolicy: OnRootMismatch}
      containers:
        - name: postgres
          image: postgres:15
          ports: [{name: postgres, containerPort: 5432}]
          env:
            - {name: POSTGRES_USER, value: vault}
            - {name: POSTGRES_DB, value: items}
            - {name: POSTGRES_PASSWORD, valueFrom: {secretKeyRef: {name: chunkvault, key: CHUNKVAULT_ITEM_DATABASE_PASSWORD}}}
            # The volume's own top folder is not empty.
            - {name: PGDATA, value: /var/lib/postgresql/data/items}
          readinessProbe:
            exec: {command: [pg_isready, --host, 127.0.0.1]}
            periodSeconds: 5
          volumeMounts: [{name: data, mountPath: /var/lib/postgresql/data}]
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
