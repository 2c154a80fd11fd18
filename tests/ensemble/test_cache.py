"""The compilation cache only ever affects speed, and XLA takes the tuned kernels in silence."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxeco as je
from jaxeco.ensemble import kernels
from jaxeco.ensemble.backend import blocks, cache
from jaxeco.ensemble.backend.rolled import Rolled
from jaxeco.ensemble.engine import RunOptions
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.members import Members
from jaxeco.evolution.factory import open_flow
from tests.helpers import compilations


def jacobian(function, size=1):
    model = je.Model(function, states={f"N{i}": 2 for i in range(size)}, conserved=[])  # one kernel
    with open_flow("test", Grid(model, None, None), RunOptions(progress=False)) as flow:
        return flow.linearise(np.ones((1, size)), ())[1][0]


def slope(rate):
    return jacobian(lambda t, y, p: rate * (1 - y)).item()


def is_cached(rate):
    with compilations() as seen:
        assert slope(rate) == -rate
    return not seen


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXECO_CACHE", str(tmp_path))
    return tmp_path


@pytest.mark.engine
def test_cached_kernels_need_no_tracing_and_never_serve_another_model(folder):
    assert slope(2.0) == -2
    (file,) = folder.iterdir()
    assert is_cached(2.0) and not is_cached(2.0 + 1e-12)
    (other,) = set(folder.iterdir()) - {file}
    whole = file.read_bytes()
    for damaged in (whole[:-9], b"", whole[:999] + b"\xff" * 9 + whole[1008:], other.read_bytes()):
        file.write_bytes(damaged)
        assert not is_cached(2.0) and is_cached(2.0)


def test_a_kernel_from_another_processor_or_jax_is_a_miss(folder, monkeypatch):
    slope(3.0)
    assert jax.__version__ in cache._machine()
    monkeypatch.setattr(cache, "_machine", lambda: "another")
    assert not is_cached(3.0)


def test_the_least_recently_used_kernels_go_and_nothing_else(folder, monkeypatch):
    (folder / "kernel_notes.txt").write_text("mine")
    slope(4.0)
    size = sum(file.stat().st_size for file in folder.iterdir())
    monkeypatch.setattr(cache, "KERNEL_BYTES", 2.5 * size)
    for rate in (5.0, 4.0, 6.0):
        slope(rate)
    assert len([*folder.iterdir()]) == 3 and (folder / "kernel_notes.txt").exists()
    assert is_cached(4.0) and is_cached(6.0) and not is_cached(5.0)


def test_a_kernel_that_calls_lapack_is_not_cached(folder):
    """Loaded in a process that had lowered no such call, it would crash."""
    assert np.isfinite(jacobian(lambda t, y, p: lax.linalg.cholesky(jnp.diag(y))[0], 2)).all()
    assert not [*folder.iterdir()]


@pytest.mark.engine
def test_long_sums_are_compiled_whole_and_in_silence(folder, capfd):
    found = jacobian(lambda t, y, p: y * (np.eye(12) * y).sum(1), 12)
    np.testing.assert_array_equal(found, 2 * np.eye(12))
    (file,) = folder.iterdir()
    assert next(iter(blocks._ONE_CALL)).encode() in file.read_bytes()
    assert not capfd.readouterr().err


@pytest.mark.engine
def test_a_stepping_kernel_is_rolled_and_is_kept_beside_jaxs_cache(tmp_path, monkeypatch):
    def transient():
        model = je.Model(lambda t, y, p: 0.37 * y * (1 - y), states={"N": 2}, conserved=[])
        with open_flow("test", Grid(model, None, None), RunOptions(progress=False)) as flow:
            flow.advance(members := Members.starting(0.0, np.full((1, 1), 2.0), ()), 100, 100)
        return members.state.y.item()

    monkeypatch.delenv("JAXECO_CACHE", raising=False)
    monkeypatch.setitem(settings := jax.config.values, "jax_compilation_cache_dir", str(tmp_path))
    monkeypatch.setattr(type(jax.config), "values", settings)
    seen, compile_here = [], blocks._compile
    monkeypatch.setattr(blocks, "_compile", lambda x: seen.append(compile_here(x)) or seen[-1])
    assert transient() == pytest.approx(1)
    with compilations() as again:
        assert transient() == pytest.approx(1)
    assert [type(code) for code, _ in seen] == [Rolled] * 2 and not again
    assert len([*tmp_path.glob("jaxeco/kernel_*")]) == 1


@pytest.mark.engine
def test_a_kernel_that_holds_a_tableau_is_rolled_too(monkeypatch):
    seen, compile_here = {}, blocks._compile
    monkeypatch.setattr(blocks, "_compile", lambda x: seen.setdefault(x, compile_here(x)))
    model = je.Model(lambda t, y, p: -0.41 * p.d * y, states={"N": 2}, params={"d": 1})
    found = je.sensitivity(model, [0, 1], wrt=["d"], progress=False)
    assert found.sensitivity.values[-1].item() == pytest.approx(-0.82 * np.exp(-0.41))
    stepping = [code for x, (code, _) in seen.items() if x.kernel.function is kernels.step]
    assert {type(code) for code in stepping} == {Rolled}


@pytest.mark.slow
def test_the_command_mends_and_trims_its_cache(tmp_path):
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    line = "jaxeco bifurcations spruce-budworm --vary r=0.2:0.7"

    def run():
        words = [sys.executable, "-m", *line.split()]
        done = subprocess.run(words, env=environment, capture_output=True, text=True, check=True)
        return done.stdout, done.stderr

    first = run()
    entries = [*tmp_path.glob("jaxeco/kernel_*"), *tmp_path.glob("jaxeco/programs_*/*-cache")]
    assert len({entry.parent for entry in entries}) == 2 and not first[1]
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:200] + b"damaged" + entry.read_bytes()[207:])
    (old := tmp_path / "jaxeco/jit_old-cache").touch()
    os.truncate(old, 2 * cache.PROGRAM_BYTES)
    assert run() == first and not old.exists()
    assert not [entry for entry in entries if entry.exists() and b"damaged" in entry.read_bytes()]
