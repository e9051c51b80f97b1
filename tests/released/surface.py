"""Describes the public surface as plain data, so that two releases can be compared."""

import functools
import importlib
import inspect

from agents.cli import build_parser


def resolve(path):
    """The object at `package:Name.attribute`."""
    package, name = path.split(":")
    return functools.reduce(getattr, name.split("."), importlib.import_module(package))


def arguments_of(function):
    """`[name, kind, default]` for each argument; the default is None where there is none."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]


def flags_of(command):
    parser = build_parser([command])._subparsers._group_actions[0].choices[command]
    return {
        flag: {
            "takes_a_value": action.nargs != 0,
            "takes_many": action.nargs in ("+", "*"),
            "required": action.required,
            "choices": sorted(action.choices or ()),
        }
        for action in parser._actions
        for flag in action.option_strings
    }
