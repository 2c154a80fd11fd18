"""Named quantities that a model reports beside its states, such as incidence or yield."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxeco._messages import concerning
from jaxeco.system.text.equations import Formula
from jaxeco.system.text.expression import is_name


@dataclasses.dataclass(frozen=True)
class Outputs:
    """A function `(t, y, p)` that gives the vector of them all. It is false if there is none."""

    names: tuple[str, ...] = ()
    functions: tuple[Callable[..., Any], ...] = ()

    @classmethod
    def checked(
        cls, given: Any, function: Any, states: Sequence[str], params: Sequence[str]
    ) -> "Outputs":
        """Those of a model with that function and those names."""
        if not isinstance(given := {} if given is None else given, Mapping):
            raise TypeError('`outputs` maps names to text or functions, as in {"catch": "h*N"}.')
        functions = []
        for name, law in given.items():
            with concerning("outputs", name):
                if not is_name(name) or name in (*states, *params):
                    raise ValueError(
                        f"{name!r} cannot name an output. Use letters, digits and underscores, "
                        "and a name that no state or parameter has."
                    )
                what = f"the output {name}"
                functions.append(
                    law if callable(law) else Formula.from_text(law, what, function, states, params)
                )
        return cls(tuple(given), tuple(functions))

    def __len__(self) -> int:
        return len(self.names)

    @property
    def declared(self) -> dict[str, str | Callable[..., Any]]:
        """The text or the function of each."""
        laws = (x.text if isinstance(x, Formula) else x for x in self.functions)
        return dict(zip(self.names, laws, strict=True))

    def __call__(self, t: Any, y: Any, p: Any) -> Array:
        return jnp.stack([one_number(function(t, y, p), y[0].dtype) for function in self.functions])


def one_number(value: Any, dtype: Any) -> Array:
    """What the function of an output returned, as a scalar."""
    if value is None or isinstance(value, dict | str) or jnp.iscomplexobj(jnp.asarray(value)):
        raise TypeError(f"The function returned {value!r:.60}. Return one real number.")
    if (number := jnp.asarray(value)).size != 1:
        raise ValueError(
            f"The function returned shape {number.shape}. Return one number, and make each of "
            "the others an output of its own, or add them with sum."
        )
    return number.reshape(()).astype(dtype)
