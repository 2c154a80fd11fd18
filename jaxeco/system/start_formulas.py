"""Starts that are formulas in the parameters, as in `states={"S": "N - I0"}`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxeco._messages import concerning
from jaxeco.system.system import System
from jaxeco.system.text.equations import Formula
from jaxeco.system.text.expression import parse
from jaxeco.system.values import check_values, is_traced


@dataclasses.dataclass(frozen=True)
class StartFormula:
    """The start of one state."""

    state: str
    formula: Formula
    parameters: tuple[str, ...]
    """Those that it reads, directly or through definitions."""

    @classmethod
    def from_text(cls, state: str, text: str, system: System) -> "StartFormula":
        what, states, params = f"the start of {state}", system.state_names, system.param_names
        with concerning("states", state):
            formula = Formula.from_text(text, what, system.function, states, params)
            used = formula.equations.inputs(parse(formula.text))
            arrays = [k for k, shape in zip(params, system.param_shapes, strict=True) if shape]
            for name in filter(used.__contains__, ("t", *states, *arrays)):
                kind = "the time" if name == "t" else "a state" if name in states else "an array"
                raise ValueError(
                    f"The start of {state}, {text!r:.60}, depends on {name}, which is {kind}. "
                    "Write it in parameters that are numbers, adding one if need be."
                )
        return cls(state, formula, tuple(name for name in params if name in used))

    def _evaluated(self, params: Mapping[str, Any]) -> Any:
        return self.formula.equations.values([parse(self.formula.text)], params)[0]

    def value(self, params: Mapping[str, Any]) -> Any:
        """At these values of the parameters, which broadcast. In float64, unless any is traced."""
        if is_traced(own := {name: params[name] for name in self.parameters}):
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
                return check_values(self.state, value, system.is_population(self.state))
            except ValueError as error:
                worst = np.where(np.isfinite(value), value, -np.inf).argmin()
                at = ", ".join(
                    f"{name} = {np.broadcast_to(params[name], value.shape).flat[worst]:g}"
                    for name in self.parameters
                )
                source = f"Its start is {self.formula.text}" + (at and f", with {at}")
                raise ValueError(f"{error} {source}.") from None
