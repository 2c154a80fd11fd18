"""`python -m benchmarks [NAME]...` runs them; it exits with 1 if a target is missed."""

import importlib
import platform
import sys

import diffrax
import jax

from jaxeco.ensemble.job import cores

NAMES = ("ensembles", "stability", "stiff", "memory")

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"No benchmark {', '.join(unknown)}. Choose from: {', '.join(NAMES)}.")
print(
    f"Python {platform.python_version()}, jax {jax.__version__}, diffrax {diffrax.__version__}; "
    f"{jax.default_backend()}, {cores()} cores, {platform.machine()}"
)
met = [importlib.import_module(f"benchmarks.{name}").run() for name in sys.argv[1:] or NAMES]
sys.exit(0 if all(met) else 1)
