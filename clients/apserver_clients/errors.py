"""What a client raises, and what it warns of."""


class ClientError(Exception):
    """The base of the others, and itself a mistake that the client found without asking."""


class ServerError(ClientError):
    """The server refused a request. `kind` is one of the types in docs/zeromq.md."""

    def __init__(self, kind: str, message: str) -> None:
        super().__init__(kind, message)
        self.kind = kind

    def __str__(self) -> str:
        return str(self.args[1])


class NoAnswerError(ClientError, TimeoutError):
    """The server did not answer in time, or would not let this client in."""


class ModelChangedError(ClientError):
    """The server came back with another potential or other pairs."""


class AccuracyWarning(UserWarning):
    """The server's audit of a running simulation has found its forces less accurate than meant."""
