"""The errors that reach a user as a message, without a traceback."""


class ApserverError(Exception):
    """Something that apserver can explain went wrong. Commands exit with status 1."""


class InputError(ApserverError, ValueError):
    """A file, setting or geometry is wrong. Commands exit with status 2."""
