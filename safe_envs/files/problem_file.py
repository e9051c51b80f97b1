"""A problem from a TOML file, or an archive that a command wrote. Nothing in the file is run."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from safe_envs.files.archive import holds
from safe_envs.files.formulas import excesses, function_of, function_of_state
from safe_envs.files.problem_record import load_problem
from safe_envs.files.toml_text import PATH_ADVICE, parse
from safe_envs.model.choices import Choices, InputSet
from safe_envs.model.hazards import Hazards
from safe_envs.model.noise import Gaussian, Noise, SampleTable
from safe_envs.model.plants.calling import traced
from safe_envs.model.plants.system import System, discretised
from safe_envs.model.plants.tape import Tape
from safe_envs.model.problem import Part, Problem, as_cells
from safe_envs.model.region import Region
from safe_envs.model.sensor import Sensor
from safe_envs.model.sets import Box, ConvexSet, Polytope
from safe_envs.model.task import Task
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_count, as_floats, require_shape, unknown
from safe_envs.support.limits import MAX_PROBLEM_FILE_BYTES
from safe_envs.support.opening import as_text, opened, within
from safe_envs.tables.noise_file import read_noise

VERSION = 3

_FORMULA_KEYS = ("next", "derivative", "parameters", "definitions", "periodic", "substeps")
_SECTIONS = {
    "system": ("A", "B", "inputs", "offset", "disturbance", "dt", "constant", *_FORMULA_KEYS),
    "noise": ("covariance", "mean", "file", "columns", "decimal", "bound"),
    "task": ("horizon", "safe", "initial", "goal", "obstacles", "hold_from", "endless", "hazards"),
    "grid": ("low", "high", "cells"),
    "backup": ("input",),
}
_TOP = (
    *_SECTIONS,
    "sensor",
    "version",
    "name",
    "state_names",
    "input_names",
    "cost",
    "reference",
    "parts",
)
_OF_A_BRIEF = ("version", "name", "state_names", "input_names", "system", "task")
_ZIP = b"PK\x03\x04"

Table = dict[str, Any]


def read_problem(path: str | os.PathLike[str], **noise: Any) -> Problem:
    """`noise` has keys that stand in for those of the file's [noise]."""
    if holds(path, "problem"):
        return load_problem(path)
    with _document(path) as document:
        if isinstance(document.get("noise"), dict):
            document["noise"] |= noise
        return _problem(document, Path(path))


class Brief(NamedTuple):
    """A problem without its dynamics. `names` are those of the states and then the inputs."""

    name: str
    task: Task
    inputs: InputSet
    names: tuple[str, ...]


def read_brief(path: str | os.PathLike[str]) -> Brief:
    with _document(path) as document:
        _require_version(document)
        table = _table(document.get("system", {}), "system", _SECTIONS["system"], ("inputs",))
        _table(document, "", _TOP, required=("task",))
        unused = [key for key in document if key not in _OF_A_BRIEF]
        if unused := unused + [f"system.{key}" for key in table if key != "inputs"]:
            raise InputError(f"fit finds the model from the log: leave out {', '.join(unused)}")
        start = _table(document["task"], "task", _SECTIONS["task"], ("initial",))["initial"]
        states, inputs = _box(start, "task.initial", None).dimension, _inputs(table["inputs"])
        names = _names(document, "state_names", states)
        return Brief(
            _text(document["name"], "name") if "name" in document else Path(path).stem,
            _task(document["task"], states, _StateFormulas({}, names)),
            inputs,
            (*names, *_names(document, "input_names", inputs.dimension)),
        )


def noise_file_of(path: str | os.PathLike[str]) -> Path | None:
    """The noise file that a problem file names, if any."""
    if holds(path, "problem"):
        return None
    with _document(path) as document:
        noise = document.get("noise")
        name = noise.get("file") if isinstance(noise, dict) else None
        return Path(path).parent / name if isinstance(name, str) else None


@contextlib.contextmanager
def _document(path: str | os.PathLike[str]) -> Iterator[Table]:
    """The parsed file. Errors within the block get its name."""
    with opened(path, MAX_PROBLEM_FILE_BYTES, "build a problem this large in Python") as stream:
        if stream.read(len(_ZIP)) == _ZIP:
            raise InputError(
                "this is an archive, not a TOML problem: a stored certificate is read by "
                "--certificate or shield.load, and a narrowed problem that is damaged must be made "
                "again"
            )
        stream.seek(0)
        with as_text(stream) as text:
            yield parse(text.read())


def _require_version(document: Table) -> None:
    version = as_count(document.get("version", VERSION), "version")
    if version > VERSION:
        raise InputError(
            f"the file has version {version}, and this release reads up to {VERSION}: "
            "upgrade safe-envs"
        )


def _problem(document: Table, path: Path) -> Problem:
    _require_version(document)
    _table(document, "", _TOP, required=("system", "noise", "task"))
    table = _table(document["system"], "system", _SECTIONS["system"], required=("inputs",))
    system = _formulas(table, document) if table.keys() & _FORMULA_KEYS else _system(table)
    with within("system"):
        system = system.with_constant(table.get("constant", False))
    states = system.state_dimension
    names = _names(document, "state_names", states)
    formulas = _StateFormulas(table, names)
    task = _task(document["task"], states, formulas)
    grid = _table(document.get("grid", {}), "grid", _SECTIONS["grid"])
    sides = {key: grid[key] for key in ("low", "high") if key in grid}
    with within("grid"):
        cells = as_cells(_whole(grid["cells"]), states) if "cells" in grid else None
    return Problem(
        system,
        _noise(document["noise"], names, path.parent),
        task,
        grid=_box(sides, "grid", states) if sides else None,
        cells=cells,
        parts=_parts(document.get("parts", [])),
        cost=_text(document.get("cost", "effort"), "cost"),
        reference=_box(document["reference"], "reference", states)
        if "reference" in document
        else None,
        name=_text(document["name"], "name") if "name" in document else path.stem,
        sensor=_sensor(document["sensor"], states) if "sensor" in document else None,
        backup=_backups(document.get("backup", []), formulas),
        state_names=names,
        input_names=_names(document, "input_names", system.input_dimension),
    )


def _system(value: Any) -> System:
    table = _table(value, "system", _SECTIONS["system"], required=("A", "B", "inputs"))
    A, B = _numbers(table["A"], "system.A"), _numbers(table["B"], "system.B")
    offset = _numbers(table["offset"], "system.offset") if "offset" in table else None
    inputs = _inputs(table["inputs"])
    # A flat list can be read in only one way where there is one input or one state.
    if A.size == 1:
        A = A.reshape(1, 1)
    if B.ndim < 2 and A.ndim > 1 and B.size == A.shape[-1] * inputs.dimension:
        B = B.reshape(-1, inputs.dimension) if 1 in (A.shape[-1], inputs.dimension) else B
    disturbance, dt = _disturbance(table), _step(table)
    with within("system"), np.errstate(all="ignore"):
        system = System(A, B, inputs, offset, disturbance)
        return system if dt is None else discretised(system, dt)


def _formulas(table: Table, document: Table) -> System:
    kinds = [key for key in ("A", "B", "offset", "next", "derivative") if key in table]
    if kinds not in (["next"], ["derivative"]):
        raise InputError(
            "system needs one of: A and B; next; derivative. Only the last two "
            "take parameters, definitions, periodic and substeps"
        )
    if ("dt" in table) != ("derivative" in table):
        raise InputError("system.derivative needs system.dt, and system.next takes none")
    field, inputs = f"system.{kinds[0]}", _inputs(table["inputs"])
    texts = [_text(text, field) for text in _list(table[kinds[0]], field)]
    states = _names(document, "state_names", as_count(len(texts), f"the length of {field}"))
    given = _named(table, "parameters", _numbers)
    constants = {name: value.item() for name, value in given.items() if not value.ndim}
    ranges: Any = {name: value for name, value in given.items() if value.ndim}
    periodic = _named(table, "periodic", _numbers)
    for name in periodic.keys() - states:
        raise unknown("state in system.periodic", name, states)
    names = states, _names(document, "input_names", inputs.dimension)
    function = function_of(kinds[0], texts, *names, constants, _named(table, "definitions", _text))
    axes: Any = {states.index(name): ends.tolist() for name, ends in periodic.items()}
    options: Table = {"disturbance": _disturbance(table), "dt": _step(table), "periodic": axes}
    options["substeps"] = _whole(table.get("substeps", 1))
    with within("system"):
        return System.from_function(function, len(texts), ranges, inputs, **options)


def _named(table: Table, key: str, read: Callable[[Any, str], Any]) -> dict[str, Any]:
    if not isinstance(given := table.get(key, {}), dict):
        raise InputError(f"system.{key} must be a table by name, got {_shown(given)}")
    return {name: read(value, f"system.{key}.{name!r:.40}") for name, value in given.items()}


def _names(document: Table, key: str, count: int) -> list[str]:
    default = [f"{'x' if key == 'state_names' else 'u'}{index}" for index in range(count)]
    names = [_text(name, key) for name in _list(document.get(key, default), key)]
    if len(names) != count:
        raise InputError(f"{key} has shape ({len(names)},), expected ({count},)")
    return names


def _disturbance(table: Table) -> ConvexSet | None:
    return _set(table["disturbance"], "system.disturbance") if "disturbance" in table else None


def _step(table: Table) -> float | None:
    dt = _numbers(table["dt"], "system.dt") if "dt" in table else None
    if dt is not None and not (dt.ndim == 0 and dt > 0):
        raise InputError(f"system.dt must be a positive number, got {_shown(table['dt'])}")
    return None if dt is None else float(dt)


def _inputs(value: Any) -> InputSet:
    if not isinstance(value, dict) or "choices" not in value:
        return _set(value, "system.inputs")
    if len(value) > 1:
        raise InputError("system.inputs lists choices, so it takes no other key")
    points = _numbers(value["choices"], "system.inputs.choices")
    with within("system.inputs"):
        return Choices(points)


def _noise(value: Any, names: list[str], folder: Path) -> Noise:
    table = _table(value, "noise", _SECTIONS["noise"])
    if ("file" in table) == ("covariance" in table):
        raise InputError("noise needs either covariance or file, and not both")
    needs = {"mean": "covariance", "columns": "file", "decimal": "file", "bound": "file"}
    for key in table:
        if key in needs and needs[key] not in table:
            raise InputError(f"noise.{key} goes only with noise.{needs[key]}")
    if "file" in table:
        path = folder / _text(table["file"], "noise.file")
        if not table["file"].isprintable() and not os.path.exists(path):
            raise InputError(f"noise.file reads as {table['file']!r}: {PATH_ADVICE}")
        bound = _box(table["bound"], "noise.bound", len(names)) if "bound" in table else None
        with within("noise.file"):
            options = {key: table.get(key) for key in ("columns", "decimal")}
            return SampleTable(read_noise(path, states=names, **options), bound)
    covariance = _numbers(table["covariance"], "noise.covariance")
    covariance = covariance.reshape(1, 1) if covariance.size == 1 else covariance
    require_shape(covariance, (len(names), len(names)), "noise.covariance")
    mean = _numbers(table["mean"], "noise.mean") if "mean" in table else None
    with within("noise"):
        return Gaussian(covariance, mean)


class _StateFormulas:
    """Reads formulas in the states, which may use the system's constants and definitions."""

    def __init__(self, system: Table, states: list[str]) -> None:
        given = _named(system, "parameters", _numbers)
        self._constants = {name: value.item() for name, value in given.items() if not value.ndim}
        self._states, self._definitions = states, _named(system, "definitions", _text)

    def tape(self, value: Any, field: str, read: Any = None) -> Tape:
        texts = [_text(each, field) for each in (value if isinstance(value, list) else [value])]
        as_count(len(texts), f"the length of {field}")
        known = self._states, self._constants, self._definitions
        return traced(function_of_state(field, texts, *known, read), [len(self._states)])

    def set_or_region(self, value: Any, field: str, plain: Callable[..., Any]) -> Any:
        states = len(self._states)
        if not isinstance(value, dict) or "where" not in value:
            return plain(value, field, states)
        table = _table(value, field, ("where", "low", "high"))
        sides = {"low": [-np.inf] * states, "high": [np.inf] * states} | table
        tape = self.tape(sides.pop("where"), f"{field}.where", excesses)
        box = _box(sides, field, states)
        with within(field):
            return Region(tape, box)


def _backups(value: Any, formulas: _StateFormulas) -> list[Tape]:
    keys = _SECTIONS["backup"]
    tables = [_table(each, "backup", keys, required=keys) for each in _tables(value, "backup")]
    return [formulas.tape(each["input"], "backup.input") for each in tables]


def _task(value: Any, states: int, formulas: _StateFormulas) -> Task:
    table = _table(value, "task", _SECTIONS["task"], required=("horizon", "safe", "initial"))
    read = formulas.set_or_region
    safe = read(table["safe"], "task.safe", _set)
    initial = _box(table["initial"], "task.initial", states)
    goal, obstacles = (
        list(enumerate(_tables(table.get(key, []), f"task.{key}"))) for key in ("goal", "obstacles")
    )
    boxes = [read(each, f"task.goal[{index}]", _box) for index, each in goal]
    sets = [read(each, f"task.obstacles[{index}]", _set) for index, each in obstacles]
    with within("task"):
        ending = table.get("hold_from"), table.get("endless", False)
        hazards = _hazards(table["hazards"], states) if "hazards" in table else None
        return Task(_whole(table["horizon"]), safe, initial, boxes, sets, *ending, hazards)


def _hazards(value: Any, states: int) -> Hazards:
    required = ("count", "radius", "axes")
    table = _table(value, "hazards", (*required, "speed", "harmless"), required)
    harmless = _box(table["harmless"], "hazards.harmless", states) if "harmless" in table else None
    radius, speed = (_numbers(table.get(key, 0), f"hazards.{key}") for key in ("radius", "speed"))
    sizes: dict[str, Any] = {"radius": radius, "speed": speed}
    return Hazards(_whole(table["count"]), axes=table["axes"], harmless=harmless, **sizes)


def _sensor(value: Any, states: int) -> Box | Sensor:
    table = _table(value, "sensor", ("low", "high", "C", "covariance", "mean"))
    sides = {key: table[key] for key in ("low", "high") if key in table}
    if len(sides) == len(table):
        return _box(table, "sensor", states)
    given = {key: _numbers(table[key], f"sensor.{key}") for key in table.keys() - sides.keys()}
    C = np.atleast_2d(given.get("C", np.eye(states)))
    require_shape(C, (len(C), states), "sensor.C")
    error = _box(sides, "sensor", len(C)) if sides else None
    covariance = np.atleast_2d(given.get("covariance", np.zeros((len(C), len(C)))))
    with within("sensor"):
        return Sensor(C, error=error, noise=Gaussian(covariance, given.get("mean")))


def _parts(value: Any) -> list[Part]:
    parts = []
    for index, entry in enumerate(_tables(value, "parts")):
        field, keys = f"parts[{index}]", ("states", "inputs")
        table = _table(entry, field, keys, required=keys)
        states, inputs = (
            [as_count(i, f"{field}.{key}", least=0) for i in _list(table[key], f"{field}.{key}")]
            for key in keys
        )
        with within(field):
            parts.append(Part(states, inputs))
    return parts


def _whole(value: Any) -> Any:
    """Counts such as 12.0 or 1e3 as whole numbers."""
    if isinstance(value, list):
        return [_whole(each) for each in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _set(value: Any, field: str, dimension: int | None = None) -> ConvexSet:
    table = _table(value, field, ("low", "high", "vertices", "H", "h"))
    if "vertices" not in table:
        if "H" in table or "h" in table:
            return _inequalities(table, field, dimension)
        return _box(table, field, dimension)
    if len(table) > 1:
        raise InputError(
            f"{field} needs either low and high, or vertices, and not both; "
            "H and h go with low and high only"
        )
    vertices = _numbers(table["vertices"], f"{field}.vertices")
    if dimension is not None and vertices.ndim:
        require_shape(vertices, (len(vertices), dimension), f"{field}.vertices")
    with within(field):
        return Polytope(vertices)


def _inequalities(table: Table, field: str, dimension: int | None) -> Polytope:
    _table(table, field, ("H", "h", "low", "high"), required=("H", "h"))
    H = np.atleast_2d(_numbers(table["H"], f"{field}.H"))
    h = np.atleast_1d(_numbers(table["h"], f"{field}.h"))
    require_shape(H, (len(H), dimension or H.shape[1]), f"{field}.H")
    require_shape(h, (len(H),), f"{field}.h")
    if sides := {key: table[key] for key in ("low", "high") if key in table}:
        normals, offsets = _box(sides, field, H.shape[1]).halfspaces
        H, h = np.vstack([H, normals]), np.concatenate([h, offsets])
    with within(field):
        return Polytope.from_inequalities(H, h)


def _box(value: Any, field: str, dimension: int | None) -> Box:
    keys = ("low", "high")
    table = _table(value, field, keys, required=keys)
    sides = [_numbers(table[key], f"{field}.{key}", allow_infinite=True) for key in keys]
    for key, side in zip(keys, sides, strict=True):
        if dimension is not None and (side.ndim or dimension > 1):
            require_shape(side, (dimension,), f"{field}.{key}")
    with within(field):
        return Box(*sides)


def _table(value: Any, field: str, known: Sequence[str], required: Sequence[str] = ()) -> Table:
    if not isinstance(value, dict):
        raise InputError(f"{field} must be a table with keys from {', '.join(known)}")
    for key in value:
        if key not in known:
            raise InputError(f"{field}: {_misplaced(key, known)}".removeprefix(": "))
    for key in required:
        if key not in value:
            raise InputError(f"{field}.{key} is missing" if field else f"[{key}] is missing")
    return value


def _misplaced(key: str, known: Sequence[str]) -> object:
    homes = {name: f"under [{section}]" for section in _SECTIONS for name in _SECTIONS[section]}
    homes |= dict.fromkeys(_TOP, "at the top, above the first [section]")
    if key in homes and key not in ("low", "high"):
        return f"the key {key!r} belongs {homes[key]}"
    return unknown("key", key, known)


def _tables(value: Any, field: str) -> list[Any]:
    return [value] if isinstance(value, dict) else _list(value, field)


def _list(value: Any, field: str) -> list[Any]:
    if not isinstance(value, list):
        raise InputError(f"{field} must be a list, got {_shown(value)}")
    return value


def _text(value: Any, field: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{field} must be text in quotes, got {_shown(value)}")
    if "\ufffd" in value:
        raise InputError(f"{field} is not valid UTF-8 ({_shown(value)}): save the file as UTF-8")
    return value


def _numbers(value: Any, field: str, *, allow_infinite: bool = False) -> Floats:
    """An array of numbers. NumPy alone would take `true` for 1."""
    level = [value]
    while level and all(isinstance(each, list) for each in level):
        lengths = sorted({len(each) for each in level})
        if len(lengths) > 1:
            raise InputError(f"{field} has rows of different lengths: {lengths[0]}, {lengths[-1]}")
        level = [entry for each in level for entry in each]
    for entry in level:
        if isinstance(entry, bool) or not isinstance(entry, int | float):
            raise InputError(f"{field} must hold numbers only, got {_shown(entry)}")
    return as_floats(value, field, allow_infinite=allow_infinite)


def _shown(value: Any) -> str:
    return "a table" if isinstance(value, dict) else f"{value!r:.60}"
