import gc
import os
import signal
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest

import jaxeco as je
from jaxeco.ensemble import kernels
from jaxeco.ensemble.backend import blocks
from tests.cuda import check_for_cuda

matplotlib.use("agg")
# A quarter less compiling. The checks of installs use full optimisation.
_LOWERED = "--xla_backend_optimization_level=1"
if jax.__version_info__ < (0, 11):  # two fifths less again; XLA aborts on a flag that it lacks
    _LOWERED += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _LOWERED)
gc.set_threshold(50_000, 20, 100)  # tracing makes many objects, and few cycles


@pytest.fixture(autouse=True)
def unoptimised(request):
    """A further third less, for tests that compile much and run little."""
    brief = request.path.parent.name == "integrate" or not request.node.get_closest_marker("slow")
    if os.environ["XLA_FLAGS"] == _LOWERED:
        jax.config.update("jax_disable_most_optimizations", brief)


@pytest.fixture(scope="session", autouse=True)
def shared_compilation_cache(tmp_path_factory, worker_id):
    """Compiling is most of the suite's time, so the workers of one run share their kernels."""
    base = tmp_path_factory.getbasetemp()
    folder = (base if worker_id == "master" else base.parent) / "kernels"
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # it is of no use once the source changes
        os.environ["JAXECO_CACHE"] = str(folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
    return folder


@pytest.fixture
def ctrl_c():
    """A suite that is run in the background inherits an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def environment(shared_compilation_cache):
    """For another process, which then finds this checkout and the kernels compiled so far."""
    return os.environ | {
        "PYTHONPATH": str(Path(__file__).parents[1]),
        "JAX_COMPILATION_CACHE_DIR": str(shared_compilation_cache),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1",
    }


@pytest.fixture(scope="session", autouse=True)
def every_kernel_lowers_for_cuda():
    """Each kind of kernel that any test compiles is also lowered for CUDA, once for each tier and
    for maps, and models with and without pulses."""
    seen, traced = set(), blocks._traced

    def checked(signature, device):
        found, (function, static, *_) = traced(signature, device), signature.kernel
        function, static = static if function is kernels.evaluate else (function, static)
        config = static[0] if function is kernels.step else getattr(static, "config", static)
        schedule = getattr(getattr(config, "system", None), "schedule", None)
        trees = [x.tree for x in signature.own]
        trees = trees if signature.layout.wide else trees[0].children()
        record = trees[1] if function is kernels.step else None
        discrete = function is kernels.step and config.system.discrete
        kind = (function, record, getattr(config, "tier", None), bool(schedule), discrete)
        kind += (type(getattr(config, "scheme", None)),)
        if kind not in seen:
            seen.add(kind)
            check_for_cuda(found[1])
        return found

    blocks._traced = checked
    yield
    blocks._traced = traced


@pytest.fixture(scope="session")
def results():
    """Small results of each shape, for files and figures."""
    group, axis = je.load_model("group-defence"), np.linspace(0, 1, 24)
    return {
        "one": je.simulate(group, np.linspace(0, 50, 51)),
        "few": je.simulate(group, [0, 1, 2], vary={"S": [0.1, 0.2]}),
        "many": je.simulate(group, [0, 1, 2], samples={"S": axis, "P": axis}),
        "basins": je.basins(group, vary={"S": axis, "P": axis}),
        "strip": je.basins(group, vary={"P": np.geomspace(1e-3, 1, 9)}),
        "points": je.basins(group, samples={"S": axis, "P": axis[::-1]}),
        "single": je.basins(group),
        "line": je.scan(group, vary={"theta": [0.1, 0.3, 0.9]}),
        "cube": je.scan(group, vary={"theta": [0.1, 0.9], "P": [0, 0.7], "S": [0.2, 0.4]}),
    }
