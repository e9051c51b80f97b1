"""Writing a file so that a failure, or a kill, leaves the earlier one whole."""

from __future__ import annotations

import contextlib
import glob
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from safe_envs.support.errors import InputError

_SECONDS_TO_KEEP = 3600  # A younger draft may belong to a process that is still writing it.


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` only once the block has ended without error."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise InputError(f"expected the path of a file, got {path!r}")
    # Through a link, it is the target that is replaced.
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{target.name[:40]}.{secrets.token_hex(6)}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: is a folder, a pipe or a device, not a file")
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
        remove_old_drafts(target.parent, glob.escape(target.name[:40]))
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def remove_old_drafts(folder: Path, pattern: str) -> None:
    """Those that killed processes left, of files whose first 40 characters match `pattern`."""
    with contextlib.suppress(OSError):
        for draft in folder.glob(f".{pattern}.{'[0-9a-f]' * 12}.tmp"):
            if time.time() - draft.stat().st_mtime > _SECONDS_TO_KEEP:
                draft.unlink()
