"""What a model is apart from its values: the key under which compiled code is kept."""

import dataclasses
import functools
import inspect
import os
import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._messages import as_declared, concerning, listed, unknown
from jaxeco.system import arrays
from jaxeco.system.conserved import Conserved
from jaxeco.system.noise import Noise
from jaxeco.system.outputs import Outputs, one_number
from jaxeco.system.reactions import MeanField
from jaxeco.system.schedule import Schedule
from jaxeco.system.tracing.program import Program
from jaxeco.system.tracing.vectorise import vectorised
from jaxeco.system.triggers import Triggers


class _UnknownParameter(ValueError, AttributeError):
    """A wrong input to callers, and a missing attribute to `getattr` and `hasattr`."""


class Parameters:
    """The `p` of a model function: `p.name`, or `p["name"]` for names such as `lambda`."""

    def __init__(self, values: dict[str, Any]) -> None:
        self.__dict__.update(values)

    def __getattr__(self, name: str) -> Any:
        if (declared := as_declared(name, vars(self))) != name:  # Python respells some letters
            return vars(self)[declared]
        raise _UnknownParameter(unknown("parameter", name, vars(self)))

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise TypeError(f"Read parameters by name, as p.name. They are: {listed(vars(self))}.")
        return getattr(self, name)


class Derived:
    """A model function that is made from a `System`. It takes the states as one vector."""


@dataclasses.dataclass(frozen=True)
class System:
    """A model's state space (names and signs), its law (the function), events, outputs and noise.

    Each entry of an array of states has a name, such as `N[3]`. A parameter with such a name takes
    the place of that entry in its array, so that it can be varied like any other number.
    """

    function: Callable[..., Any]
    state_names: tuple[str, ...]
    param_names: tuple[str, ...]
    param_shapes: tuple[tuple[int, ...], ...]
    signed: tuple[str, ...]
    schedule: Schedule = Schedule()  # noqa: RUF009  (a default on the class serves older pickles too)
    conserved: Conserved | None = None
    """None if the totals are left to be found."""
    angles: tuple[str, ...] = ()
    triggers: Triggers = Triggers()  # noqa: RUF009
    outputs: Outputs = Outputs()  # noqa: RUF009
    declared: tuple[tuple[str, arrays.Shape], ...] = ()
    """The states with their shapes, if any is an array."""
    discrete: bool = False
    """Whether it is a map. Its function then gives the next states, and its `rates` are the
    changes in one step, whose roots are the fixed points."""
    noise: Noise = Noise()  # noqa: RUF009

    def __hash__(self) -> int:
        return hash((self.state_names, self.param_names))  # the function need not be hashable

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.state_names)

    @property
    def quantities(self) -> list[str]:
        """The names of the states, and then of the outputs."""
        return [*self.state_names, *self.outputs.names]

    @property
    def populations(self) -> np.ndarray:
        """For each state, whether it is a population."""
        signed = set(self.signed)
        return np.array([name not in signed for name in self.state_names])

    @property
    def state_shapes(self) -> dict[str, arrays.Shape]:
        """By the names that the states were declared with."""
        return dict(self.declared) or dict.fromkeys(self.state_names, ())

    @property
    def shapes(self) -> dict[str, arrays.Shape]:
        """Of the states as declared, and of the parameters."""
        return self.state_shapes | dict(zip(self.param_names, self.param_shapes, strict=True))

    def selected(self, given: Any, where: str) -> list[str]:
        """The states that the argument `where` names. An array stands for all its entries."""
        return arrays.selected(given, self.state_shapes, "state", where)

    def by_state(self, given: Mapping[str, Any], where: str) -> dict[str, Any]:
        """The same, for an argument that gives each a value."""
        return arrays.by_label(given, self.state_shapes, "state", where)

    def named(self, values: Sequence[Any]) -> dict[str, Any]:
        """The parameters by name, as the model's functions see them."""
        return arrays.merged(dict(zip(self.param_names, values, strict=True)))

    def call(self, function: Any, t: Any, y: Any, values: Sequence[Any]) -> Any:
        """A function `(t, y, p)`, at the vector `y` and the `values` of the parameters."""
        if self.declared and not isinstance(function, Derived):
            y = arrays.unpacked(y, self.state_shapes)
        return function(t, y, Parameters(self.named(values)))

    @property
    def jumps(self) -> list["System"]:
        """Each pulse's jump, as a model whose "rates" are the new states. Timed ones are first."""
        return [self.with_law(jump) for jump in (*self.schedule.jumps, *self.triggers.jumps)]

    @property
    def successor(self) -> "System":
        """A map's law, as a model whose "rates" are the next states."""
        return self.with_law(_Successor(self))

    @property
    def law(self) -> "System":
        """As a model whose "rates" are what the function gives: rates, or the next states."""
        return self.successor if self.discrete else self

    @property
    def interpolates(self) -> bool:
        """Whether a step may pass over output times. Those may be all that keeps a brief forcing
        from being stepped over, and a map has nothing between its steps."""
        return not self.discrete and not self.trace(float).uses_time

    @property
    def conditions(self) -> list["System"]:
        """The `when` of each pulse that has one, as a model whose "rates" are all 1 if it holds."""
        return [self.with_law(_Condition(self.with_law(when))) for when in self.triggers.conditions]

    @property
    def parts(self) -> list["System"]:
        """All the functions that decide an orbit."""
        return [self, *self.jumps, *self.conditions]

    @property
    def observed(self) -> "System":
        """The outputs, as a model whose "rates" they are. They have no bearing on an orbit."""
        return _Observed(**vars(self.with_law(self.outputs)))

    @property
    def functions(self) -> list["System"]:
        """All the functions that decide a result: the `parts`, and any outputs."""
        return [*self.parts, self.observed] if self.outputs else self.parts

    @property
    def reactions(self) -> MeanField | None:
        """Those of a model whose law is their mean field."""
        return self.function if isinstance(self.function, MeanField) else None

    @property
    def propensities(self) -> "System":
        """The reactions, as a model whose "rates" are those of their events."""
        assert self.reactions
        return _Events(**vars(self.with_law(self.reactions)))

    @property
    def ceilings(self) -> "System":
        """Bounds on those rates, from t to a further parameter."""
        names, shapes = (*self.param_names, "__until"), (*self.param_shapes, ())
        law = dataclasses.replace(self.propensities, param_names=names, param_shapes=shapes)
        return _Ceilings(**vars(law))

    @property
    def diffusions(self) -> list["System"]:
        """Each layer of the noise, as a model whose "rates" are its coefficients."""
        return [self.with_law(layer) for layer in self.noise.layers]

    def check_outputs(self) -> None:
        """Refuse an output whose function cannot be traced."""
        for name, function in zip(self.outputs.names, self.outputs.functions, strict=True):
            with concerning("outputs", name):
                try:
                    _Observed(**vars(self.with_law(function))).trace(jnp.result_type(float))
                except (ValueError, TypeError) as error:
                    raise (TypeError if isinstance(error, TypeError) else ValueError)(
                        f"In the output {name}: {error}".replace("model function", "function")
                    ) from error

    def with_law(self, function: Callable[..., Any]) -> "System":
        """Another function of the same states and parameters, with no events and no totals."""
        names = (self.state_names, self.param_names, self.param_shapes, self.signed)
        return System(function, *names, angles=self.angles, declared=self.declared)

    @property
    def uses_time(self) -> bool:
        """Whether the rates, or the size or condition of any pulse, depend on t."""
        return any(part.trace(np.float64).uses_time for part in self.parts)

    def in_the_long_run(self) -> "System":
        """Without the events that do not recur, or that change nothing."""
        return dataclasses.replace(self, schedule=self.schedule.in_the_long_run(self.uses_time))

    @property
    def is_angle(self) -> np.ndarray:
        """For each state, whether it is the same after 2 pi."""
        return np.array([name in self.angles for name in self.state_names])

    def wrapped(self, x: Any) -> Any:
        """`x (state, ...)`, in NumPy or JAX, with angles between -pi and pi. The cut lies a little
        beyond pi, where there is often an equilibrium."""
        if not self.angles:
            return x
        xp, angle = (
            np if isinstance(x, np.ndarray) else jnp,
            self.is_angle.reshape(-1, *[1] * (x.ndim - 1)),
        )
        return xp.where(angle, x - 2 * np.pi * xp.floor(x / (2 * np.pi) + 0.4999), x)

    def with_frozen(self, names: tuple[str, ...]) -> "System":
        """With some states signed, and never changing."""
        mask = tuple(name in names for name in self.state_names)
        jumps = tuple(_Frozen(jump, mask, keeps=True) for jump in self.jumps)
        timed = len(self.schedule.jumps)
        cutoffs = tuple(x for x in self.triggers.cutoffs if x[0] not in names)
        return dataclasses.replace(
            self,
            function=_Frozen(self.law, mask, self.discrete),
            signed=tuple(k for k in self.state_names if k in (*self.signed, *names)),
            schedule=dataclasses.replace(self.schedule, jumps=jumps[:timed]),
            triggers=dataclasses.replace(self.triggers, jumps=jumps[timed:], cutoffs=cutoffs),
            conserved=None,
        )

    def record(self) -> dict[str, Any]:
        """The options that make this system, beyond its function and names, as plain data."""
        totals = {} if self.conserved is None else {"conserved": list(self.conserved.texts)}
        options: dict[str, Any] = {"discrete": self.discrete, "angles": list(self.angles)}
        options["cutoff"] = dict(self.triggers.cutoffs)
        options |= self.schedule.record()
        options["pulses"] = [x.record() for x in (*self.schedule.pulses, *self.triggers.pulses)]
        options["outputs"] = self.outputs.declared
        options |= self.noise.record() | {"reactions": self.reactions and self.reactions.declared}
        return totals | {name: value for name, value in options.items() if value}

    def at_or_before(self, times: Any) -> Any:
        """For each of `times`, the latest at which it has states."""
        return np.floor(times) if self.discrete else times

    def check_times(self, times: Any) -> None:
        """Refuse any at which it has no states."""
        times = np.ravel(times if self.discrete else ())
        for time in times[times != times.round()]:
            raise ValueError(
                f"A map has states only at whole times, and not at {time:.10g}. Count time in its "
                "steps, as in range(51)."
            )

    def is_population(self, name: str) -> bool:
        """Whether `name` is a state that cannot be negative."""
        return name in self.state_names and name not in self.signed

    def trace(self, dtype: Any) -> Program:
        """The function as a list of operations from `(t, y, *params)` to the rates."""
        return _trace(self, np.dtype(dtype), jax.dtypes.canonicalize_dtype(float))

    def rates(self, t: Any, y: Any, *values: Any) -> list[Any]:
        """The law. The result is one vector, or one scalar for each state."""
        if self.discrete:
            parts = self.successor.rates(t, y, *values)
            return [parts[0] - y] if parts[0].ndim else [x - y[i] for i, x in enumerate(parts)]
        parts = self.as_written(t, y, *values)
        if self.conserved is None or not self.conserved.texts:
            return parts
        return [self.conserved.held(jnp.hstack(parts), y, self.populations, self.named(values))]

    def as_written(self, t: Any, y: Any, *values: Any) -> list[Any]:
        """Call the user's function."""
        out = self.call(self.function, t, y, values)
        apart = isinstance(out, tuple | list)
        if out is None or isinstance(out, dict | str):
            raise TypeError(
                f"The model function returned {type(out).__name__}. Return a tuple or an array "
                f"with the rates of {listed(self.state_shapes)}."
            )
        parts = [jnp.asarray(part) for part in (out if apart else [out])]
        if any(jnp.iscomplexobj(part) for part in parts):
            raise TypeError("The model function returned complex numbers. Rates must be real.")
        if self.declared and not isinstance(self.function, Derived):
            return [arrays.packed(parts, self.state_shapes).astype(y.dtype)]
        shapes = [part.shape for part in parts]
        if len(parts) == self.size and all(part.size == 1 for part in parts):
            return [part.reshape(()).astype(y.dtype) for part in parts]
        if shapes == [(self.size,)]:
            return [parts[0].astype(y.dtype)]
        raise ValueError(
            f"The model has {self.size} state(s) ({listed(self.state_names)}) but its function "
            f"returned {len(parts)} value(s) of shape {listed(map(str, shapes))}. "
            "Return one rate for each state."
        )


class _Observed(System):
    """Its function is that of one output, or all the `Outputs`."""

    def as_written(self, t: Any, y: Any, *values: Any) -> list[Any]:
        functions = self.function.functions if type(self.function) is Outputs else [self.function]
        return [one_number(self.call(x, t, y, values), y.dtype) for x in functions]


class _Events(System):
    """Its function is a `MeanField`."""

    rule: ClassVar[Callable[..., list[Any]]] = MeanField.propensities

    def as_written(self, t: Any, y: Any, *values: Any) -> list[Any]:
        law = functools.partial(type(self).rule, self.function)
        return [x.astype(y.dtype) for x in self.call(law, t, y, values)]


class _Ceilings(_Events):
    rule = MeanField.ceilings


@dataclasses.dataclass(frozen=True)
class _Frozen(Derived):
    """A system's function, giving zero for some states, or their values if it `keeps` them."""

    system: System
    mask: tuple[bool, ...]
    keeps: bool

    def __call__(self, t: Any, y: Any, p: Any) -> list[Any]:
        parts = self.system.rates(t, y, *vars(p).values())
        parts = parts if len(parts) == len(y) else parts[0]
        return [
            (y[i] if self.keeps else 0.0) if frozen else parts[i]
            for i, frozen in enumerate(self.mask)
        ]


@dataclasses.dataclass(frozen=True)
class _Successor(Derived):
    """A map's function, giving zero for a population that would be below its cutoff."""

    system: System

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        parts, triggers = self.system.as_written(t, y, *vars(p).values()), self.system.triggers
        if not triggers:
            return parts
        y, names = jnp.hstack(parts), self.system.state_names
        below = jnp.concatenate(triggers.below(names, y, vars(p)))
        return jnp.where(triggers.by_state(names, below), 0, y)


@dataclasses.dataclass(frozen=True)
class _Condition(Derived):
    when: System

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        holds = jnp.asarray(self.when.call(self.when.function, t, y, [*vars(p).values()]))
        if holds.size != 1:
            raise ValueError(f"`when` gave shape {holds.shape}. Return one true or false.")
        return jnp.full(len(y), holds.reshape(()) != 0, y.dtype)


def _place(function: Any, error: Exception) -> str:
    """The file and line, of the file that holds `function`, where `error` arose."""
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    if code is None:
        return ""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == code.co_filename]
    line = lines[-1] if lines else code.co_firstlineno
    return f"{os.path.basename(code.co_filename)}, line {line}: "


@functools.lru_cache(maxsize=256)
def _trace(system: System, dtype: np.dtype, _default_dtype: np.dtype) -> Program:
    try:
        inspect.signature(system.function).bind(0, 0, 0)
    except TypeError:
        raise TypeError("A model function takes three arguments: (t, y, p).") from None
    shapes = [(), (system.size,), *system.param_shapes]
    try:
        jaxpr = jax.make_jaxpr(system.rates)(*(jax.ShapeDtypeStruct(s, dtype) for s in shapes))
    except Exception as error:
        place = _place(system.function, error)
        if isinstance(error, jax.errors.TracerBoolConversionError):
            raise TypeError(
                f"{place}The model function uses a Python `if`, `and`, `or`, `min` or `max` on a "
                "state, a parameter or t. Use jnp.where(condition, a, b), jnp.minimum or "
                "jnp.maximum."
            ) from error
        traced = jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError
        if isinstance(error, traced) or isinstance(error.__cause__, traced):
            raise TypeError(
                f"{place}The model function passes a state, a parameter or t to NumPy, `math` or "
                "float(). Use jax.numpy instead: jnp.exp, jnp.array and so on."
            ) from error
        if not place:
            raise
        text = str(error)
        if "values to unpack" in text:
            names = system.state_shapes
            text += f". The model has {len(names)} state(s): {listed(names)}."
        elif system.declared and "States" in text:
            text += f". With an array of states y is a tuple: read y.{system.declared[0][0]}."
        elif not isinstance(error, ValueError | TypeError):
            text = f"{type(error).__name__}: {text}"
        raise (TypeError if isinstance(error, TypeError) else ValueError)(place + text) from error
    return vectorised(Program(jaxpr))
