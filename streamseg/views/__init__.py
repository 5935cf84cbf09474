"""Segments and backtests for people: in a terminal, a browser or a notebook."""
