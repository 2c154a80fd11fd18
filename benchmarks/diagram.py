"""The equilibrium diagram of allee-harvest in delta, against jaxcont's one branch of it."""

from types import SimpleNamespace

import jax.numpy as jnp

import jaxeco as je
from benchmarks.common import report, side_by_side
from jaxeco.system import system_of


def run() -> bool:
    import jaxcont as jc

    model = je.load_model("allee-harvest")

    def rates(u, delta, _):
        p = SimpleNamespace(**{**model.params, "delta": delta})
        return jnp.stack(system_of(model).function(0.0, u, p))

    problem = jc.bif_problem(rates, u0=jnp.array([1.25, 0.1313]), p0=0.0)
    settings = jc.ContinuationPar(ds=0.02, max_steps=200)
    ours, peer = side_by_side(
        lambda: je.bifurcations(model, {"delta": (0, 2)}, cycles=False),
        lambda: jc.continuation(problem, p_span=(0, 2), settings=settings, events=[jc.Hopf()]),
        rounds=3,
    )
    hopf = ours.result["special_params"].values[ours.result["special_kind"] == "hopf"].item()
    theirs = [float(event.p) for event in peer.result.events]
    check = f"{ours.result.sizes['branch']} branches against 1; Hopf at {hopf:.9f} and {theirs}"
    return report("equilibrium diagram", ours, peer, "jaxcont", check)
