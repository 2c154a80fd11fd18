"""Peak memory beyond the result itself, as a basin map grows. Each size has its own process."""

import subprocess
import sys

_JOB = """
import resource, sys, numpy as np, jaxeco as je
from benchmarks.common import as_model, mass_action_rates
axis = np.linspace(0.01, 1, {side})
result = je.basins(as_model(mass_action_rates), vary=dict(S=axis, P=axis), progress=False)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(peak * (1 if sys.platform == "darwin" else 1024), result.nbytes)
"""


def run() -> bool:
    working = []
    for side in (1024, 4096):
        output = subprocess.check_output([sys.executable, "-c", _JOB.format(side=side)], text=True)
        peak, result = (int(word) / 2**20 for word in output.split())
        working.append(peak - result)
        print(f"memory, {side} by {side}: result {result:.0f} MB, the rest {working[-1]:.0f} MB")
    print(f"    16 times the members take {working[1] / working[0]:.2f} times the working memory")
    return working[1] < 1.25 * working[0]
