"""`solve` under `vmap` and `grad`, and `sensitivity` over a grid, against plain diffrax."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxeco as je
from benchmarks.common import report, side_by_side
from benchmarks.goals import held
from jaxeco.system import system_of

TIMES = np.linspace(0, 100, 501)
Solver = Callable[[je.Model, np.ndarray], jax.Array]


def plain(rtol: float = 1e-8, solver: Any = None, **options: Any) -> Solver:
    """What `solve` does, by one `diffeqsolve` with Tsit5 and its default adjoint."""

    def solve(model: je.Model, ts: np.ndarray) -> jax.Array:
        rates = system_of(model).function
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, p: jnp.asarray(rates(t, y, SimpleNamespace(**p)))),
            *(solver or diffrax.Tsit5(), ts[0], ts[-1], 0.1),
            *(jnp.array(list(model.states.values())), dict(model.params)),
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=diffrax.PIDController(rtol, rtol / 100),
            **options,
        ).ys

    return solve


def _exact(**options: Any) -> Solver:
    return plain(1e-13, diffrax.Dopri8(), max_steps=2**14, **options)


def _compared(job: str, ours: Any, peer: Any, truth: Any, every: int, rounds: int = 5) -> bool:
    """`truth` is for one member in `every`. The error is the median of each one's worst."""
    found = side_by_side(ours, peer, rounds=rounds)
    errors = [
        np.median(abs(x.result[::every] - truth).reshape(len(truth), -1).max(1)) for x in found
    ]
    check = "errors {:.1e} and {:.1e}".format(*errors)
    return all(
        [
            report(job, *found, "plain diffrax", check),
            held(f"{job}, the first call", "plain diffrax", found[1].cold / found[0].cold),
            errors[0] <= errors[1],
        ]
    )


def _transformed(job: str, function: Callable[[Solver], Any], values: Any, every: int) -> bool:
    ours, peer = (jax.jit(function(solver)) for solver in (je.solve, plain()))
    truth = np.asarray(jax.jit(function(_exact()))(values[::every]))
    return _compared(
        job, lambda: np.asarray(ours(values)), lambda: np.asarray(peer(values)), truth, every
    )


def batches() -> list[bool]:
    model, values = je.load_model("rosenzweig-macarthur"), np.linspace(1, 5, 1000)

    def orbit(solver: Solver) -> Any:
        return lambda x: solver(model.replace(K=x), TIMES)

    jobs = {
        "vmap(solve)": lambda f: jax.vmap(orbit(f)),
        "vmap(grad)": lambda f: jax.vmap(jax.grad(lambda x: orbit(f)(x)[-1, 0])),
        "vmap(grad) of all outputs": lambda f: jax.vmap(jax.grad(lambda x: orbit(f)(x).std())),
    }
    return [_transformed(f"{k}, 1,000 members", job, values, 20) for k, job in jobs.items()]


def matrix(n: int) -> bool:
    a = np.random.default_rng(0).normal(4 / n, n**-0.5, (n, n))
    np.fill_diagonal(a, 1)
    states = {f"N{i}": 0.5 for i in range(n)}
    model = je.Model(lambda t, y, p: y * (1 - p.A @ y), states=states, params={"A": a})

    def gradient(solver: Solver) -> Any:
        return jax.grad(lambda x: solver(model.replace(A=x[0]), np.array([0.0, 10]))[-1].sum())

    return _transformed(f"gradient by a {n} by {n} matrix", gradient, jnp.array([a]), 1)


def sensitivities(job: str, ts: np.ndarray) -> bool:
    model, capacities = je.load_model("rosenzweig-macarthur"), np.linspace(1, 5, 10_000)
    names = list(model.param_names)
    values = np.tile(list(model.params.values()), (len(capacities), 1)).astype(float)
    values[:, names.index("K")] = capacities

    def jacobians(solver: Solver) -> Any:
        def orbit(x: jax.Array) -> jax.Array:
            return solver(model.replace(**dict(zip(names, x, strict=True))), ts)

        return jax.jit(jax.vmap(jax.jacfwd(orbit)))

    def ours() -> np.ndarray:
        result = je.sensitivity(model, ts, wrt=names, vary={"K": capacities}, progress=False)
        return result["sensitivity"].values

    peer = jacobians(plain(adjoint=diffrax.ForwardMode()))
    truth = np.asarray(jacobians(_exact(adjoint=diffrax.ForwardMode()))(values[::200]))
    return _compared(job, ours, lambda: np.asarray(peer(values)), truth, 200, rounds=2)


def run() -> bool:
    grids = {"": TIMES, ", last time only": TIMES[[0, -1]]}
    return all(
        [
            *batches(),
            *map(matrix, (50, 200)),
            *(sensitivities(f"sensitivity of 10,000 members{k}", ts) for k, ts in grids.items()),
        ]
    )
