"""Bytes to Arrow tables and back: files, Kafka, codecs."""
