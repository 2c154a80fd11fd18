"""The command line."""

import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxeco as je
from jaxeco import catalogue
from tests.helpers import ROOT, run


def test_the_main_job_from_a_shell(tmp_path, shared_compilation_cache):
    line = re.search(r"^jaxeco basins .*", (ROOT / "README.md").read_text(), re.M)[0]
    environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(shared_compilation_cache)}
    output = subprocess.check_output(
        [sys.executable, "-m", *line.split()], cwd=tmp_path, env=environment, text=True
    )
    assert re.search(r"S and P coexist +equilibrium +yes +95\.65%.* 0\.161685 +0\.609736", output)
    assert je.load(tmp_path / "basins.nc")["basin"].shape == (512, 512)
    assert plt.imread(tmp_path / "basins.png").shape[0] > 1000


def test_other_verbs(tmp_path, capsys):
    assert (
        run(
            "simulate",
            "group-defence",
            "--set",
            "S=0.01",
            "--set",
            "P=3",
            "--t-end",
            9,
            "--out",
            tmp_path / "r.nc",
        )
        == 0
    )
    assert "t = 5.11092" in capsys.readouterr().out
    assert run("plot", tmp_path / "r.nc", "--log") == 0
    assert (tmp_path / "r.png").exists()
    assert run("scan", "group-defence", "--vary", "theta=0.01:1:3:log") == 0
    assert re.search(r"S and P coexist +66\.67% +2 +- +0\.01 to 0\.1\n", capsys.readouterr().out)
    assert run("models") == 0
    output = capsys.readouterr().out
    assert all(name in output for name in catalogue.names())
    assert all(part in output for part in ("Ghosh", "beta*S^gamma*P", "prey growth rate"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("basins group-defense", "Did you mean 'group-defence'"),
        ("basins missing.toml", "no model file"),
        ("basins competition --vary N1=0:1", "LO:HI:COUNT"),
        ("basins competition --vary N1=1:0:5", "LO must be below HI"),
        ("basins competition --vary N1=0:1:5:log", "above zero"),
        ("basins competition --vary N1=0:1:2.5", "whole number"),
        ("scan competition --set r1=fast", "not a finite number"),
        ("scan competition --set N1=fast", "Unknown name 'fast'"),
        ("scan competition --output r.nc", "--out saves"),
        ("scan competition --cutoff 1 --cutoff 2", "one size for all"),
        ("scan competition --set r1=1 --vary r1=1,2", "both set and varied"),
        ("scan competition --out nowhere/r.nc", "does not exist"),
        ("scan competition --plot r.gif", "format"),
        ("scan competition --out taken.nc", "--overwrite"),
        ("simulate competition --t-end -1", "--t-end"),
        ("simulate competition --fast", "--fast"),
        ("plot taken.nc", "damaged"),
    ],
)
def test_bad_input_exits_2_with_one_message(line, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("taken.nc").write_text("mine")
    assert run(*line.split()) == 2
    captured = capsys.readouterr()
    assert message in captured.err
    assert "Traceback" not in captured.err
    assert (captured.out, Path("taken.nc").read_text()) == ("", "mine")


def test_the_command_plays_no_tricks_on_its_process(tmp_path):
    code = """
import gc, os, sys, types, jax
before = list(sys.meta_path), gc.get_threshold(), dict(os.environ)
import jaxeco.cli
sys.argv = ["jaxeco", "basins", "--help"]
try:
    jaxeco.cli.main()
finally:
    assert before == (sys.meta_path, gc.get_threshold(), os.environ)
    assert type(jaxeco) is types.ModuleType and None not in sys.modules.values()
    assert "xarray" not in sys.modules and jax.numpy.ones(1).dtype == "float64"
"""
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert "--vary" in output
