"""JSON documents as rows: a general parser, and two faster ones for regular input."""
