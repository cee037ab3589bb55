"""Open a text file however it was compressed, encoded or ended, going by its content alone."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

DAMAGED = (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile)  # a bad compressed stream

_COMPRESSIONS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
# UTF-32's mark starts with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@contextmanager
def open_decoded(path: Path) -> Iterator[io.TextIOWrapper]:
    """Bytes of a legacy code page become U+FFFD, which passes in comments and fails in numbers."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb"))
        for _ in range(2):  # a web server may have compressed a compressed file
            head = stream.peek(16)
            for magic, unpack in _COMPRESSIONS.items():
                if head.startswith(magic):
                    stream = stack.enter_context(unpack(stream))
        encoding = _encoding(stream.peek(64)[:64])
        yield stack.enter_context(io.TextIOWrapper(stream, encoding, errors="replace"))


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # UTF-16 without a mark: in mostly Latin text, nearly every other byte is zero.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) == 0:
        return "utf-16-le" if odd else "utf-16-be"
    return "utf-8"
