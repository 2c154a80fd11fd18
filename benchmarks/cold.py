"""Each verb from a shell: the first time, and again with its compiled code kept."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.goals import held

_STARTS = "--vary S=0:1:{0} --vary P=0:1:{0}"
_COUNTS = Path(__file__).parents[1] / "tests/data/lynx-hare.csv"
COMMANDS = {
    "--help": "--help",
    "basins": f"basins group-defence {_STARTS.format(512)} --out b.nc --plot b.png --overwrite",
    "simulate": "simulate group-defence",
    "scan": "scan rosenzweig-macarthur --vary K=0.2:6:100",
    "equilibria": "equilibria group-defence",
    "stability": "stability group-defence --vary theta=0:1:100 --vary d=0.05:0.5:100",
    "bifurcations": "bifurcations allee-harvest --vary delta=0:2",
    "resilience": f"resilience group-defence {_STARTS.format(64)}",
    "boundary": f"boundary group-defence {_STARTS.format(64)}",
    "entropy": f"entropy group-defence {_STARTS.format(64)}",
    "sensitivity": "sensitivity group-defence",
    "control": "control group-defence --control h=0:0.2 --running-cost P+h^2 --t-end 50",
    "fit": "fit lotka-volterra counts.csv --free a,b,c,d",
    "certificate": "certificate infected-predator --gain -0.99 --interval 0.1",
}


def run() -> bool:
    times = {}
    for name, command in COMMANDS.items():
        with tempfile.TemporaryDirectory() as folder:
            counts = _COUNTS.read_text().replace("hare", "N").replace("lynx", "P")
            Path(folder, "counts.csv").write_text(counts)
            own = {k: v for k, v in os.environ.items() if "CACHE" not in k}
            own["XDG_CACHE_HOME"] = folder
            times[name] = []
            for _ in range(2):
                started, words = (
                    time.perf_counter(),
                    [sys.executable, "-m", "jaxeco", *command.split()],
                )
                subprocess.run(words, cwd=folder, env=own, check=True, capture_output=True)
                times[name].append(time.perf_counter() - started)
        print("jaxeco {}: {:.1f} s, then {:.1f} s".format(name, *times[name]), flush=True)
    return held("the README's command, run again", "5 s", 5 / times["basins"][1])
