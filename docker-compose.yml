# Signmill in containers, with a SoftHSM2 token and a test CA; docs/dev-stack.md explains it.
#
#   docker compose up --build --detach --wait --scale worker=3
#   docker compose run --rm --volume "$PWD/invoices:/in:ro" worker enqueue sign /in --to s3://documents/signed/
name: signmill

x-signmill: &signmill
  build:
    context: .
    args: [VERSION] # for --version, where the folder is no git clone
  init: true
  stop_grace_period: 30s
  restart: unless-stopped
  cap_drop: [ALL]
  environment:
    SIGNMILL_CONFIG: /var/lib/signmill/stack/config.yaml
    SOFTHSM2_CONF: /var/lib/signmill/stack/softhsm/softhsm2.conf
    AWS_ACCESS_KEY_ID: signmill-dev
    AWS_SECRET_ACCESS_KEY: ${SIGNMILL_S3_SECRET:-for-development-only}
    AWS_EC2_METADATA_DISABLED: "true"
  volumes: ["stack:/var/lib/signmill"]

x-probe: &probe
  interval: 2s
  retries: 30

# The API is published on loopback, and so is the S3 server, for presigned addresses. The API's token
# is SIGNMILL_TOKEN in the stack's env file.
services:
  redis:
    image: redis:7
    command: [redis-server, --bind, 0.0.0.0, --port, "6379", --protected-mode, "no", --dir, /data, --appendonly, "yes", --hash-max-ziplist-value, "2048"]
    restart: unless-stopped
    stop_grace_period: 30s
    volumes: ["redis:/data"]
    healthcheck:
      <<: *probe
      test: [CMD-SHELL, "redis-cli -p 6379 ping | grep -q PONG"]

  s3:
    <<: *signmill
    command: [worker, s3-server, --dir, /var/lib/signmill, --listen, "0.0.0.0:7070"]
    ports: ["127.0.0.1:7070:7070"]
    volumes: ["s3:/var/lib/signmill"]
    healthcheck:
      <<: *probe
      test: [CMD, bash, -c, ": < /dev/tcp/127.0.0.1/7070"]

  # Makes the token, the CA, the buckets and the config, once. It then serves timestamps, CRLs and OCSP.
  setup:
    <<: *signmill
    command: [worker, dev, --no-worker, --dir, /var/lib/signmill/stack, --redis, "redis://redis:6379", --pki, "setup:8318",
      --s3, "http://s3:7070", --s3-public, "http://localhost:7070", --api, "http://api:8080"]
    depends_on:
      redis: { condition: service_healthy }
      s3: { condition: service_healthy }
    healthcheck:
      <<: *probe
      test: [CMD, test, -f, /var/lib/signmill/stack/env]

  worker:
    <<: *signmill
    command: [worker, run]
    deploy: { replicas: 2 }
    depends_on:
      setup: { condition: service_healthy }

  api:
    <<: *signmill
    command: [api, --listen, "0.0.0.0:8080"]
    ports: ["127.0.0.1:8080:8080"]
    depends_on:
      setup: { condition: service_healthy }
    healthcheck:
      <<: *probe
      test: [CMD, bash, -c, ": < /dev/tcp/127.0.0.1/8080"]

volumes:
  redis:
  s3:
  stack:
