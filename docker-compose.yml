# docker compose up                     generated traffic; the dashboard is at http://localhost:3000
# docker compose --profile goflow2 up   also your routers' flows, with a topic and a worker of their own
# docker compose --profile respond up   the same, and posts their attacks to a webhook: docs/respond.md
# See docs/deployment.md.
name: ctd-worker

x-kafka-image: &kafka-image apache/kafka:4.1.1

x-service: &service
  restart: unless-stopped
  logging:
    driver: local # Rotates; the default driver grows for ever.

x-ctd-worker: &ctd-worker
  <<: *service
  build: .
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s

x-health-timing: &health-timing
  interval: 10s
  timeout: 8s
  retries: 6
  start_period: 60s

x-worker-health: &worker-health
  <<: *health-timing
  test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:9464/readyz')"]

x-create-topic: &create-topic
  image: *kafka-image
  entrypoint:
    - /opt/kafka/bin/kafka-topics.sh
    - --bootstrap-server=kafka:19092
    - --create
    - --if-not-exists
    - --partitions=3
    - --config=retention.ms=21600000
    - --config=segment.ms=3600000
  depends_on:
    kafka: { condition: service_healthy }

services:
  kafka:
    <<: *service
    image: *kafka-image
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INTERNAL://:19092,HOST://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: INTERNAL://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INTERNAL:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      <<: *health-timing
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server=kafka:19092]

  demo-topic:
    <<: *create-topic
    command: [--topic=demo-flows]

  traffic:
    <<: *ctd-worker
    command: [demo, --bootstrap-servers=kafka:19092, --input-topic=demo-flows, --keep-going, --traffic-only]
    depends_on:
      demo-topic: { condition: service_completed_successfully }

  worker:
    <<: *ctd-worker
    # The traffic opens with a stretch of history, from which the worker learns what is normal.
    command: [run, --from-beginning]
    environment:
      CTD_BOOTSTRAP_SERVERS: kafka:19092
      CTD_INPUT_TOPIC: demo-flows
      CTD_OUTPUT_TOPIC: demo-detections
      CTD_GROUP: ctd-demo
    healthcheck: *worker-health
    depends_on:
      demo-topic: { condition: service_completed_successfully }

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    healthcheck:
      <<: *health-timing
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]

  alertmanager:
    <<: *service
    image: prom/alertmanager:v0.28.1
    ports: ["127.0.0.1:9093:9093"]
    volumes:
      - ./deploy/alertmanager:/etc/alertmanager:ro
      - alertmanager:/alertmanager
    healthcheck:
      <<: *health-timing
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9093/-/ready"]

  grafana:
    <<: *service
    image: grafana/grafana:12.3.1
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/ctd-attacks.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    healthcheck:
      <<: *health-timing
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
    depends_on:
      prometheus: { condition: service_healthy }

  router-topic:
    <<: *create-topic
    profiles: [goflow2, respond]
    command: [--topic=flows]

  goflow2:
    <<: *service
    profiles: [goflow2, respond]
    image: netsampler/goflow2:v2.2.6
    command:
      - -listen=sflow://:6343,netflow://:2055
      - -format=bin
      - -transport=kafka
      - -transport.kafka.brokers=kafka:19092
      - -transport.kafka.topic=flows
      - -transport.kafka.flushfreq=1s
    ports: ["6343:6343/udp", "2055:2055/udp"]
    healthcheck:
      <<: *health-timing
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8080/__health"]
    depends_on:
      router-topic: { condition: service_completed_successfully }

  router-worker:
    <<: *ctd-worker
    profiles: [goflow2, respond]
    command: [run]
    environment:
      CTD_BOOTSTRAP_SERVERS: kafka:19092
      CTD_INPUT_TOPIC: flows
      CTD_OUTPUT_TOPIC: detections
      CTD_GROUP: ctd-routers
    healthcheck: *worker-health
    depends_on:
      router-topic: { condition: service_completed_successfully }

  respond:
    <<: *ctd-worker
    profiles: [respond]
    command: [respond]
    environment:
      CTD_BOOTSTRAP_SERVERS: kafka:19092
      CTD_OUTPUT_TOPIC: detections
      CTD_GROUP: ctd-routers
      CTD_METRICS_PORT: "9464"
      # These have no value here, and so take the one in your shell or in .env.
      CTD_WEBHOOK:
      CTD_CHAT_WEBHOOK:
      CTD_EXABGP:
      CTD_DRY_RUN:
      CTD_PROTECT:
    healthcheck: *worker-health
    depends_on:
      router-worker: { condition: service_healthy }

volumes:
  kafka:
  prometheus:
  alertmanager:
  grafana:
