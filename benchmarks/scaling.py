"""Small batches against plain diffrax, and how time grows with the members and the horizon."""

import numpy as np

import jaxeco as je
from benchmarks.common import mass_action_rates, report, side_by_side
from benchmarks.ensembles import MEMBERS, Trajectories


def run() -> bool:
    kept = []
    for members in (1, 100, 10_000):
        job = Trajectories(mass_action_rates, members)
        ours, peer = side_by_side(job.ours, job.plain(), rounds=40)
        gap = abs(ours.result - peer.result).max()
        kept += [report(f"a batch of {members:,}", ours, peer, "plain diffrax", f"gap {gap:.0e}")]
    jobs = [Trajectories(mass_action_rates, count).ours for count in (MEMBERS, 10 * MEMBERS)]
    few, many = side_by_side(*jobs)
    # On a cycle, where steps do not lengthen as time goes on.
    model, vary = je.load_model("rosenzweig-macarthur"), {"K": np.linspace(2.5, 4, 8192)}
    short, long = side_by_side(
        *(lambda t=t: je.simulate(model, [0, t], vary=vary, progress=False) for t in (500, 5000))
    )
    ratios = many.warm / few.warm, long.warm / short.warm
    print("ten times the members: {:.1f} times the time; the horizon: {:.1f}".format(*ratios))
    return all(kept) and max(ratios) < 13
