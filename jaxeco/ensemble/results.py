"""What every result carries: its provenance, its flags, and a warning about failed members."""

import dataclasses
import functools
import hashlib
import importlib.metadata
import inspect
import json
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._messages import JaxecoWarning
from jaxeco._version import __version__
from jaxeco.criteria import CRITERIA
from jaxeco.integrate.status import ADVICE, Status
from jaxeco.io.long_names import annotated
from jaxeco.io.results import FORMAT
from jaxeco.system import Model, arrays, system_of
from jaxeco.system.numbers import start_of
from jaxeco.system.text.equations import Equations

_LISTED = 256  # entries of an array that a result's attributes may hold
_CRITERIA = json.dumps(dataclasses.asdict(CRITERIA))


@functools.cache
def _versions() -> str:
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "diffrax", "numpy")}
    return json.dumps({"jaxeco": __version__, **libraries, "xarray": xr.__version__})


@functools.lru_cache(maxsize=64)
def _definition(system: Any) -> dict[str, Any]:
    function = system.function
    timing = json.loads(json.dumps(system.record(), default=_source))
    if isinstance(function, Equations):
        text = {"equations": dict(function.rates), "definitions": dict(function.definitions)}
        return text | timing
    return {"function": _source(function)} | timing


def _source(function: Any) -> str:
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):
        return getattr(function, "__qualname__", type(function).__name__)


def recorded(value: Any) -> Any:
    """A parameter as JSON data. Of a large array, which is a variable of the result, a digest."""
    if (value := np.asarray(value)).size <= _LISTED:
        return value.tolist()
    digest = hashlib.sha256(value.astype("<f8").tobytes()).hexdigest()
    return {"shape": list(value.shape), "sha256": digest}


@functools.lru_cache(maxsize=64)
def _state_index(names: tuple[str, ...]) -> xr.Index:
    return xr.Coordinates({"state": list(names)}).xindexes["state"]


def with_states(coords: Mapping[str, Any], model: Model) -> xr.Coordinates:
    """`coords`, and `state`. Its index is copied, since making one is a tenth of a small call."""
    own, index = xr.Coordinates(coords), _state_index(tuple(model.state_names)).copy()
    variables = {**own.variables, **index.create_variables()}
    return xr.Coordinates(variables, {**own.xindexes, "state": index})


def with_arrays(result: xr.Dataset, model: Model, others: Iterable[str] = ()) -> xr.Dataset:
    """`result`, with each array of parameters that it has no samples of as a coordinate. One whose
    name is taken, there or among `others`, is `param_<name>`."""
    taken, coords = {*result.variables, *result.dims, *others}, {}
    for name, value in model.params.items():
        axes = arrays.axes(name, np.ndim(value))
        if axes and axes[0] not in taken:
            coords["param_" * (name in taken) + name] = axes, np.array(value)
    return result.assign_coords(coords) if coords else result


def model_record(model: Model) -> str:
    """A model's values and definition, as JSON."""
    return json.dumps(
        {
            "name": model.name,
            "states": dict(zip(model.state_names, start_of(model).tolist(), strict=True)),
            "params": {k: recorded(v) for k, v in model.params.items()},
            "signed": model.signed,
            **_definition(system_of(model)),
            **({"start_formulas": dict(model.start_formulas)} if model.start_formulas else {}),
        }
    )


def count_statuses(status: np.ndarray) -> np.ndarray:
    """How many members have each status."""
    return np.bincount(status.ravel(), minlength=len(Status))


def status_advice(counts: np.ndarray) -> str:
    """What to do about failed members, given how many have each status."""
    return " ".join(
        f"{counts[code]:,} of {counts.sum():,} {text} (status {code.label})."
        for code, text in ADVICE.items()
        if counts[code]
    )


def provenance(
    question: str, model: Model, settings: Mapping[str, Any], notes: Iterable[str] = ()
) -> dict[str, Any]:
    """A result's attributes. `notes` become its advice."""
    attrs = {
        "jaxeco_format": FORMAT,
        "question": question,
        "model_name": model.name,
        "model": model_record(model),
        "settings": json.dumps(settings),
        "criteria": _CRITERIA,
        "versions": _versions(),
    }
    attrs |= {
        name: "; ".join(settings[name]) for name in ("conserved", "counters") if name in settings
    }
    if model._about.meanings:
        attrs["meanings"] = json.dumps(dict(model._about.meanings))
    return attrs | ({"advice": advice} if (advice := " ".join(notes).strip()) else {})


def with_long_names(result: xr.Dataset, model: Model) -> xr.Dataset:
    """`result`, with a description of each variable."""
    meanings = dict(model._about.meanings)
    own, shapes = {}, system_of(model).shapes
    for label in map(str, result.variables):
        name = arrays.split(label)[0]
        if name in shapes and label in result.coords:
            text = meanings.get(label) or meanings.get(name, name) + label.removeprefix(name)
            own[label] = "initial " * (name not in model.param_names) + text
    return annotated(result, own)


def advise(result: xr.Dataset, depth: int) -> xr.Dataset:
    """`result`, with a warning `depth` calls up if it holds advice."""
    if "advice" in result.attrs:
        warnings.warn(result.attrs["advice"], JaxecoWarning, stacklevel=depth)
    return result


def make_result(
    question: str,
    model: Model,
    settings: Mapping[str, Any],
    variables: Mapping[str, Any],
    coords: Mapping[str, Any],
    notes: Iterable[str] = (),
) -> xr.Dataset:
    """A result with its provenance. `notes` and any failed `status` become its advice."""
    result = xr.Dataset(variables, {**coords, "state": list(model.state_names)})
    if "status" in result:
        result["status"].attrs.update(Status.attributes())
        notes = [status_advice(count_statuses(result["status"].values)), *notes]
    result.attrs = provenance(question, model, settings, notes)
    return advise(with_long_names(with_arrays(result, model), model), 4)
