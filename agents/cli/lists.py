"""Every list on the command line may be written with commas or with spaces."""

from __future__ import annotations

import argparse
import os
import re
import sys
from typing import Any

_NUMBERS = re.compile(r"[-+\d.,][-+\d.,eE_]*")


class ListParser(argparse.ArgumentParser):
    """Rewrites each list as its flag expects it: as words with `nargs`, and else with commas."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        args = sys.argv[1:] if args is None else args
        # A word that names a problem or a file ends a list, unless nothing else would take it.
        parsed, rest = super().parse_known_args(self._rewritten(args, stops=True), namespace)
        if rest:
            parsed, rest = super().parse_known_args(self._rewritten(args, stops=False), namespace)
        for action in self._get_positional_actions():
            if action.nargs == "*":
                setattr(parsed, action.dest, _split(getattr(parsed, action.dest)))
        return parsed, rest

    def _rewritten(self, words: list[str], stops: bool) -> list[str]:
        left, done = list(words), []
        while left and left[0] != "--":
            flag, is_joined, first = left[0].partition("=")
            done.append(left.pop(0))
            action = self._option_string_actions.get(flag)
            is_setting = action is not None and action.metavar == "NAME=VALUE"
            if action is None or not (
                is_setting or action.nargs == "+" or "[," in str(action.metavar)
            ):
                continue
            items = [first] if is_joined else []
            while left and _continues(items, left[0], is_setting, stops):
                items.append(left.pop(0))
            if action.nargs == "+":
                parts = _split(items)
                done[-1:] = [f"{flag}={parts[0]}"] if len(parts) == 1 else [flag, *parts]
            elif items:
                done[-1] = f"{flag}={','.join(filter(None, (item.strip(',') for item in items)))}"
        return done + left


def _continues(items: list[str], word: str, is_setting: bool, stops: bool) -> bool:
    from safe_envs.benchmarks.catalogue import NAMED  # Late, so that `--version` stays quick.

    is_number = bool(_NUMBERS.fullmatch(word))
    if word.startswith("-") and not is_number:
        return False
    if not items:
        return True
    is_subject = word in NAMED or word.endswith(".toml") or os.path.isfile(word)
    return (is_number or not is_setting) and not (stops and is_subject)


def _split(words: list[str]) -> list[str]:
    """A path that exists keeps its commas."""
    parts = ([word] if os.path.exists(word) else word.split(",") for word in words)
    return [part.strip() for each in parts for part in each if part.strip()]
