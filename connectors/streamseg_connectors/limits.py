"""How large a row may be. Each limit is far above real use, and bounds time and memory."""

MAX_ROW_BYTES = 1 << 20
"""One line, one quoted record or one JSON document."""

MAX_SKIP_BYTES = 64 << 20
"""How far to look for the end of a row that is too long, before giving up on the file."""

MAX_DEPTH = 64
"""Levels of JSON objects and arrays."""

MAX_COLUMNS = 10_000

MAX_ELEMENTS = 10_000
"""The events that one row's lists may give. Online Retail's largest order has 1,114 lines."""
