import contextlib
import json
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxeco as je
from jaxeco.cli import main
from jaxeco.io.csv import flag_names
from jaxeco.system import system_of

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests/data"


def equations(rates, states, params=None, **options):
    return je.Model.from_equations(rates, states=states, params=params, **options)


def cases(*rows, names):
    """`samples=` from rows of values."""
    return dict(zip(names.split(), np.array(rows, float).T, strict=True))


def settings(result):
    return json.loads(result.attrs["settings"])


def named(variable):
    """A flag variable's values as text."""
    return [flag_names(variable)[code] for code in variable.values.ravel()]


def scipy_solution(rates, y0, ts, method="DOP853", atol=1e-30):
    return solve_ivp(rates, (ts[0], ts[-1]), y0, method, ts, rtol=1e-12, atol=atol).y.T


def rates_of(model, y, t=0.0):
    """The model's function, called as it was written."""
    parts = system_of(model).rates(t, jax.numpy.asarray(y, float), *model.params.values())
    return np.hstack(parts)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program that is lowered."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code


def script(tmp_path, environment, code):
    (tmp_path / "job.py").write_text(textwrap.dedent(code))
    subprocess.run(
        [sys.executable, "job.py"], cwd=tmp_path, env=environment, check=True, timeout=400
    )


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]
