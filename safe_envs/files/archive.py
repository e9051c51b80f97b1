"""Nested dicts, lists and arrays in one versioned zip file, with checksums and no pickle.

`header.json` holds all but the arrays, and `header.sha256` is its checksum. An array stands in the
header as `{"$array": checksum}`, and in the file as `arrays/<checksum>.npy`.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import struct
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from safe_envs.support.atomic import replacing
from safe_envs.support.errors import InputError, as_count
from safe_envs.support.limits import MAX_ARCHIVE_BYTES, MAX_HEADER_BYTES, require_memory
from safe_envs.support.npy import read_array
from safe_envs.support.opening import opened

_HEADER, _CHECKSUM, _ARRAY = "header.json", "header.sha256", "$array"
_DAMAGE = (zipfile.BadZipFile, zlib.error, struct.error, EOFError, RuntimeError, OSError)
_NONSENSE = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)


def write_archive(path: str | os.PathLike[str], kind: str, version: int, content: Any) -> None:
    """Write `content` atomically. The same content gives the same bytes."""
    arrays: dict[str, NDArray[Any]] = {}

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
            raise TypeError(f"{type(value).__name__} cannot be stored")
        array = np.asarray(value, dtype=value.dtype.newbyteorder("<"), order="C")
        checksum = _checksum(array)
        arrays[checksum] = array
        return {_ARRAY: checksum}

    document = {"format": f"safe-envs {kind}", "version": version, "content": content}
    header = json.dumps(document, default=set_aside, indent=1).encode()
    as_count(len(header), "the size of the file's header", most=MAX_HEADER_BYTES)
    with (
        replacing(path) as stream,
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, data in ((_HEADER, header), (_CHECKSUM, _header_checksum(header))):
            with archive.open(name, "w") as member:
                member.write(data)
        for checksum, array in arrays.items():
            with archive.open(f"arrays/{checksum}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, array, allow_pickle=False)


@contextlib.contextmanager
def read_archive(path: str | os.PathLike[str], kind: str, version: int) -> Iterator[Any]:
    """A file's content. Whatever the block cannot make sense of is reported as the file's fault."""
    with opened(path, MAX_ARCHIVE_BYTES, "make a smaller one") as stream:
        if not b"PK\x03\x04".startswith(stream.read(4)):
            raise InputError(f"this is not a safe-envs {kind}")
        try:
            try:
                with zipfile.ZipFile(stream) as archive:
                    content = _read(archive, kind, version)
            except _DAMAGE:
                raise InputError(
                    "the file is truncated or damaged: copy or make it again"
                ) from None
            yield content
        except InputError:
            raise
        except _NONSENSE as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else f"{error}"[:200]
            raise InputError(f"the {kind} is malformed: {cause}") from error


def holds(path: str | os.PathLike[str], kind: str) -> bool:
    """Whether a file says that it is an archive of this kind."""
    with contextlib.suppress(*_DAMAGE, *_NONSENSE):
        if os.path.isfile(path):
            with zipfile.ZipFile(path) as archive, archive.open(_HEADER) as member:
                return f'"format": "safe-envs {kind}"'.encode() in member.read(100)
    return False


def _read(archive: zipfile.ZipFile, kind: str, version: int) -> Any:
    members = {member.filename: member for member in archive.infolist()}
    if _HEADER not in members:
        raise InputError(f"this is not a safe-envs {kind}, or it is damaged: it has no header")
    size = sum(member.file_size for member in members.values())
    require_memory(2 * size, f"loading the {kind}", "use a larger machine, or make a smaller one")
    as_count(members[_HEADER].file_size, "the size of the header", most=MAX_HEADER_BYTES)
    if any(each.compress_type not in (0, zipfile.ZIP_DEFLATED) for each in members.values()):
        raise zipfile.BadZipFile
    with archive.open(_HEADER) as member:
        header = member.read(MAX_HEADER_BYTES)
    # The version comes first: a later one may keep its checksums in another way.
    _check_format(json.loads(header), kind, version)
    altered = InputError("the file was altered or damaged: its checksum does not match")
    if _CHECKSUM not in members:
        raise altered
    with archive.open(_CHECKSUM) as member:
        if member.read(100).strip() != _header_checksum(header):
            raise altered
    arrays: dict[str, NDArray[Any]] = {}

    def fetch(entry: dict[str, Any]) -> Any:
        if _ARRAY not in entry:
            return entry
        checksum = entry[_ARRAY]
        name = f"arrays/{checksum}.npy"
        if name not in members:
            raise altered
        if checksum not in arrays:
            with archive.open(name) as member:
                arrays[checksum] = read_array(member, members[name].file_size)
            if _checksum(arrays[checksum]) != checksum:
                raise altered
        return arrays[checksum]

    return json.loads(header, object_hook=fetch)["content"]


def _check_format(document: Any, kind: str, version: int) -> None:
    if not isinstance(document, dict) or document.get("format") != f"safe-envs {kind}":
        raise InputError(f"this is not a safe-envs {kind}")
    found = as_count(document.get("version"), "the format's version")
    if found > version:
        raise InputError(
            f"the file has format version {found}, from a newer release; this one reads up to "
            f"{version}: upgrade safe-envs"
        )


def _header_checksum(header: bytes) -> bytes:
    return hashlib.sha256(header).hexdigest().encode()


def _checksum(array: NDArray[Any]) -> str:
    little = np.asarray(array, dtype=array.dtype.newbyteorder("<"), order="C")
    digest = hashlib.sha256(f"{little.dtype.str} {list(little.shape)}\n".encode())
    digest.update(little.reshape(-1).data)
    return digest.hexdigest()
