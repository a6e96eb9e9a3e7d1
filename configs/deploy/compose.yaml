# Three nodes and Memcached in front of a sample origin. From this folder:
#
#   for name in GOSSIP_KEY ADMIN_TOKEN; do echo "$name=$(openssl rand -base64 32)"; done > .env
#   docker compose up --build
#   curl -i -H 'Host: example.com' http://127.0.0.1:8080/    # a miss
#   curl -i -H 'Host: example.com' http://127.0.0.1:8082/    # a hit, from Memcached
#   docker compose exec edge-1 terrace purge --all
name: terrace

x-edge: &edge
  build: ../..
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 60s # to drain, and to write memory to disk
  depends_on: [origin, memcached]
  environment:
    TERRACE_ORIGIN: http://origin:80
    TERRACE_MEMCACHED_SERVERS: memcached:11211
    TERRACE_CLUSTER_LISTEN: ":7946"
    TERRACE_CLUSTER_JOIN: edge-1:7946,edge-2:7946,edge-3:7946
    TERRACE_CLUSTER_KEYS: ${GOSSIP_KEY:?see the top of compose.yaml}
    TERRACE_ADMIN_LISTEN: ":8081"
    TERRACE_ADMIN_TOKEN: ${ADMIN_TOKEN:?see the top of compose.yaml}

services:
  edge-1:
    <<: *edge
    hostname: edge-1
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:8081:8081"]
    volumes: ["edge-1:/var/lib/terrace"]
  edge-2:
    <<: *edge
    hostname: edge-2
    ports: ["127.0.0.1:8082:8080", "127.0.0.1:8083:8081"]
    volumes: ["edge-2:/var/lib/terrace"]
  edge-3:
    <<: *edge
    hostname: edge-3
    ports: ["127.0.0.1:8084:8080", "127.0.0.1:8085:8081"]
    volumes: ["edge-3:/var/lib/terrace"]
  memcached:
    image: memcached:1.6-alpine
    command: [memcached, -m, "256"]
    restart: unless-stopped
  origin:
    image: nginx:stable-alpine
    restart: unless-stopped

volumes:
  edge-1:
  edge-2:
  edge-3:
