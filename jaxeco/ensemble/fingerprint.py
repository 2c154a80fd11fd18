"""What makes two jobs the same job, so that one may finish the other's store."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxeco._sequences import weyl_sequence
from jaxeco.ensemble.grid import Grid, scattered
from jaxeco.ensemble.results import model_record, recorded
from jaxeco.ensemble.tiles import Question
from jaxeco.integrate.field import Configuration, VectorField
from jaxeco.system.tracing.digest import digest

_WORDS = {
    "question": "for another question",
    "model": "from another model, or other values",
    "grid": "over another grid, or other times or names",
    "settings": "with other settings",
}


_FOUND = {"conserved", "counters"}  # from the model, not given by the caller


def _digest(array: np.ndarray | list[str]) -> str:
    if isinstance(array, list):
        return json.dumps(array)
    return hashlib.sha256(repr(array.shape).encode() + array.astype("<f8").tobytes()).hexdigest()


def _behaviour(grid: Grid) -> dict[str, Any]:
    """A function's source does not show its globals, nor the functions that it calls.

    Its trace does, but changes with JAX's version. Its values at some points do not.
    """
    model, count = grid.model, 48
    parts, size = [*grid.system.functions, *grid.system.diffusions], len(model.state_names)
    y, varied = grid.members(np.resize(scattered(count, grid.size), count))
    spread = weyl_sequence(count * (size + 1)).reshape(-1, count)
    y = np.where(y, abs(y), 1) * 10 ** (3 * spread[1:] - 2)
    fields = [
        VectorField.of_block(Configuration(x, grid.varied), grid.params, varied) for x in parts
    ]
    probe = jax.jit(lambda *at: [field.plain(*at) for field in fields])
    return {
        "probe": np.nan_to_num(np.vstack(probe(10 ** (4 * spread[0] - 1), y))).ravel().tolist(),
        "jax": jax.__version__,
        "program": [digest(part.trace(np.float64).written).text for part in parts],
    }


def fingerprint(name: str, question: Question) -> dict[str, Any]:
    """A job as JSON data. The hardware, and the names of files and functions, play no part."""
    model = question.grid.model
    record = json.loads(model_record(model))
    for output, law in model.outputs.items():
        record["outputs"][output] = None if callable(law) else law
    if model.noise:
        record["noise"] = jax.tree.map(lambda law: None if callable(law) else law, model.noise)
    with jax.enable_x64(True):
        behaviour = _behaviour(question.grid)
    job = {
        "question": name,
        "model": {k: v for k, v in record.items() if k not in ("name", "function", "pulses")}
        | {
            "pulses": [
                {k: None if callable(getattr(pulse, k)) else v for k, v in entries.items()}
                for pulse, entries in zip(model.pulses, record.get("pulses", []), strict=True)
            ]
        },
        "grid": [
            [k, _digest(v[1] if isinstance(v, tuple) else v)] for k, v in question.coords.items()
        ],
        "settings": {k: v for k, v in question.settings.items() if k not in ("device", *_FOUND)},
        "found": sorted(question.settings.keys() & _FOUND),
    }
    return json.loads(json.dumps(job | behaviour))


def _all_text(model: Mapping[str, Any]) -> bool:
    tables = [*model["pulses"], model.get("outputs", {})]
    laws = jax.tree.leaves(model.get("noise", {}), lambda x: x is None)
    return "equations" in model and not any(None in x for x in [laws, *map(dict.values, tables)])


def outdated(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> bool:
    """Whether the same job's chunks were computed without knowing its totals or its counters."""
    return ours["found"] != theirs.get("found", [])


def mismatch(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> str | None:
    """How the job that made a store differs from ours, if it does."""
    # An earlier release listed every array.
    params = {
        k: recorded(x) if type(x) is list else x for k, x in theirs["model"]["params"].items()
    }
    theirs = {**theirs, "model": {**theirs["model"], "params": params}}
    for key, words in _WORDS.items():
        if ours[key] != theirs[key]:
            if isinstance(ours[key], dict):
                names = {**ours[key], **theirs[key]}
                words += (
                    f" ({', '.join(k for k in names if ours[key].get(k) != theirs[key].get(k))})"
                )
            return words
    traced = ours["jax"] == theirs["jax"] and not _all_text(ours["model"])
    retraced = traced and ours["program"] != theirs["program"]
    if retraced or not np.allclose(ours["probe"], theirs["probe"], rtol=1e-9, atol=1e-14):
        return "from a model whose function gives other rates" + " or outputs" * (
            "outputs" in ours["model"]
        )
    return None
