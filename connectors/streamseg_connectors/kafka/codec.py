"""The former names of ``codecs.framing``, until the decoder uses the new ones."""

from streamseg_connectors.codecs.framing import Deserializer as Codec

__all__ = ["Codec"]
