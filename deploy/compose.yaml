# One machine's worth of everything: docker compose -f deploy/compose.yaml up --build
# Every port is published on loopback only, since nothing here asks for a password.
name: spaam

x-spaam: &spaam
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  environment: &variables
    SPAAM_BOOTSTRAP_SERVERS: kafka:19092
    SPAAM_CONFIG: /etc/spaam/spaam.toml
  volumes: ["./config:/etc/spaam:ro"]
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  depends_on:
    kafka:
      condition: service_healthy

services:
  kafka:
    image: apache/kafka:4.1.1
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:19093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: HOST://:9092,INSIDE://:19092,CONTROLLER://localhost:19093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INSIDE://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"]
    restart: unless-stopped
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]
      interval: 15s
      timeout: 15s
      retries: 10

  service:
    <<: *spaam
    command: [serve]
    stop_grace_period: 45s
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/readyz')"]
      interval: 15s
      timeout: 5s
      start_period: 2m

  alerts:
    <<: *spaam
    command: [alerts, --rules, /etc/spaam/rules.geojson]
    stop_grace_period: 45s
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9465/readyz')"]
      interval: 15s
      timeout: 5s
      start_period: 1m

  archive:
    <<: *spaam
    command: [archive, --output, /var/lib/spaam/archive, --keep, 30d]
    volumes: ["./config:/etc/spaam:ro", "archive:/var/lib/spaam"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9466/readyz')"]
      interval: 15s
      timeout: 5s
      start_period: 1m

  # It sends tracks to another system, so it runs only when asked for, and only to the address given:
  #   COT_TO=tls://HOST:8089 docker compose -f deploy/compose.yaml --profile cot up
  # For TLS, COT_FOLDER is mounted at /etc/tak, and the other variables are as `spaam cot --help` lists them.
  cot:
    <<: *spaam
    profiles: [cot]
    command: [cot, --to, "${COT_TO:-}"]
    volumes: ["./config:/etc/spaam:ro", "${COT_FOLDER:-./config}:/etc/tak:ro"]
    environment:
      <<: *variables
      COT_CA: ${COT_CA:-}
      COT_CERT: ${COT_CERT:-}
      COT_KEY: ${COT_KEY:-}
      COT_KEY_PASSWORD_FILE: ${COT_KEY_PASSWORD_FILE:-}
      COT_SERVER_NAME: ${COT_SERVER_NAME:-}

  viewer:
    <<: *spaam
    command: [view, --host, 0.0.0.0]
    ports: ["127.0.0.1:8080:8080"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/healthz')"]
      interval: 15s
      timeout: 5s

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/spaam.json
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/spaam.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/spaam.yaml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/spaam.json:ro
    restart: unless-stopped

volumes:
  archive:
  kafka:
  prometheus:
