"""Cross-compile a shield for a Cortex-M4, run its self-test under QEMU, and count instructions.

It needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm.
"""

from __future__ import annotations

import argparse
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import shield
from safe_envs.model.sets import Box
from shield.export.syntax import initialiser

_BOARD = Path(__file__).parent / "measure" / "c" / "mps2.c"
_GCC = "arm-none-eabi-gcc -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -O2"
_STRICT = "-std=c99 -Wall -Wextra -Werror -pedantic -ffunction-sections -fdata-sections"
_ALONE = "--specs=nano.specs -nostartfiles -Wl,--gc-sections,-e,shield_filter,-u,shield_reset"
_HOSTED = "--specs=rdimon.specs -Wl,--section-start=.vectors=0,--wrap=main,--wrap=shield_filter"
_QEMU = "qemu-system-arm -M mps2-an386 -nographic -semihosting -icount shift=0 -kernel"
TOOLS = "arm-none-eabi-gcc", "arm-none-eabi-size", "qemu-system-arm"


def main(argv: Sequence[str] | None = None) -> int:
    """1 if the self-test fails, or a call passes the header's bound."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", nargs="?", default="lane", help="a name or a problem file")
    parser.add_argument("--certificate", metavar="FILE", help="a stored one, in its place")
    parser.add_argument("--probability", type=float, default=0.99)
    parser.add_argument(
        "--budget", type=int, metavar="LAGS", help="SHIELD_LAG_BUDGET, under which calls may differ"
    )
    arguments = parser.parse_args(argv)
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        parser.error(f"{', '.join(missing)} not found: --help names the packages")
    if arguments.certificate:
        certificate = shield.load(arguments.certificate)
    else:
        certificate = shield.certify(arguments.problem, method="funnel")
    budget = [] if arguments.budget is None else [f"-DSHIELD_LAG_BUDGET={arguments.budget}"]
    with tempfile.TemporaryDirectory() as folder:
        shield.export_c(certificate, folder, probability=arguments.probability)
        _run(folder, f"{_GCC} {_STRICT} -c shield.c shield_self_test.c", *budget)
        flash, static = _sizes(folder)
        lines = _emulated(folder, certificate.problem.reading_domain, budget)
    return _report(lines, flash, static)


def _run(folder: str, command: str, *more: str) -> str:
    done = subprocess.run(
        [*command.split(), *more],
        cwd=folder,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=600,
    )
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stdout[-1000:]}{done.stderr}")
    return done.stdout


def _sizes(folder: str) -> tuple[int, int]:
    """Flash and static RAM of the shield alone, with all that it takes from the libraries."""
    _run(folder, f"{_GCC} {_ALONE} shield.o -lm -o alone.elf")
    text, data, zeroed = map(int, _run(folder, "arm-none-eabi-size alone.elf").split()[6:9])
    return text + data, data + zeroed


def _emulated(folder: str, readings: Box, flags: list[str]) -> list[list[str]]:
    ends = {"LOW": readings.low, "HIGH": readings.high}
    defines = [f"-D{name}_READINGS={initialiser(end)}" for name, end in ends.items()]
    link = f"{_GCC} {_HOSTED} -I. -o test.elf shield.o shield_self_test.o"
    _run(folder, link, *flags, *defines, str(_BOARD), "-lm")
    return [line.split() for line in _run(folder, f"{_QEMU} test.elf").splitlines()]


def _report(lines: list[list[str]], flash: int, static: int) -> int:
    def numbers(name: str) -> np.ndarray:
        return np.array([line[1:] for line in lines if line[0] == name], dtype=np.int64)

    if abs(numbers("million").item() - 1e6) > 200:
        sys.exit("this QEMU's timer does not count instructions")
    recorded, wild, bound = numbers("recorded"), numbers("wild"), numbers("bound").item()
    (most, stack), struct = np.vstack([recorded, wild]).max(axis=0), numbers("struct").item()
    print(*next(line for line in lines if line[0] == "self-test:"))
    print(f"flash: {flash:,} bytes")
    print(f"RAM: {struct + stack + static:,} bytes ({struct:,} in shield_t, {stack:,} of stack)")
    for name, calls in (("the self-test", recorded[:, 0]), ("wild readings", wild[:, 0])):
        print(f"instructions in {name}: median {np.median(calls):,.0f}, most {calls.max():,}")
    print(f"the header's bound: {bound:,} instructions")
    return int(most > bound)


if __name__ == "__main__":
    sys.exit(main())
