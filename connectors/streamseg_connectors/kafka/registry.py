"""The former place of ``codecs.registry``, until the decoder uses the new one."""

from streamseg_connectors.codecs.registry import Registry

__all__ = ["Registry"]
