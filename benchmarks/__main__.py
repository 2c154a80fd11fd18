"""`python -m benchmarks [NAME]...` runs them; it exits with 1 if a target is missed."""

import importlib
import os
import platform
import sys
from importlib.metadata import version

# Memory comes first: a child process inherits the peak of its parent.
NAMES = ("memory", "cold", "ensembles", "precision", "scaling", "long_run", "diagram")
NAMES += ("stability", "control", "stiff", "released")
ON_REQUEST = ("device", "audit")

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - {*NAMES, *ON_REQUEST}:
        sys.exit(
            f"No benchmark {', '.join(unknown)}. Choose from: {', '.join(NAMES + ON_REQUEST)}."
        )
    libraries = ", ".join(f"{name} {version(name)}" for name in ("jax", "diffrax", "scipy"))
    print(f"Python {platform.python_version()}, {libraries}; {os.cpu_count()} cores")
    met = [importlib.import_module(f"benchmarks.{name}").run() for name in sys.argv[1:] or NAMES]
    sys.exit(0 if all(met) else 1)
