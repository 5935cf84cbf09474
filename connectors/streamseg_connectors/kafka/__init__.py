"""Kafka through confluent-kafka: reading, writing, topics and message formats."""
