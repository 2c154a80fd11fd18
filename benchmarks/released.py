"""This checkout against the last release, on the same jobs and taking turns.

Each side is a process that runs this file, and times whichever job it is sent.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import jaxeco as je

RELEASE = "d840901"
ROOT = Path(__file__).parents[1]
_ROUNDS, _SLOWEST = 5, 1.1


def _jobs() -> dict[str, Callable[[], object]]:
    group, allee = je.load_model("group-defence"), je.load_model("allee-harvest")
    cycler, quiet = je.load_model("rosenzweig-macarthur"), {"progress": False}
    culled = cycler.with_forcing(pulses=[je.Pulse({"P": "(1 - h)*P"}, every=5)], params={"h": 0})
    starts = je.sample_box({"S": (0.1, 0.8), "P": (0.01, 0.5), "theta": (0.05, 0.5)}, 2**16)
    unit, times = np.linspace(0.01, 1, 512), np.linspace(0, 100, 501)
    cells = {"delta": np.linspace(0.01, 2, 64), "epsilon": np.linspace(0.01, 1, 64)}
    plane = {"delta": np.linspace(0, 2, 400), "mu": np.linspace(0, 0.4, 400)}
    goal = {"running_cost": "P + h^2", "t_end": 50, "vary": {"gamma": np.linspace(0.85, 1, 32)}}
    return {
        "trajectories": lambda: je.simulate(group, [0, 200], samples=starts, **quiet),
        "501 outputs": lambda: je.simulate(
            cycler, times, vary={"K": 1 + 4 * unit, "N": unit[:16]}, **quiet
        ),
        "basins": lambda: je.basins(group.replace(gamma=1), vary={"S": unit, "P": unit}, **quiet),
        "basins of a cycle": lambda: je.basins(
            cycler, vary={"N": 3 * unit, "P": 2 * unit}, **quiet
        ),
        "scan": lambda: je.scan(allee, vary=cells, **quiet),
        "scan with pulses": lambda: je.scan(
            culled, vary={"h": np.linspace(0.5, 0.95, 64)}, **quiet
        ),
        "stability map": lambda: je.stability_map(allee, vary=plane, **quiet),
        "diagram": lambda: je.bifurcations(allee, {"delta": (0, 2)}),
        "control": lambda: je.optimal_control(group, {"h": (0, 0.2)}, **goal, **quiet),
        "sensitivity": lambda: je.sensitivity(group, times),
    }


def _seconds(side: subprocess.Popen[str], name: str) -> float:
    print(name, file=side.stdin, flush=True)
    return float(side.stdout.readline())


def run() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxeco"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        command = [sys.executable, "-P", "-W", "ignore", __file__]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        own = {k: v for k, v in os.environ.items() if "CACHE" not in k}
        with (
            subprocess.Popen(command, env=own | {"PYTHONPATH": str(ROOT)}, **pipes) as ours,
            subprocess.Popen(command, env=own | {"PYTHONPATH": folder}, **pipes) as theirs,
        ):
            ratios = []
            for name in _jobs():
                turns = [
                    [_seconds(side, name) for side in (ours, theirs)] for _ in range(_ROUNDS + 1)
                ]
                cold, warm = turns[0], np.min(turns[1:], 0)
                ratios.append(warm[0] / warm[1])
                print(
                    f"{name}: {ratios[-1]:.2f} of the time of {RELEASE} ({warm[0]:.3g} s); ", end=""
                )
                print(f"cold {cold[0] / cold[1]:.2f} ({cold[0]:.1f} s)", flush=True)
    print(f"    target: at most {_SLOWEST}, warm")
    return max(ratios) <= _SLOWEST


if __name__ == "__main__":
    jobs = _jobs()
    for line in sys.stdin:
        started = time.perf_counter()
        jobs[line.strip()]()
        print(time.perf_counter() - started, flush=True)
