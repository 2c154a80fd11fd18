"""The table for an accelerator: each job on JAX's default device, beside this machine's CPU."""

import jax
import numpy as np

import jaxeco as je
from benchmarks.common import as_model, mass_action_rates, power_law_rates, report, side_by_side
from benchmarks.ensembles import Trajectories


def run() -> bool:
    device, model = jax.default_backend(), as_model(mass_action_rates)
    axis, allee = np.linspace(0.01, 1, 2048), je.load_model("allee-harvest")
    cells = {"delta": np.linspace(0, 2, 128), "epsilon": np.linspace(0.1, 2, 128)}
    plane = {"theta": axis[::4], "d": axis[::4] / 2}
    jobs = {
        "trajectories, mass action": Trajectories(mass_action_rates, 2**20).ours,
        "trajectories, power law": Trajectories(power_law_rates, 2**20).ours,
        "basins, 2048 by 2048": lambda **o: (
            je.basins(model, vary={"S": axis, "P": axis}, progress=False, **o)["basin"].values
        ),
        "scan of allee-harvest, 128 by 128": lambda **o: (
            je.scan(allee, vary=cells, progress=False, **o)["kind"].values
        ),
        "stability map, 512 by 512": lambda **o: (
            je.stability_map(model, vary=plane, progress=False, **o)["n_stable"].values
        ),
    }
    print(f"On {jax.local_device_count()} {jax.local_devices()[0].device_kind}")
    agree = []
    for name, job in jobs.items():
        single = {"dtype": "float32", "rtol": 1e-5}
        for options in [{}] if name.startswith("stability") else [{}, single]:
            ours, cpu = side_by_side(
                lambda job=job, options=options: job(device=device, **options),
                lambda job=job: job(device="cpu"),
                rounds=1,
            )
            agree.append(np.mean(abs(ours.result - cpu.result) < 1e-2))
            title = f"{name}, {options.get('dtype', 'float64')}"
            report(title, ours, cpu, "the CPU in float64", f"{agree[-1]:.3%} agree")
    return min(agree) > 0.99
