"""Ctrl-C at a chosen line of this thread."""

import linecache
import sys
from contextlib import suppress


def interrupted_at(number, files, call):
    """Raise at the line with this number among those run in some files. Say if it was reached."""
    lines = 0

    def on_line(frame, event, _):
        nonlocal lines
        # Python holds signals back between the body of a `with` and its exit. A trace is not.
        if event == "line" and not _is_with(frame):
            lines += 1
            if lines == number + 1:
                raise KeyboardInterrupt
        return on_line

    sys.settrace(lambda frame, *_: on_line if frame.f_code.co_filename.endswith(files) else None)
    try:
        with suppress(KeyboardInterrupt):
            call()
    finally:
        sys.settrace(None)
    return lines > number


def _is_with(frame):
    line = linecache.getline(frame.f_code.co_filename, frame.f_lineno).strip()
    return line.startswith("with ") or line == "pass"
