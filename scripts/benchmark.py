"""Measure the solvers against their peers; `docs/performance.md` explains the tables."""

import sys

from qecnet.benchmark.tables import main

if __name__ == "__main__":
    sys.exit(main())
