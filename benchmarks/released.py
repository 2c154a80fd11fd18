"""This checkout against the last release, on the same jobs and taking turns.

Each side is a process that runs this file, and times whichever job it is sent.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxeco as je

RELEASE = "d840901"
ROOT = Path(__file__).parents[1]
_ROUNDS = 5  # warm ones
_BRIEF, _ENOUGH = 2, 30  # seconds: more rounds follow until the first, and none after the second
_COMMUNITIES = ("scan of 50 species", "basins of 50 competitors")
_SPARE_THREADS = {"PJRT_NPROC": "8"}  # without them, the release hangs on those basins on two cores
_FIRST_SCAN = "a first scan that meets cycles"


def _jobs() -> dict[str, Callable[[], object]]:
    group, allee = je.load_model("group-defence"), je.load_model("allee-harvest")
    cycler, quiet = je.load_model("rosenzweig-macarthur"), {"progress": False}
    culled = cycler.with_forcing(pulses=[je.Pulse({"P": "(1 - h)*P"}, every=5)], params={"h": 0})
    starts = je.sample_box({"S": (0.1, 0.8), "P": (0.01, 0.5), "theta": (0.05, 0.5)}, 2**16)
    unit, times = np.linspace(0.01, 1, 512), np.linspace(0, 100, 501)
    cells = {"delta": np.linspace(0, 2, 256), "epsilon": np.linspace(0.1, 2, 256)}
    chain, b1 = je.load_model("hastings-powell"), np.linspace(2, 3.4, 4096)
    plane = {"delta": np.linspace(0, 2, 400), "mu": np.linspace(0, 0.4, 400)}
    goal = {"running_cost": "P + h^2", "t_end": 50, **quiet}

    def control(problems: int) -> object:
        vary = {"gamma": np.linspace(0.85, 1, problems)}
        return je.optimal_control(group, {"h": (0, 0.2)}, vary=vary, **goal)

    rivals = np.triu(np.random.default_rng(3).uniform(0.6, 1.5, (50, 50)), 1)
    random = np.random.default_rng(0).normal(4 / 50, 50**-0.5, (50, 50))
    np.fill_diagonal(random, 1)
    species = dict.fromkeys((f"N{i}" for i in range(50)), 0.1)
    community = je.Model(lambda t, y, p: y * (1 - p.A @ y), states=species, params={"A": random})
    competitors = community.replace(A=rivals + rivals.T + np.eye(50))
    few, many = (je.sample_box(dict.fromkeys(species, (0, 1)), count) for count in (256, 2048))
    weak = community.replace(
        A=np.maximum(np.random.default_rng(1).uniform(0, 0.5, (50, 50)), np.eye(50))
    )
    mass_action = je.Model.from_equations(
        {"S": "0.6*S*(1 - 1.66*S - P)", "P": "P*(0.6*S*P/(theta + P) - 0.1)"},
        states={"S": 0.2, "P": 0.7},
        params={"theta": 0.1},
    )

    def batch(members: int) -> object:
        some = {name: values[:members] for name, values in starts.items()}
        return je.simulate(mass_action, [0, 200], samples=some, **quiet)

    return {
        _FIRST_SCAN: lambda: je.scan(cycler, vary={"K": np.linspace(0.2, 6, 100)}, **quiet),
        "trajectories": lambda: je.simulate(group, [0, 200], samples=starts, **quiet),
        "one trajectory": lambda: je.simulate(group, [0, 200], **quiet),
        "trajectories of Hastings-Powell": lambda: je.simulate(
            chain, [0, 500], vary={"b1": b1}, **quiet
        ),
        "trajectories of 50 competitors": lambda: je.simulate(
            competitors, [0, 100], samples=many, **quiet
        ),
        "trajectories of 50 weak competitors": lambda: je.simulate(
            weak, [0, 100], samples=many, **quiet
        ),
        "100 trajectories of mass action": lambda: batch(100),
        "10,000 trajectories of mass action": lambda: batch(10_000),
        "501 outputs": lambda: je.simulate(
            cycler, times, vary={"K": 1 + 4 * unit, "N": unit[:16]}, **quiet
        ),
        "basins": lambda: je.basins(group.replace(gamma=1), vary={"S": unit, "P": unit}, **quiet),
        "basins of a cycle": lambda: je.basins(
            cycler, vary={"N": 3 * unit, "P": 2 * unit}, **quiet
        ),
        "scan of allee-harvest": lambda: je.scan(allee, vary=cells, **quiet),
        "scan of Hastings-Powell": lambda: je.scan(chain, vary={"b1": b1[::16]}, **quiet),
        "scan with pulses": lambda: je.scan(
            culled, vary={"h": np.linspace(0.5, 0.95, 64)}, **quiet
        ),
        "stability map": lambda: je.stability_map(allee, vary=plane, **quiet),
        "diagram": lambda: je.bifurcations(allee, {"delta": (0, 2)}),
        "one control problem": lambda: control(1),
        "control": lambda: control(32),
        "control of 256 problems": lambda: control(256),
        "sensitivity": lambda: je.sensitivity(group, times),
        "scan of 50 species": lambda: je.scan(community, samples=few, **quiet),
        "basins of 50 competitors": lambda: je.basins(competitors, samples=many, **quiet),
    }


@contextlib.contextmanager
def _sides(release: str, **settings: str) -> Iterator[Callable[[str], list[float]]]:
    """Two new processes, as a function that times a job here and then in the release."""
    own = {k: v for k, v in os.environ.items() if "CACHE" not in k} | settings
    command = [sys.executable, "-P", "-W", "ignore", __file__]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}

    def seconds(side: subprocess.Popen[str], name: str) -> float:
        print(name, file=side.stdin, flush=True)
        return float(side.stdout.readline())

    with (
        subprocess.Popen(command, env=own | {"PYTHONPATH": str(ROOT)}, **pipes) as ours,
        subprocess.Popen(command, env=own | {"PYTHONPATH": release}, **pipes) as theirs,
    ):
        for side in (ours, theirs):
            side.stdout.readline()  # it has done its imports
        yield lambda name: [seconds(side, name) for side in (ours, theirs)]


def run() -> bool:
    from benchmarks.common import Timing, report
    from benchmarks.traffic import of_readme_map

    def compare(job: str, cold: Any, warm: Any, check: str = f"the release is {RELEASE}") -> bool:
        return report(job, *map(Timing, [None] * 2, cold, np.min(warm, 0)), "the release", check)

    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxeco"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        firsts = []
        for _ in range(3):
            with _sides(folder) as turn:
                firsts.append(turn(_FIRST_SCAN))
        kept = [compare(_FIRST_SCAN, firsts[0], firsts, "each time in a new process")]
        small = [name for name in _jobs() if name not in (_FIRST_SCAN, *_COMMUNITIES)]
        for names, settings in ((small, {}), (_COMMUNITIES, _SPARE_THREADS)):
            with _sides(folder, **settings) as turn:
                for name in names:
                    cold, warm = turn(name), [turn(name)]
                    while np.sum(warm) < (_ENOUGH if len(warm) < _ROUNDS else _BRIEF):
                        warm.append(turn(name))
                    kept.append(compare(name, cold, warm))
        megabytes, idle = np.transpose([of_readme_map(x, _ROUNDS) for x in (ROOT, folder)])
    job = "the README's map, outside a card's kernels"
    moved = "they move {:.1f} and {:.1f} MB".format(*megabytes)
    return all([*kept, compare(job, [None] * 2, [idle], moved)])


if __name__ == "__main__":
    jobs = _jobs()
    print("ready", flush=True)
    for line in sys.stdin:
        started = time.perf_counter()
        jobs[line.strip()]()
        print(time.perf_counter() - started, flush=True)
