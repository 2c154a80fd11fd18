"""What the README's map moves to and from an accelerator, and how long that would stand idle.

A second CPU device, in the wide layout, stands in for the card. This file looks only at JAX, and
runs in a process of its own, so that it can measure any version of jaxeco.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxeco as je

_CALL, _AS_ARRAY = jax.stages.Compiled.__call__, np.asarray


class Traffic(NamedTuple):
    megabytes: float
    seconds: float
    """Outside the card's kernels. Those that are left to the CPU count as outside."""


def _readme_map() -> Any:
    vary = dict.fromkeys("SP", np.linspace(0, 1, 512))
    return je.basins(je.load_model("group-defence"), vary=vary, progress=False)


def _traffic(job: Callable[[], Any], card: Any) -> Traffic:
    sent, inside, fetched, kind = [], [], {}, type(jax.numpy.zeros(()))

    def call(compiled: Any, *arguments: Any) -> Any:
        started = time.perf_counter()
        results = jax.block_until_ready(_CALL(compiled, *arguments))
        if card in jax.tree.leaves(results)[0].devices():
            inside.append(time.perf_counter() - started)
            sent.extend(x.nbytes for x in jax.tree.leaves(arguments) if type(x) is not kind)
        return results

    def fetch(x: Any, *rest: Any, **more: Any) -> np.ndarray:
        if type(x) is kind and card in x.devices():
            fetched[id(x)] = x  # JAX keeps what it has fetched
        return _AS_ARRAY(x, *rest, **more)

    with (
        jax.default_device(card),
        mock.patch.object(jax.stages.Compiled, "__call__", call),
        mock.patch.object(np, "asarray", fetch),
    ):
        started = time.perf_counter()
        job()
        seconds = time.perf_counter() - started - sum(inside)
    if not (sent and fetched):
        raise RuntimeError("Nothing was seen to reach the card, or to leave it.")
    return Traffic((sum(sent) + sum(x.nbytes for x in fetched.values())) / 1e6, seconds)


def of_readme_map(source: Path | str, rounds: int) -> Traffic:
    """For the jaxeco in the folder `source`: the least of so many rounds."""
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2", "JAXECO_LAYOUT": "wide"}
    environment = os.environ | settings | {"PYTHONPATH": str(source)}
    output = subprocess.check_output([sys.executable, "-P", __file__, str(rounds)], env=environment)
    return Traffic(*map(float, output.split()))


if __name__ == "__main__":
    print(*np.min([_traffic(_readme_map, jax.devices()[1]) for _ in range(int(sys.argv[1]))], 0))
