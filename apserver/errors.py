"""The errors that reach a user as a message, without a traceback."""


class ApserverError(Exception):
    """Something that apserver can explain went wrong. Commands exit with status 1."""


class InputError(ApserverError, ValueError):
    """A file, setting or geometry is wrong. Commands exit with status 2."""


def is_out_of_memory(error: BaseException) -> bool:
    """Under a limit, a library that loads late or a new thread may fail before an array does."""
    signs = "failed to map segment", "cannot allocate memory", "can't start new thread"
    if isinstance(error, MemoryError) or any(sign in str(error).lower() for sign in signs):
        return True
    return error.__context__ is not None and is_out_of_memory(error.__context__)


def out_of_memory(error: BaseException) -> ApserverError:
    detail = f" ({str(error).strip().splitlines()[0][:200]})" if str(error).strip() else ""
    return ApserverError(
        f"the memory has run out{detail}. Give the job more, or divide the atoms among MPI ranks "
        "on several nodes."
    )
