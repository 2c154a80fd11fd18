"""A 1000 by 1000 stability map against a SciPy multi-start loop on a sample of its cells."""

import numpy as np
from scipy.optimize import fsolve

import jaxeco as je
from benchmarks.common import Timing, report, side_by_side

A, B, BETA, ALPHA = 0.6, 1.66, 1.0, 4.0
SAMPLE = 1000


def scipy_cell(theta: float, d: float, starts: np.ndarray) -> tuple[int, int]:
    """How many equilibria there are, and how many are stable, with a hand-derived Jacobian."""

    def rates(y):
        S, P = y
        return A * S * (1 - B * S) - BETA * S * P, P * (ALPHA * S * P / (theta + P) - d)

    def jacobian(y):
        S, P = y
        share = P / (theta + P)
        return [
            [A - 2 * A * B * S - BETA * P, -BETA * S],
            [ALPHA * P * share, ALPHA * S * share * (2 - share) - d],
        ]

    roots = []
    for start in starts:
        y, _, flag, _ = fsolve(rates, start, fprime=jacobian, full_output=True)
        if flag == 1 and y.min() > -1e-9 and all(abs(y - root).max() > 1e-6 for root in roots):
            roots.append(y)
    return len(roots), sum(np.linalg.eigvals(jacobian(y)).real.max() < 0 for y in roots)


def closed_form(theta: np.ndarray, d: np.ndarray) -> np.ndarray:
    """`(2, ...)`: the same counts, from the fold and Hopf conditions."""
    square = (ALPHA - B * d) ** 2 - 4 * ALPHA * BETA * B * d * theta / A
    exists = (square > 0) & (B * d < ALPHA)
    S = (ALPHA + B * d - np.sqrt(abs(square))) / (2 * ALPHA * B)
    trace = -A * B * S + d * theta / (theta + A * (1 - B * S) / BETA)
    return np.array([2 + 2 * exists, 1 + (exists & (trace < 0))])


def run() -> bool:
    model = je.load_model("group-defence").replace(gamma=1, beta=BETA, alpha=ALPHA)
    vary = {"theta": np.linspace(0.01, 1, 1000), "d": np.linspace(0.05, 1.2, 1000)}
    theta, d = (x.ravel() for x in np.meshgrid(*vary.values(), indexing="ij"))
    exact, cells = closed_form(theta, d), np.random.default_rng(0).choice(len(d), SAMPLE, False)
    # The smallest square grid of starts with which the loop gets the right answers.
    for side in range(2, 12):
        starts = np.stack(
            np.meshgrid(np.linspace(0, 0.6, side), np.linspace(0, 0.8, side) ** 2), -1
        ).reshape(-1, 2)
        if all(scipy_cell(theta[i], d[i], starts) == tuple(exact[:, i]) for i in cells):
            break
    ours, peer = side_by_side(
        lambda: je.stability_map(model, vary=vary, progress=False),
        lambda: [scipy_cell(theta[i], d[i], starts) for i in cells],
        rounds=2,
    )
    found = np.array([ours.result[k].values.ravel() for k in ("n_equilibria", "n_stable")])
    wrong, differ = (
        (found != exact).any(0).sum(),
        (found[:, cells] != np.transpose(peer.result)).any(0).sum(),
    )
    check = (
        f"{wrong} cells differ from the closed form, and {differ} of {SAMPLE} from the loop, "
        f"which has {len(starts)} starts and whose time is scaled up from that sample"
    )
    whole = Timing(None, peer.cold * len(d) / SAMPLE, peer.warm * len(d) / SAMPLE)
    return report("stability map, 1000 by 1000", ours, whole, "SciPy", check) and not wrong + differ
