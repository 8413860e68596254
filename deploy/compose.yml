# A balancer, three equal nodes, PostgreSQL and a bucket, at http://127.0.0.1:8080.
#   ADMIN_PASSWORD=... DATABASE_PASSWORD=... S3_SECRET=... docker compose -f deploy/compose.yml up --build
name: chunkvault

x-node: &node
  build: {context: .., dockerfile: deploy/Dockerfile}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 15s
  depends_on: [postgres, s3]

x-settings: &settings
  CHUNKVAULT_PUBLIC_URL: ${PUBLIC_URL:-http://127.0.0.1:8080}
  # Only nginx and the nodes can reach these services, from the ranges that Docker gives its networks.
  CHUNKVAULT_TRUSTED_PROXIES: 10.0.0.0/8,172.16.0.0/12,192.168.0.0/16
  CHUNKVAULT_ADMIN_PASSWORD: ${ADMIN_PASSWORD:?choose the admin's password}
  # This traffic does not leave the machine. For a database elsewhere, take sslmode out.
  CHUNKVAULT_ITEM_DATABASE: postgres://vault@postgres/items?sslmode=disable
  CHUNKVAULT_ITEM_DATABASE_PASSWORD: ${DATABASE_PASSWORD:?choose a password for PostgreSQL}
  CHUNKVAULT_STORE: s3://vault/files
  AWS_ENDPOINT: http://s3:7070
  AWS_ALLOW_HTTP: "true"
  AWS_REGION: us-east-1
  AWS_ACCESS_KEY_ID: chunkvault
  AWS_SECRET_ACCESS_KEY: ${S3_SECRET:?choose a secret key for the store}

services:
  node1:
    <<: *node
    environment: {<<: *settings, CHUNKVAULT_NODE_URL: "http://node1:8080"}
    volumes: ["node1:/data"]

  node2:
    <<: *node
    environment: {<<: *settings, CHUNKVAULT_NODE_URL: "http://node2:8080"}
    volumes: ["node2:/data"]

  node3:
    <<: *node
    environment: {<<: *settings, CHUNKVAULT_NODE_URL: "http://node3:8080"}
    volumes: ["node3:/data"]

  # These two are for trying things out. Files that matter belong in a replicated database and a replicated store.
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: vault
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD}
      POSTGRES_DB: items
    volumes: ["postgres:/var/lib/postgresql/data"]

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
    depends_on: [node1, node2, node3]

volumes: {node1: {}, node2: {}, node3: {}, postgres: {}, bucket: {}}
