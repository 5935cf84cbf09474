"""From Kafka to an engine: assignment, fetching, decoding and counting."""
