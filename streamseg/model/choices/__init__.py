"""Segments by what people choose: the paper's steps, with the choice itself as the observation."""
