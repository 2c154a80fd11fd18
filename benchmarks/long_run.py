"""Long-run questions whose attractors are cycles or chaos, against plain diffrax."""

import warnings

import numpy as np

import jaxeco as je
from benchmarks.common import report, side_by_side
from benchmarks.peers import plain_diffrax

SAME_LABELS = 0.998


def _members(**axes: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(axes, map(np.ravel, np.meshgrid(*axes.values(), indexing="ij")), strict=True))


def _starts(model: je.Model, count: int) -> np.ndarray:
    return np.tile(list(model.states.values()), (count, 1))


def cycle_map() -> bool:
    model, axis = je.load_model("rosenzweig-macarthur").replace(K=3), np.linspace(0.01, 3, 512)
    y0, plain = (
        np.transpose([*_members(N=axis, P=axis).values()]),
        plain_diffrax(model, 500, 1e-6, 1e-8),
    )
    ours, peer = side_by_side(
        lambda: je.basins(model, vary={"N": axis, "P": axis}, progress=False),
        lambda: plain(y0[::16]),
        rounds=2,
    )
    period = ours.result["period"].item()
    check = f"period {period:.6f}; diffrax only runs to t = 500, on a 16th of the starts, scaled up"
    kept = report("basins of a cycle, 512 by 512", ours, peer.scaled(16), "plain diffrax", check)
    return kept and abs(period - 20.344576) < 1e-5


def allee_scan() -> bool:
    model = je.load_model("allee-harvest")
    vary = {"delta": np.linspace(0, 2, 256), "epsilon": np.linspace(0.1, 2, 256)}
    (ours,) = side_by_side(lambda: je.scan(model, vary=vary, progress=False), rounds=1)
    kinds, lives = ours.result["kind"].values, ours.result["survives"].values[..., 1]
    some = np.random.default_rng(0).choice(kinds.size, kinds.size // 64, replace=False)
    labels = np.where(kinds == 1, 2, np.where(kinds == 0, lives, -1)).ravel()[some]
    own = {name: column[some] for name, column in _members(**vary).items()}
    for t_end in 500 * 2 ** np.arange(8):  # the predator falls to 1e-60 on a cycle: no atol
        plain = plain_diffrax(model, t_end - np.linspace(250, 0, 32), 1e-6, 1e-300)
        (peer,) = side_by_side(lambda plain=plain: plain(_starts(model, len(some)), own), rounds=1)
        x, y = peer.result.T
        same = np.mean(labels == np.where(np.ptp(x, axis=0) > 1e-2, 2, y[-1] > 1e-4))
        if same >= SAME_LABELS:
            break
    check = (
        f"{same:.2%} of labels agree at t = {t_end}; diffrax is timed on a 64th, scaled up; "
        f"{np.count_nonzero(kinds < 0)} cells undecided"
    )
    return report("scan of allee-harvest", ours, peer.scaled(64), "plain diffrax", check)


def hastings_powell() -> bool:
    model, b1 = je.load_model("hastings-powell"), np.linspace(2, 3.4, 4096)
    plain = plain_diffrax(model, 500, 1e-8, 1e-10)
    ours, peer = side_by_side(
        lambda: je.simulate(model, [0, 500], vary={"b1": b1}, progress=False)["trajectory"].values,
        lambda: plain(_starts(model, len(b1)), {"b1": b1}),
    )
    gap = np.median(abs(ours.result[:, -1] - peer.result[:, -1]).max(1))
    kept = report(
        "Hastings-Powell to t = 500", ours, peer, "plain diffrax", f"median gap {gap:.0e}"
    )
    return kept and gap < 1e-4


def competitors(n: int) -> bool:
    matrix = np.triu(np.random.default_rng(3).uniform(0.6, 1.5, (n, n)), 1)
    names = [f"N{i}" for i in range(n)]
    model = je.Model(
        lambda t, y, p: y * (1 - p.A @ y),
        states=dict.fromkeys(names, 0.1),
        params={"A": matrix + matrix.T + np.eye(n)},
    )
    box = je.sample_box(dict.fromkeys(names, (0, 1)), 2048)
    plain, y0 = plain_diffrax(model, 100, 1e-8, 1e-10), np.transpose([*box.values()])
    ours, peer = side_by_side(
        lambda: je.simulate(model, [0, 100], samples=box, progress=False)["trajectory"].values,
        lambda: plain(y0),
    )
    gap = np.median(abs(ours.result[:, -1] - peer.result[:, -1]).max(1))
    kept = report(f"{n} species to t = 100", ours, peer, "plain diffrax", f"median gap {gap:.0e}")
    return kept and gap < 1e-6


def run() -> bool:
    with warnings.catch_warnings(action="ignore", category=je.JaxecoWarning):
        return all([cycle_map(), allee_scan(), hastings_powell(), *map(competitors, (10, 50))])
