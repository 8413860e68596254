# Two nodes on one bucket, their item server and a balancer, at http://127.0.0.1:8080.
#   ADMIN_PASSWORD=... SERVICE_PASSWORD=... S3_SECRET=... docker compose -f deploy/compose.yml up --build
name: chunkvault

x-chunkvault: &chunkvault
  build: {context: .., dockerfile: deploy/Dockerfile}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 15s

x-shared: &shared
  CHUNKVAULT_PUBLIC_URL: ${PUBLIC_URL:-http://127.0.0.1:8080}
  # Only nginx and the nodes can reach these services, from the ranges that Docker gives its networks.
  CHUNKVAULT_TRUSTED_PROXIES: 10.0.0.0/8,172.16.0.0/12,192.168.0.0/16
  CHUNKVAULT_SERVICE_PASSWORD: ${SERVICE_PASSWORD:?choose a password for the vault's own user}

x-node: &node
  <<: *shared
  CHUNKVAULT_ITEM_SERVER: http://items:8080/Server
  CHUNKVAULT_SERVICE_USER: vault
  CHUNKVAULT_STORE: s3://vault/files
  AWS_ENDPOINT: http://s3:7070
  AWS_ALLOW_HTTP: "true"
  AWS_REGION: us-east-1
  AWS_ACCESS_KEY_ID: chunkvault
  AWS_SECRET_ACCESS_KEY: ${S3_SECRET:?choose a secret key for the store}

services:
  items:
    <<: *chunkvault
    command: [serve, --items-only]
    environment:
      <<: *shared
      CHUNKVAULT_ADMIN_PASSWORD: ${ADMIN_PASSWORD:?choose the admin's password}
    volumes: ["items:/data"]

  node1:
    <<: *chunkvault
    environment: {<<: *node, CHUNKVAULT_NODE_URL: "http://node1:8080"}
    volumes: ["node1:/data"]
    depends_on: [items, s3]

  node2:
    <<: *chunkvault
    environment: {<<: *node, CHUNKVAULT_NODE_URL: "http://node2:8080"}
    volumes: ["node2:/data"]
    depends_on: [items, s3]

  # For trying things out. Files that matter belong in a replicated store.
  s3:
    image: versity/versitygw:latest
    restart: unless-stopped
    # Each folder under /buckets is a bucket.
    command: [posix, /buckets]
    environment:
      ROOT_ACCESS_KEY: chunkvault
      ROOT_SECRET_KEY: ${S3_SECRET}
    volumes: ["bucket:/buckets/vault"]

  nginx:
    image: nginx:1.28
    restart: unless-stopped
    user: nginx
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["./nginx.conf:/etc/nginx/nginx.conf:ro"]
    depends_on: [items, node1, node2]

volumes: {items: {}, node1: {}, node2: {}, bucket: {}}
