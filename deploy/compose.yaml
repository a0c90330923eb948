# Untested: this file has not been run.
#
#   HOTSET_PASSWORD=... docker compose --file deploy/compose.yaml up
#
# Nodes tell clients their addresses on the Compose network, so Redis clients belong on it too.
name: hotset

services:
  etcd:
    image: gcr.io/etcd-development/etcd:v3.5.21
    command:
      - etcd
      - --data-dir=/data
      - --listen-client-urls=http://0.0.0.0:2379
      - --advertise-client-urls=http://etcd:2379
    volumes: [etcd:/data]

  node:
    build: ..
    depends_on: [etcd]
    environment:
      HOTSET_CLUSTER: http://etcd:2379
      HOTSET_PASSWORD: ${HOTSET_PASSWORD:?give the nodes a password}
    deploy:
      replicas: 3
    stop_grace_period: 70s # a node hands its slots over for up to a minute

volumes:
  etcd:
