"""Robertson's reactions: the stiff tier against diffrax's own Kvaerno5, member by member."""

import diffrax
import numpy as np

import jaxeco as je
from benchmarks.common import report, side_by_side


def run() -> bool:
    model = je.Model.from_equations(
        {"a": "-k*a + 1e4*b*c", "b": "k*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"},
        states={"a": 1, "b": 0, "c": 0},
        params={"k": 0.04},
    )

    def job(**engine: object) -> np.ndarray:
        vary = {"k": np.linspace(0.02, 0.08, 512)}
        result = je.simulate(model, [0, 1e5], vary=vary, atol=1e-14, progress=False, **engine)
        return result["trajectory"].values[:, -1]

    ours, peer = side_by_side(
        job, lambda: job(engine="diffrax", solver=diffrax.Kvaerno5()), rounds=2
    )
    gap = abs(ours.result / peer.result - 1).max()
    kept = report("512 stiff members", ours, peer, "Kvaerno5", f"they differ by {gap:.0e}")
    return kept and bool(gap < 1e-5)
