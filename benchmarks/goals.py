"""What each ratio is held to. Higher is better.

A *floor* is about two thirds of the least that has been measured, since machines and runs differ.
Below it the benchmark fails. A *target* is only reported. Raise a floor when its ratio rises.
"""

from typing import NamedTuple


class Goal(NamedTuple):
    floor: float
    target: float = 0


GOALS = {
    ("orbit diagram of a map", "Numba"): Goal(0.12, 1),
    ("periods of a map", "Numba"): Goal(0.6, 1),
    ("environmental noise", "Numba"): Goal(0.9, 2.5),
    ("environmental noise", "plain diffrax"): Goal(1.6, 10),
    ("exact events", "Numba"): Goal(0.9, 2),
    ("a start among 100 million", "one among a million"): Goal(0.6, 0.77),
    ("trajectories, mass action", "plain diffrax"): Goal(11, 25),
    ("trajectories, mass action", "heyoka"): Goal(0.85, 2),
    ("trajectories, power law", "plain diffrax"): Goal(11, 14),
    ("trajectories, power law", "heyoka"): Goal(0.65, 1.5),
    ("basins, 512 by 512", "plain diffrax"): Goal(38, 140),
    ("10,000 members with 501 outputs", "plain diffrax"): Goal(4, 20),
    ("a batch of 100", "plain diffrax"): Goal(0.18, 2),
    ("a batch of 10,000", "plain diffrax"): Goal(10),
    ("vmap(solve), 1,000 members", "plain diffrax"): Goal(2.4, 5),
    ("vmap(grad), 1,000 members", "plain diffrax"): Goal(3.4, 5),
    ("vmap(grad) of all outputs, 1,000 members", "plain diffrax"): Goal(1.1),
    ("gradient by a 50 by 50 matrix", "plain diffrax"): Goal(0.48, 1),
    ("gradient by a 200 by 200 matrix", "plain diffrax"): Goal(0.65, 1),
    ("sensitivity of 10,000 members", "plain diffrax"): Goal(2.2, 15),
    ("sensitivity of 10,000 members, last time only", "plain diffrax"): Goal(7, 15),
    ("vmap(solve), 1,000 members, the first call", "plain diffrax"): Goal(0.15, 1),
    ("vmap(grad), 1,000 members, the first call", "plain diffrax"): Goal(0.26, 1),
    ("gradient by a 50 by 50 matrix, the first call", "plain diffrax"): Goal(0.26, 1),
    ("gradient by a 200 by 200 matrix, the first call", "plain diffrax"): Goal(0.37, 1),
    ("sensitivity of 10,000 members, the first call", "plain diffrax"): Goal(0.65, 1),
    ("basins of a cycle, 512 by 512", "plain diffrax"): Goal(38),
    ("scan of allee-harvest", "plain diffrax"): Goal(15, 20),
    ("Hastings-Powell to t = 500", "plain diffrax"): Goal(16),
    ("10 species to t = 100", "plain diffrax"): Goal(5),
    ("50 species to t = 100", "plain diffrax"): Goal(2),
    ("512 stiff members", "Kvaerno5"): Goal(100),
    ("stability map, 1000 by 1000", "SciPy"): Goal(110, 100),
    ("threshold harvest, 65,536 members", "SciPy with events"): Goal(300, 100),
    ("Sobol indices of five parameters, 4,096 base points", "SciPy and SALib"): Goal(200, 100),
    ("a smooth step, by its operations", "one with no events"): Goal(1, 1),
    ("200 species, 256 starts", "stacked SciPy"): Goal(0.8, 2.5),
    ("a chain of 1,000 patches, by its memory", "2 GB"): Goal(3, 1),
    ("equilibria of 16 age classes", "30 s"): Goal(1.5, 1),
    ("the threshold of 16 age classes", "30 s"): Goal(1.5, 1),
    ("a first gradient, as text", "a matrix"): Goal(0.6, 1 / 3),
    ("equilibrium diagram", "jaxcont"): Goal(3, 1),
    ("one control problem, 4 starts", "CasADi, built and solved"): Goal(2, 1),
    ("256 control problems, 1 start", "CasADi, built once on each core"): Goal(5, 3),
    ("256 control problems, 4 starts", "CasADi, built once on each core"): Goal(3, 5),
    ("trajectories", "the release"): Goal(0.65, 0.91),
    ("one trajectory", "the release"): Goal(0.65, 0.91),
    ("trajectories of Hastings-Powell", "the release"): Goal(0.65, 0.91),
    ("trajectories of 50 competitors", "the release"): Goal(0.65, 0.91),
    ("trajectories of 50 weak competitors", "the release"): Goal(0.65, 0.91),
    ("100 trajectories of mass action", "the release"): Goal(0.8, 0.91),
    ("10,000 trajectories of mass action", "the release"): Goal(0.65, 0.91),
    ("501 outputs", "the release"): Goal(0.7, 0.91),
    ("basins", "the release"): Goal(0.75, 0.91),
    ("basins of a cycle", "the release"): Goal(1.1, 0.91),
    ("scan of allee-harvest", "the release"): Goal(0.75, 3),
    ("scan of Hastings-Powell", "the release"): Goal(0.9, 3),
    ("scan with pulses", "the release"): Goal(0.8, 0.91),
    ("stability map", "the release"): Goal(0.65, 0.91),
    ("diagram", "the release"): Goal(0.6, 0.91),
    ("one control problem", "the release"): Goal(0.6, 0.91),
    ("control", "the release"): Goal(0.7, 0.91),
    ("control of 256 problems", "the release"): Goal(0.9, 0.91),
    ("sensitivity", "the release"): Goal(1.2, 0.91),
    ("scan of 50 species", "the release"): Goal(5.5, 10),
    ("basins of 50 competitors", "the release"): Goal(4.7, 10),
    ("a first scan that meets cycles", "the release"): Goal(0.8, 2),
    ("the README's map, outside a card's kernels", "the release"): Goal(0.55, 4),
    ("the README's command, run again", "5 s"): Goal(0.5, 1),
}
unmet: list[str] = []
"""The line of each ratio so far that is short of its target."""


def held(job: str, peer: str, ratio: float) -> bool:
    """Print how many times as fast as the `peer` a job is, and say whether it keeps its floor."""
    line = f"{job}: {ratio:.3g} times as fast as {peer}"
    if (goal := GOALS.get((job, peer))) is None:
        print(line, flush=True)
        return True
    words = f"floor {goal.floor:g}" + ", BROKEN" * (not ratio >= goal.floor)
    if goal.target:
        words += f"; target {goal.target:g}" + ", not reached" * (ratio < goal.target)
    print(line := f"{line} ({words})", flush=True)
    unmet.extend([line] * (not ratio >= max(goal)))
    return ratio >= goal.floor
