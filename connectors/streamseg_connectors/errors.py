"""The two ways in which a connector fails."""


class ConnectorError(Exception):
    """A file, broker or registry could not be used; the message says which and why."""


class UnusableInputError(ConnectorError):
    """What the user gave cannot be read as it is; the message says where and what to do."""
