"""The peers' solvers, each given the same model function as jaxeco."""

import copy
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxeco as je
from jaxeco.ensemble.backend.job import cores
from jaxeco.system import system_of


def plain_diffrax(model: je.Model, ts: Any, rtol: float, atol: float) -> Callable[..., np.ndarray]:
    """`jit(vmap(diffeqsolve))` with Tsit5 over the whole batch: from starts `(member, state)` and
    columns of parameters, to the states `(member, time, state)`."""
    ts = np.atleast_1d(np.asarray(ts, float))

    def member(y0, own):
        p = SimpleNamespace(**{**model.params, **own})
        term = diffrax.ODETerm(lambda t, y, _: jnp.asarray(system_of(model).function(t, y, p)))
        return diffrax.diffeqsolve(
            *(term, diffrax.Tsit5(), 0.0, ts[-1], 0.1, y0),
            saveat=diffrax.SaveAt(t1=True) if len(ts) == 1 else diffrax.SaveAt(ts=ts),
            stepsize_controller=diffrax.PIDController(rtol, atol),
            max_steps=2**20,
            throw=False,
        ).ys

    batch = jax.jit(jax.vmap(member))
    return lambda y0, own=None: np.asarray(batch(y0, own or {}))


class Heyoka:
    """Taylor steps in batch mode, on one thread for each core, with every constant folded in."""

    def __init__(self, model: je.Model, varied: list[str], tolerance: float, batch: int) -> None:
        import heyoka as hy

        y = [hy.expression(name) for name in model.state_names]
        fixed = {name: np.asarray(value).tolist() for name, value in model.params.items()}
        p = SimpleNamespace(**fixed | {name: hy.par[i] for i, name in enumerate(varied)})
        system = list(zip(y, system_of(model).function(hy.time, y, p), strict=True))
        first = hy.taylor_adaptive_batch(
            system, np.ones((len(y), batch)), tol=tolerance, fast_math=True
        )
        self.solvers = [copy.deepcopy(first) for _ in range(cores())]
        self.batch, self.pool = batch, ThreadPoolExecutor(cores())

    def __call__(self, y0: np.ndarray, own: Mapping[str, np.ndarray], t_end: float) -> np.ndarray:
        """The last states. The number of members is a multiple of the batch."""
        starts, params = (
            np.reshape(x, (len(x), -1, self.batch)).transpose(1, 0, 2).copy()
            for x in (y0.T, list(own.values()))
        )

        def work(k: int) -> None:
            solver = self.solvers[k]
            state, pars = solver.state, solver.pars
            for i in range(k, len(starts), len(self.solvers)):
                state[:], pars[:] = starts[i], params[i]
                solver.set_time(0.0)
                solver.propagate_until(t_end)
                starts[i] = state

        list(self.pool.map(work, range(len(self.solvers))))
        return starts.transpose(0, 2, 1).reshape(y0.shape)


def best_heyoka(
    model: je.Model, y0: np.ndarray, own: Any, t_end: float, good: Callable[[np.ndarray], bool]
) -> tuple[Heyoka, str]:
    """At the loosest tolerance whose result is `good`, with the batch size that is fastest."""
    for tolerance in 10.0 ** -np.arange(5, 16):
        if good(Heyoka(model, list(own), tolerance, 8)(y0, own, t_end)):
            break

    def seconds(solver: Heyoka) -> float:
        started = time.perf_counter()
        solver(y0, own, t_end)
        return time.perf_counter() - started

    solvers = [Heyoka(model, list(own), tolerance, batch) for batch in (8, 16, 32, 64)]
    best = min(solvers, key=lambda solver: min(seconds(solver) for _ in range(3)))
    return best, f"tol {tolerance:g}, batches of {best.batch}"
