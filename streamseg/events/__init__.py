"""A raw table becomes a checked batch: columns, labels, times, catalogue."""
