"""An accelerator's layout gives the CPU's answers, and work reaches the devices that it should."""

import types

import jax
import numpy as np
import pytest
import xarray as xr

import jaxeco as je
from jaxeco.ensemble import kernels
from jaxeco.ensemble.backend import blocks, devices
from jaxeco.ensemble.backend.seats import seat_of
from tests.ensemble.test_stores import CELLS, GROUP, JOBS, same
from tests.helpers import equations, named, run, script

CYCLER = je.load_model("rosenzweig-macarthur")
CULLED = CYCLER.with_forcing(pulses=[je.Pulse({"P": "(1 - h)*P"}, every=5)], params={"h": 0.5})
# By its rate, a member stays fast, becomes stiff, dies out through the root, or explodes.
MIXED = equations(
    {"x": "k*(y - x)", "y": "y*(1 - y) - h*sqrt(y) + b*y^3"},
    {"x": 2, "y": 0.5},
    {"k": 1, "h": 0, "b": 0},
)
# More members than one call takes at this block size, so that every lane is refilled.
STARTS = {"S": np.linspace(0, 1, 30), "P": np.linspace(0, 1, 41)}
K = {"K": np.linspace(1, 5, 1100)}


@pytest.fixture
def both(monkeypatch):
    """A job's result in the CPU's layout and then in the wide one, and the wide kernels' calls."""

    def results(job):
        expected, seen, compile_here = job(), [], blocks._compile
        monkeypatch.setenv("JAXECO_LAYOUT", "wide")
        monkeypatch.setattr(blocks, "_compile", lambda x: seen.append(x) or compile_here(x))
        found = job(block_size=256)
        assert any(x.layout.wide for x in seen)
        return expected, found, [x for x in seen if x.layout.wide]

    return results


@pytest.mark.parametrize(
    ("model", "ts", "vary", "options", "rtol"),
    [
        pytest.param(GROUP, [0, 60], STARTS, {}, 1e-6, marks=pytest.mark.engine),
        pytest.param(CYCLER, np.linspace(0, 40, 201), K, {}, 1e-7, marks=pytest.mark.slow),
        pytest.param(CYCLER, [0, 3, 9, 20], K, {"dtype": "float32"}, 2e-3, marks=pytest.mark.slow),
        pytest.param(CULLED, np.arange(0, 21), K, {}, 1e-7, marks=pytest.mark.slow),
    ],
    ids=["extinctions", "many outputs", "float32", "pulses"],
)
def test_trajectories_are_those_of_the_cpu(both, model, ts, vary, options, rtol):
    expected, found, seen = both(lambda **o: je.simulate(model, ts, vary=vary, **options, **o))
    xr.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-12)
    assert any(x.kernel.refills and x.layout.elementwise and x.layout.blocks > 1 for x in seen)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")
def test_members_change_tier_and_fail_as_on_the_cpu(both):
    vary = {"k": [1, 1e7], "h": [0, 1], "b": [0, 2], "y": np.linspace(0.4, 0.6, 40)}
    expected, found, seen = both(lambda **o: je.simulate(MIXED, [0, 1, 50], vary=vary, **o))
    xr.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-9)
    assert {"ok", "unbounded"} <= set(named(found["status"]))
    assert len({x.kernel.static[0].tier for x in seen if x.kernel.function is kernels.step}) > 1


@pytest.mark.slow
@pytest.mark.engine
@pytest.mark.parametrize(
    ("model", "vary"),
    [(GROUP, STARTS), (CYCLER.replace(K=3), dict.fromkeys("NP", np.linspace(0, 3, 40)))],
    ids=["ellipsoids", "a tube"],
)
def test_basins_are_those_of_the_cpu(both, model, vary):
    expected, found, _ = both(lambda **o: je.basins(model, vary=vary, **o))
    xr.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
    assert found.sizes["attractor"] > 1


@pytest.mark.slow
def test_a_scan_is_that_of_the_cpu(both):
    vary = {"K": np.linspace(0.2, 6, 40), "P": [0.5, 1]}
    expected, found, _ = both(lambda **o: je.scan(CYCLER, vary=vary, **o))
    xr.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-8)
    assert set(named(found["kind"])) == {"equilibrium", "cycle"}


@pytest.mark.slow
def test_a_stability_map_is_that_of_the_cpu(both):
    expected, found, _ = both(lambda **o: je.stability_map(GROUP, vary=CELLS, **o))
    xr.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-12)


@pytest.mark.slow
def test_float32_gives_the_same_labels_inside_each_basin():
    starts = dict.fromkeys("SP", np.linspace(0.01, 1, 128))
    expected = je.basins(GROUP, vary=starts)["basin"].values
    single = je.basins(GROUP, vary=starts, dtype="float32")["basin"].values
    around = np.lib.stride_tricks.sliding_window_view(np.pad(expected, 1, "edge"), (3, 3))
    inner = np.ptp(around, axis=(2, 3)) == 0
    assert len(np.unique(expected[inner])) == 2 and (single == expected)[inner].all()


@pytest.mark.slow
def test_a_wide_jacobian_may_add_a_constant_slope_to_a_varying_one(both):
    rates = {
        "N": "N*(1 - N/K)/(1 + exp(-(N - 0.1)/1e-4)) - P*(1 - (1 + N/k)^(-k))",
        "P": "P*(0.8*(1 - (1 + N/k)^(-k)) - 0.3)",
    }
    model = equations(rates, {"N": 1, "P": 0.5}, {"K": 1, "k": 0.7})
    found = both(lambda **options: je.scan(model, vary={"K": [1, 1.5]}, **options))[1]
    np.testing.assert_allclose(found["state_mean"][:, 0], 0.7 * (0.625 ** (-1 / 0.7) - 1))


def test_a_wide_block_narrows_for_the_last_few_members():
    layout = devices.Layout.choose(2, types.SimpleNamespace(platform="gpu"), None)
    assert [layout.for_size(n).lanes for n in (10**6, 8193, 8192, 1)] == [65536, 65536, 8192, 1024]


def test_options_that_are_refused_are_left_out(monkeypatch):
    monkeypatch.setitem(blocks._CPU_OPTIONS, "xla_no_such_option", True)
    model = equations({"N": "-1.25*N"}, {"N": 1})
    found = je.simulate(model, [0, 2])["trajectory"].values[-1, 0]
    assert found == pytest.approx(np.exp(-2.5), rel=1e-8)


@pytest.mark.engine
def test_the_loop_of_a_cpu_is_compiled_into_one_function(monkeypatch, tmp_path):
    """XLA may decline in silence. Then each of a hundred operations has an object file."""
    signatures, compile_here = [], blocks._compile
    monkeypatch.setattr(blocks, "_compile", lambda x: signatures.append(x) or compile_here(x))
    je.simulate(equations({"N": "-1.25*N"}, {"N": 1}), [0, 1, 2])
    step = next(x for x in signatures if x.kernel.function is kernels.step)
    blocks.compile_for(step, step.layout.device, xla_dump_to=str(tmp_path))
    assert len(list(tmp_path.glob("*.o"))) == 1


def test_a_driver_that_refuses_only_when_the_code_runs(monkeypatch):
    """The CPU plays a card, on which any kernel with hints fails."""
    signatures, compile_here, tried = [], blocks._compile, []
    monkeypatch.setattr(blocks, "_compile", lambda x: signatures.append(x) or compile_here(x))
    je.simulate(GROUP, [0, 1])
    start, card = signatures[0], types.SimpleNamespace(platform="gpu")
    cpu, arguments = start.layout.device, blocks._Signature.arguments

    def refuse(compiled, _):
        tried.append(compiled)
        raise jax.errors.JaxRuntimeError("CUDA graphs with loops need a newer driver")

    monkeypatch.setattr(blocks._Signature, "arguments", lambda own, _: arguments(own, cpu))
    monkeypatch.setattr(blocks, "try_out", refuse)
    layout = devices.Layout(card, False, start.layout.lanes, start.layout.blocks)
    compiled, _ = blocks.compile_for(start._replace(layout=layout), card)
    assert len(tried) == 2 and all(compiled is not x for x in tried)


def test_few_members_stay_on_the_cpu_unless_asked(monkeypatch):
    cpu, cards = jax.devices("cpu")[:1], ["card 0", "card 1"]
    with monkeypatch.context() as patch:
        patch.setattr(jax, "local_devices", lambda backend=None: cpu if backend == "cpu" else cards)
        assert devices.choose_devices(None, 100) == tuple(cpu)
        assert devices.choose_devices(None, 10**5) == devices.choose_devices("gpu", 1) == (*cards,)


def test_each_worker_on_a_machine_has_a_seat_of_its_own(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert [seat_of(f"{tmp_path} {name}") for name in "abac"] == [0, 1, 0, 2]


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")
def test_a_gpu_that_is_not_there(capsys):
    assert run("scan", "group-defence", "--device", "gpu") == 2
    assert "no GPU" in capsys.readouterr().err


@pytest.mark.slow
def test_blocks_and_the_chunks_of_a_store_reach_all_devices(tmp_path, environment):
    code = """
        import os, jax, numpy as np, jaxeco as je
        from jaxeco.ensemble import engine
        calls, call_blocks = [], engine.call_blocks
        engine.call_blocks = lambda *a: calls.append((a[1], a[3])) or call_blocks(*a)
        starts = {"S": np.linspace(0, 1, 40), "P": np.linspace(0, 1, 50)}
        je.save(je.basins(je.load_model("group-defence"), vary=starts), "found.nc")
        assert {x.device for x, _ in calls} == set(jax.devices()) and len(jax.devices()) == 3

        os.environ["JAXECO_LAYOUT"], calls[:] = "wide", []
        model = je.Model(lambda t, y, p: -p.r * y, states={"N": 1}, params={"r": 1})
        r = np.arange(6144)
        found = je.simulate(model, [0, 1], vary={"r": r / 1e3}, block_size=256, store="a.zarr")
        np.testing.assert_allclose(found["trajectory"][:, 1, 0], np.exp(-r / 1e3), 1e-7)
        assert {x.device for x, _ in calls} == set(jax.devices())
        assert all(size == x.capacity == 1024 for x, size in calls), calls
    """
    script(tmp_path, environment | {"JAX_NUM_CPU_DEVICES": "3"}, code)
    same(je.load(tmp_path / "found.nc"), JOBS["basins"]())


@pytest.mark.slow
def test_a_login_node_needs_no_gpu_and_each_worker_takes_its_own(tmp_path, environment):
    """On the workers, two CPU devices answer to the name of GPU."""
    code = """
        import jax, numpy as np, jaxeco as je
        from distributed import Client, LocalCluster
        from jaxeco.ensemble import engine

        def give_cards():
            local, call_blocks, engine.used = jax.local_devices, engine.call_blocks, set()
            jax.local_devices = lambda backend=None: local(backend="cpu")
            engine.call_blocks = lambda *a: engine.used.add(a[1].device.id) or call_blocks(*a)

        if __name__ == "__main__":
            model = je.Model.from_equations({"N": "-r*N"}, states={"N": 1}, params={"r": 1})
            options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
            with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
                client.run(give_cards)
                r, where = np.linspace(0, 2, 2000), {"client": client, "device": "gpu"}
                found = je.simulate(model, [0, 1], vary={"r": r}, chunk_size=100, **where)
                np.testing.assert_allclose(found["trajectory"][:, 1, 0], np.exp(-r), 1e-7)
                used = client.run(lambda: sorted(engine.used))
                assert sorted(used.values()) == [[0], [1]], used
    """
    script(tmp_path, environment | {"JAX_NUM_CPU_DEVICES": "2", "TMPDIR": str(tmp_path)}, code)
