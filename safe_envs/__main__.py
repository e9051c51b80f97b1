"""Starts the `safe-envs` command, whatever else on the path is called `agents`."""

import os
import sys


def main() -> int:
    ours = os.path.join(os.path.dirname(os.path.dirname(os.path.realpath(__file__))), "agents")
    theirs = [entry for entry in sys.path if _has_other_agents(entry, ours)]
    if theirs:
        # Worker processes inherit the path, and so find our package too.
        others = [entry for entry in sys.path if entry not in theirs]
        sys.path[:] = [*others, os.path.dirname(ours), *theirs]
    from agents import cli

    return cli.main()


def _has_other_agents(entry: str, ours: str) -> bool:
    path = os.path.realpath(os.path.join(entry, "agents"))
    return path != os.path.realpath(ours) and (os.path.isdir(path) or os.path.isfile(f"{path}.py"))


if __name__ == "__main__":
    sys.exit(main())
