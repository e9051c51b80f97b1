"""Opening users' files: their size, their encoding, and errors that name them."""

from __future__ import annotations

import codecs
import contextlib
import io
import os
import stat
from collections.abc import Iterator
from typing import BinaryIO

from safe_envs.support.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextlib.contextmanager
def within(place: object) -> Iterator[None]:
    """Put `place` in front of the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextlib.contextmanager
def opened(path: str | os.PathLike[str], most: float, advice: str) -> Iterator[BinaryIO]:
    """A regular file of at most `most` bytes. Errors within the block get its name."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, got {path!r}")
    name = os.fspath(path)
    with within(name if name.isprintable() else repr(name)):
        try:
            status = os.stat(path)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
        if not stat.S_ISREG(status.st_mode):
            raise InputError("is a folder, a pipe or a device, not a file")
        if status.st_size == 0:
            raise InputError("the file is empty")
        if status.st_size > most:
            raise InputError(
                f"the file has {status.st_size / 1e6:,.0f} MB, past the limit of "
                f"{most / 1e6:,.0f} MB: {advice}"
            )
        try:
            with open(path, "rb") as stream:
                yield stream
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror or error}") from None


def as_text(stream: BinaryIO) -> io.TextIOWrapper:
    """The stream as text with "\\n" for any line end.

    Bytes that do not decode become U+FFFD. In a comment or a title they do no harm, and no number
    holds one, so a legacy code page never has to be guessed.
    """
    head = stream.read(4096)
    stream.seek(0)
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
            encoding = "utf-16-be" if even > odd else "utf-16-le"
        elif even or odd:
            raise InputError("this is not a text file")
    return io.TextIOWrapper(stream, encoding or "utf-8-sig", errors="replace")
