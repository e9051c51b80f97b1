"""Writing a shield's folder of C."""

from __future__ import annotations

import os
import re
import warnings
from importlib.resources import files
from pathlib import Path

from safe_envs.support.atomic import replacing
from safe_envs.support.errors import InputError, as_probability
from shield.certification.certificate import Certificate
from shield.core.alerts import GuaranteeWarning
from shield.export import header, tables, vectors
from shield.export.one_rung import OneRung

_FIXED = ".c", "_check.h", "_hazards.h", "_search.h", "_example.c", "_self_test.c"
_ENDINGS = ".h", *_FIXED, "_tables.h", "_model.h", "_vectors.h"
# With these, a file or the shield's type would take a name of the C library's.
_TAKEN = re.compile(
    r"assert|complex|c?type|errno|features|fenv|float|double|limits|locale|math|signal|std\w*|"
    r"strings?|time|clock|s?size|ptrdiff|wchar|fpos|off|l*div|u?int(\d+|max|ptr)"
)


def export_c(
    certificate: Certificate,
    folder: str | os.PathLike[str],
    *,
    probability: float,
    prefix: str = "shield",
) -> list[Path]:
    """Write a funnel certificate's shield as C99, with an example and a self-test.

    Args:
        certificate: From `certify` with the "funnel" method, or from `load`.
        folder: Made if need be. Files of the same names are replaced, and others are left alone.
        probability: The least to promise. The start box must be certified that high.
        prefix: Of the files, functions and constants, so that a program can hold several shields.

    Returns:
        The files, beginning with the header, which states the promise and its assumptions.
    """
    paths = paths_for(folder, prefix)
    return write(OneRung.of(certificate, as_probability(probability, "probability")), paths)


def paths_for(folder: str | os.PathLike[str], prefix: str) -> list[Path]:
    if not isinstance(prefix, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", prefix):
        raise InputError(
            f"prefix must be a letter and up to 39 more letters, digits or _, got {prefix!r}"
        )
    if _TAKEN.fullmatch(prefix.lower()):
        raise InputError(f"the prefix {prefix!r} clashes with the C library: choose another")
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder) or "\0" in str(folder):
        raise InputError(f"expected the path of a folder, got {folder!r}")
    if os.path.lexists(folder) and not os.path.isdir(folder):
        raise InputError(f"{folder}: is a file: give a folder")
    paths = [Path(folder, prefix + ending) for ending in _ENDINGS]
    for path in paths:
        if os.path.exists(path) and not os.path.isfile(path):
            raise InputError(f"{path}: is a folder, a pipe or a device, not a file")
    return paths


def write(cut: OneRung, paths: list[Path]) -> list[Path]:
    """`paths` are from `paths_for`. Nothing is written until every text is made."""
    certificate, folder, prefix = cut.certificate, paths[0].parent, paths[0].stem
    if not certificate.robust or certificate.doubts:
        message = f"this shield assumes that {certificate.assumptions}"
        warnings.warn(message, GuaranteeWarning, stacklevel=3)
    interface = _runtime(".h", prefix).replace("/* SIZES */", header.sizes(cut, prefix))
    texts = [
        interface.replace("/* SUMMARY */", header.summary(cut, prefix)),
        *(_runtime(ending, prefix) for ending in _FIXED),
        tables.tables(cut, prefix),
        vectors.model(cut),
        vectors.vectors(cut),
    ]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # The header goes last, so that an export that is cut short cannot be compiled.
        paths[0].unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror or error}") from None
    for path, text in zip(paths[::-1], texts[::-1], strict=True):
        with replacing(path) as stream:
            stream.write(text.encode())
    return paths


def _runtime(ending: str, prefix: str) -> str:
    text = (files("shield.export") / "c" / f"shield{ending}").read_text("utf-8")
    return re.sub(
        r"\b(?:shield(?=_|\.[ch]\b)|(SHIELD)(?=_))",
        lambda found: prefix.upper() if found[1] else prefix,
        text,
    )
