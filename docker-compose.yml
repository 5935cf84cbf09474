# One worker:   docker compose up --build
# Two workers:  docker compose up --build producer worker-1 worker-2
name: streamseg

x-service: &service
  build: .
  init: true
  restart: unless-stopped
  stop_grace_period: 1m
  depends_on:
    kafka:
      condition: service_healthy
  environment:
    STREAMSEG_KAFKA: kafka:19092
    STREAMSEG_TOPIC: events
    STREAMSEG_STATE: /state
    STREAMSEG_LISTEN: 0.0.0.0:8080
    # The ports below are published on loopback alone. Before opening them wider, replace this
    # with STREAMSEG_TOKEN.
    STREAMSEG_ALLOW_ANONYMOUS: "true"
  healthcheck:
    test:
      - CMD
      - python
      - -c
      - import urllib.request; urllib.request.urlopen("http://127.0.0.1:8080/healthz", timeout=4)
    interval: 10s
    timeout: 5s
    start_period: 2m

services:
  kafka:
    image: apache/kafka:4.4.0
    ports:
      - 127.0.0.1:9092:9092
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INTERNAL://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      # The topic must live as long as the state that holds its offsets.
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      test:
        - CMD
        - /opt/kafka/bin/kafka-broker-api-versions.sh
        - --bootstrap-server
        - kafka:19092
      interval: 10s
      timeout: 20s
      start_period: 1m

  streamseg:
    <<: *service
    command: run --output-topic segments
    ports:
      - 127.0.0.1:8080:8080
    volumes:
      - state:/state

  # Plays a simulated month of a shop in ten minutes.
  producer:
    build: .
    init: true
    depends_on:
      kafka:
        condition: service_healthy
    entrypoint: [sh, -ec]
    command:
      - |
        streamseg simulate --out shop.parquet
        streamseg produce shop.parquet --kafka kafka:19092 --topic events --partitions 4 --speed 4320

  worker-1:
    <<: *service
    profiles: [cluster]
    command: run --cluster --group streamseg-cluster --advertise worker-1:8080
    ports:
      - 127.0.0.1:8081:8080
    volumes:
      - cluster-state:/state

  worker-2:
    <<: *service
    profiles: [cluster]
    command: run --cluster --group streamseg-cluster --advertise worker-2:8080
    ports:
      - 127.0.0.1:8082:8080
    volumes:
      - cluster-state:/state

volumes:
  kafka:
  state:
  cluster-state:
