"""Starts that are formulas in the parameters, as in `states={"S": "N - I0"}`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._messages import concerning
from jaxeco.system.arrays import label, labels, merged, split
from jaxeco.system.system import System
from jaxeco.system.text.equations import Formula
from jaxeco.system.text.expression import parse
from jaxeco.system.values import check_values, is_traced


def checked_start(system: System, name: str, value: Any) -> Any:
    """`value` as floats, refusing what that state, or that array of them, cannot start from."""
    value = check_values(name, value, system.is_population(name))
    if (
        (shape := system.state_shapes.get(name))
        and np.shape(value) == shape
        and not is_traced(value)
    ):
        for index in np.argwhere(value < 0):
            check_values(own := label(name, index), value[*index], system.is_population(own))
    return value


@dataclasses.dataclass(frozen=True)
class StartFormula:
    """The start of one state, of an array of them, or of one entry of that."""

    state: str
    formula: Formula
    parameters: tuple[str, ...]
    """The numbers that it reads, directly or through definitions."""
    arrays: tuple[str, ...] = ()

    @classmethod
    def from_text(
        cls, state: str, text: str, function: Any, states: Sequence[str], params: Mapping[str, Any]
    ) -> "StartFormula":
        with concerning("states", state):
            formula = Formula.from_text(text, f"the start of {state}", function, states, [*params])
            used = formula.equations.inputs(parse(formula.text))
            for name in filter(used.__contains__, ("t", *states)):
                raise ValueError(
                    f"The start of {state}, {text!r:.60}, depends on {name}, which is "
                    f"{'the time' if name == 't' else 'a state'}. Write it in parameters, adding "
                    "one if need be."
                )
        read = [name for name in params if name in used]
        numbers = tuple(name for name in read if not np.ndim(params[name]))
        return cls(state, formula, numbers, tuple(name for name in read if name not in numbers))

    def by_entry(self, system: System) -> list["StartFormula"]:
        """One for each entry. They also read the parameters that stand for entries of arrays."""
        own = tuple(k for k in system.param_names if split(k)[1] and split(k)[0] in self.arrays)
        return [
            dataclasses.replace(self, state=state, parameters=self.parameters + own)
            for state in labels(self.state, system.state_shapes[self.state])
        ]

    def _evaluated(self, params: Mapping[str, Any]) -> Any:
        numbers, index = [params[name] for name in self.parameters], split(self.state)[1]

        def one(*numbers: Any) -> Any:
            given = {k: params[k] for k in self.arrays}
            given.update(zip(self.parameters, numbers, strict=True))
            found = self.formula.value(merged(given))
            return found[index] if index else found

        if (self.arrays or index) and any(map(np.ndim, numbers)):
            return jnp.vectorize(one)(*numbers)
        return one(*numbers)

    def value(self, params: Mapping[str, Any]) -> Any:
        """At these values of the parameters. The numbers may be arrays that broadcast, unless the
        start is itself an array. It is in float64, unless any is traced."""
        if is_traced(own := {name: params[name] for name in (*self.parameters, *self.arrays)}):
            return self._evaluated(own)
        with jax.ensure_compile_time_eval(), jax.enable_x64(True), np.errstate(all="ignore"):
            found = self._evaluated({name: np.asarray(x, float) for name, x in own.items()})
            return np.asarray(found, float)[()]

    def slope(self, params: Mapping[str, Any], name: str) -> Any:
        """The derivative of `value` by `name`."""
        if name not in self.parameters:
            return 0.0
        with jax.enable_x64(True), np.errstate(all="ignore"):
            at = np.asarray(params[name], float)
            pair = jax.jvp(lambda x: self._evaluated({**params, name: x}), [at], [np.ones_like(at)])
            return np.asarray(pair[1], float)

    def checked(self, params: Mapping[str, Any], system: System) -> Any:
        """`value`, refusing what the state cannot start from."""
        value = self.value(params)
        with concerning("states", self.state):
            try:
                return checked_start(system, self.state, value)
            except ValueError as error:
                worst = np.where(np.isfinite(value), value, -np.inf).argmin()
                at = ", ".join(
                    f"{name} = {np.broadcast_to(params[name], value.shape).flat[worst]:g}"
                    for name in self.parameters
                )
                source = f"Its start is {self.formula.text}" + (at and f", with {at}")
                raise ValueError(f"{error} {source}.") from None
