"""The read-only HTTP interface: lookups, segments, health, metrics and the dashboard."""
