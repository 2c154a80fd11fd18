"""What a job moves to and from its device, and how long the host works between kernels.

It looks only at JAX, so that it can measure any version of jaxeco. Set `JAXECO_LAYOUT=wide` first.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxeco as je

_CALL, _AS_ARRAY = jax.stages.Compiled.__call__, np.asarray


class Traffic(NamedTuple):
    bytes: int
    seconds: float
    """Outside the kernels."""


def readme_map() -> Any:
    vary = dict.fromkeys("SP", np.linspace(0, 1, 512))
    return je.basins(je.load_model("group-defence"), vary=vary, progress=False)


def traffic(job: Callable[[], Any]) -> Traffic:
    """Every kernel counts as the device's, even one that jaxeco would leave on the CPU."""
    moved, inside, fetched = [0], [0.0], {}

    def call(compiled: Any, *arguments: Any) -> Any:
        moved[0] += sum(x.nbytes for x in jax.tree.leaves(arguments) if isinstance(x, np.ndarray))
        started = time.perf_counter()
        results = jax.block_until_ready(_CALL(compiled, *arguments))
        inside[0] += time.perf_counter() - started
        return results

    def fetch(x: Any, *rest: Any, **more: Any) -> np.ndarray:
        if type(x) is kind:
            fetched[id(x)] = x  # JAX keeps what it has fetched
        return _AS_ARRAY(x, *rest, **more)

    kind = type(jax.numpy.zeros(()))
    with (
        mock.patch.object(jax.stages.Compiled, "__call__", call),
        mock.patch.object(np, "asarray", fetch),
    ):
        started = time.perf_counter()
        job()
        seconds = time.perf_counter() - started - inside[0]
    return Traffic(moved[0] + sum(x.nbytes for x in fetched.values()), seconds)
