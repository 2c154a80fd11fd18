import numpy as np
import pytest

from jaxeco import doctor
from tests.helpers import run


@pytest.mark.slow
def test_the_cpu_gives_the_known_answers(capsys):
    assert run("doctor", "--device", "cpu") == 0
    out = capsys.readouterr().out
    assert out.count(" right ") == len(doctor._JOBS) and "jaxlib" in out and "cpu 0" in out


@pytest.mark.parametrize(
    ("job", "words"),
    [(lambda: (9, 1e-3), "WRONG"), (lambda: (9, np.nan), "WRONG"), (lambda: 1 / 0, "by zero")],
)
def test_a_wrong_answer_or_a_failure_is_reported(job, words, monkeypatch, capsys):
    monkeypatch.setattr(doctor, "_JOBS", {"good": (lambda: (9, 0), 0), "bad": (job, 1e-6)})
    assert run("doctor") == 1
    out = capsys.readouterr().out
    assert words in out and " right " in out and "Do not trust cpu 0" in out
