"""Errors whose message is meant for the user: what was wrong, where, and what to do."""


class StreamsegError(Exception):
    """The base of streamseg's errors. On the command line: exit status 1."""


class InputError(StreamsegError, ValueError):
    """A setting or an input cannot be used. On the command line: exit status 2."""


class StateError(StreamsegError):
    """A saved state is damaged, in use, or of a newer format."""
