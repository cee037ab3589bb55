"""`apserver check`."""


def check() -> None:
    raise NotImplementedError
