"""A store never holds another job's data, whatever its writers and its disk do."""

import errno
import fcntl
import os
import resource
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxeco as je
from jaxeco.ensemble.backend.memory import free_memory
from jaxeco.io import lock
from jaxeco.io.store import Claim
from tests.ensemble.test_stores import contents, same, script
from tests.helpers import equations

DECAY = equations({"N": "-e*E*N*con*Time"}, {"N": 1}, {"e": 1, "E": 1, "con": 1, "Time": 1})
RATES = np.linspace(0.1, 1, 6)


def decay(scale=1.0, **options):
    return je.simulate(DECAY.replace(E=scale), [0, 1], vary={"e": RATES}, chunk_size=2, **options)


def tree(folder):
    return contents(folder), set(folder.rglob("*"))


@pytest.fixture
def no_waiting(monkeypatch):
    monkeypatch.setattr(lock, "RETRY_SECONDS", (0, 0))


@pytest.fixture
def no_locks(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)


@pytest.mark.parametrize("later", [{"scale": 2.0, "overwrite": True}, {}], ids=["other", "same"])
def test_a_stale_writer_changes_nothing(later, tmp_path, monkeypatch):
    """What an interrupted run was about to do is done during the next run, and after it."""
    path, stale, stage = tmp_path / "job.zarr", [], Claim.stage_tile

    def interrupted(*arguments):
        stale.extend([arguments, stage(*arguments)])
        raise KeyboardInterrupt

    def haunt():
        before, (arguments, parcel) = tree(tmp_path), stale
        for action in (lambda: stage(*arguments), lambda: arguments[0].writer.commit(parcel)):
            with pytest.raises(ValueError, match="taken over"):
                action()
        assert tree(tmp_path) == before

    monkeypatch.setattr(Claim, "stage_tile", interrupted)
    with pytest.raises(KeyboardInterrupt):
        decay(store=path)
    haunt()
    monkeypatch.setattr(Claim, "stage_tile", lambda *a: haunt() or stage(*a))
    decay(store=path, **later)
    haunt()
    same(je.load(path), decay(later.get("scale", 1.0)))


def test_without_locks_a_run_says_so_first_and_gives_way_to_a_later_one(
    tmp_path, monkeypatch, no_locks
):
    path, stage = tmp_path / "job.zarr", Claim.stage_tile
    with pytest.raises(je.JaxecoWarning, match="no locks"):
        decay(store=path)
    assert not [*tmp_path.iterdir()]

    def overtaken(*arguments):
        monkeypatch.setattr(Claim, "stage_tile", stage)
        parcel = stage(*arguments)
        decay(2.0, store=path, overwrite=True)
        return parcel

    monkeypatch.setattr(Claim, "stage_tile", overtaken)
    with pytest.warns(je.JaxecoWarning), pytest.raises(ValueError, match="taken over"):
        decay(store=path)
    same(je.load(path), decay(2.0))


@pytest.mark.parametrize(("owner", "name"), [(os, "fsync"), (Path, "replace"), (Path, "mkdir")])
@pytest.mark.slow
def test_a_passing_write_error_is_survived(owner, name, tmp_path, monkeypatch, no_waiting):
    expected, calls, original = decay(), [], getattr(owner, name)
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, lambda *a, **k: calls.append(a) or original(*a, **k))
        decay(store=tmp_path / "counted.zarr")
    for bad in {*range(0, len(calls), 1 + len(calls) // 8), len(calls) - 1}:
        count = iter(range(10**6))

        def flaky(*arguments, bad=bad, count=count, **options):
            if next(count) == bad:
                raise OSError(errno.EIO, "Input/output error")
            return original(*arguments, **options)

        with monkeypatch.context() as patch:
            patch.setattr(owner, name, flaky)
            same(decay(store=tmp_path / f"{bad}.zarr"), expected)


def test_names_that_a_disk_would_confuse_are_kept_apart(tmp_path):
    grid = {"vary": {"e": [1, 2], "E": [3, 4, 5], "Time": [1]}, "samples": {"con": [0.1, 0.2]}}
    expected = je.simulate(DECAY, [0, 1], **grid)
    same(je.simulate(DECAY, [0, 1], store=tmp_path / "streamed.zarr", **grid), expected)
    je.save(expected, tmp_path / "saved.zarr")
    xr.testing.assert_identical(found := je.load(tmp_path / "saved.zarr"), expected)
    assert found["trajectory"].sel(e=2, E=3, time=1)[0, 0].item() == pytest.approx(np.exp(-0.6))
    # A name that only the finished store has.
    logistic = equations({"N": "N*(Period - N)"}, {"N": 1}, {"Period": 1})
    grid = {"vary": {"Period": [1, 2], "N": [0.5, 3]}}
    same(je.basins(logistic, store=tmp_path / "map.zarr", **grid), je.basins(logistic, **grid))
    for store in tmp_path.iterdir():
        names = [path.name.lower() for path in store.iterdir()]
        assert len(set(names)) == len(names) and "con" not in names


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/slurm/job_7/step_0\n",
            "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max\n",
            "sys/fs/cgroup/slurm/job_7/memory.max": "5000\n",
            "sys/fs/cgroup/slurm/job_7/memory.stat": "anon 2000\nfile 2500\n",
        },
        {
            "proc/self/cgroup": "5:cpu:/\n4:memory:/slurm/job_7/step_0\n",
            "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": "5000\n",
            "sys/fs/cgroup/memory/slurm/job_7/memory.stat": "rss 0\ntotal_rss 2000\n",
        },
        {"sys/fs/cgroup/memory.max": "3000\n"},
    ],
    ids=["version 2", "version 1", "container"],
)
def test_the_memory_check_sees_a_control_group(files, tmp_path):
    lock.write_files(tmp_path, {name: text.encode() for name, text in files.items()})
    assert free_memory(tmp_path) == 3000


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_the_memory_check_sees_an_allocation_and_ulimit(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ValueError, match=r"1\.0 GB.*store="):
        patch.setenv("SLURM_MEM_PER_CPU", "250")
        patch.setenv("SLURM_CPUS_ON_NODE", "4")
        je.simulate(DECAY, np.arange(125), vary={"e": np.linspace(0, 1, 10**6)})
    monkeypatch.setattr(resource, "getrlimit", lambda _: (10**9, 10**9))
    assert free_memory() < 10**9


@pytest.mark.slow
def test_a_cluster_with_a_stale_task_a_flaky_disk_and_32_bit_workers(tmp_path, environment):
    (tmp_path / "coarse.py").write_text(
        "import jax.numpy as jnp\nRATE = jnp.array(0.1)\ndef decay(t, y, p): return -RATE * y\n"
    )
    code = """
        import errno, os, signal, threading, time
        from pathlib import Path
        import numpy as np, pytest
        from distributed import Client, LocalCluster
        import jaxeco as je
        import coarse

        model = je.Model.from_equations({"N": "-k*N"}, states={"N": 1}, params={"k": 1.0})
        starts = {"N": np.linspace(1, 2, 4)}

        def run(k, **options):
            return je.simulate(model.replace(k=k), [0, 1], vary=starts, chunk_size=1, **options)

        def wait_for(name):
            while not Path(name).exists():
                time.sleep(0.01)

        def hold_one_task():
            from jaxeco.io.store import Claim
            stage = Claim.stage_tile

            def held(*arguments):
                if arguments[1] != 1 or Path("held").exists():
                    return stage(*arguments)
                Path("held").touch()
                wait_for("go")
                try:
                    return stage(*arguments)
                finally:
                    Path("gone").touch()

            Claim.stage_tile = held

        def fail_for_a_while():
            from jaxeco.io import lock
            lock.RETRY_SECONDS, fsync, left = (0,), os.fsync, iter(range(3))

            def flaky(descriptor):
                if next(left, None) is not None:
                    raise OSError(errno.EIO, "Input/output error")
                fsync(descriptor)

            os.fsync = flaky

        def interrupt():
            wait_for("held")
            os.kill(os.getpid(), signal.SIGINT)

        if __name__ == "__main__":
            signal.signal(signal.SIGINT, signal.default_int_handler)
            options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
            options["env"] = {"JAX_ENABLE_X64": "0"}
            os.environ["JAX_ENABLE_X64"] = "0"  # for the workers; this process has its mode
            with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
                client.run(hold_one_task)
                threading.Thread(target=interrupt, daemon=True).start()
                with pytest.raises(KeyboardInterrupt):
                    run(5.0, client=client, store="job.zarr")
                expected = run(1.0, store="job.zarr", overwrite=True)
                Path("go").touch()
                wait_for("gone")
                assert je.load("job.zarr").identical(expected)

                client.run(fail_for_a_while)
                assert run(1.0, client=client, store="flaky.zarr").identical(expected)
                assert run(1.0, client=client).identical(expected)
                client.run(lambda: __import__("coarse") and None)
                with pytest.raises(ValueError, match="worker would give.*other rates"):
                    je.simulate(je.Model(coarse.decay, states={"N": 1}), [0, 1], client=client)
    """
    script(tmp_path, environment, code)
