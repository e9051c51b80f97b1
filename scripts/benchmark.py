"""Measure bounds, times, memory and throughput: the tables of docs/benchmarks.md."""

import sys
from pathlib import Path

# Run as a file, Python looks for imports in this folder rather than in the repository's root.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from scripts.measure.command import main

if __name__ == "__main__":
    sys.exit(main())
