"""The former place of ``times.disguised_dates``."""

from streamseg.events.values.times import disguised_dates

__all__ = ["disguised_dates"]
