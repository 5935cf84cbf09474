"""Moved to ``replies``."""

from streamseg.service.http.replies import MAX_BODY_BYTES, read_body

__all__ = ["MAX_BODY_BYTES", "read_body"]
