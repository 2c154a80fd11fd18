"""One smooth piece of a switching model, along which a branch runs until it meets a corner."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.system import System
from jaxeco.system.piecewise import Mode, Piecewise, locked_system, piecewise, pulled


def _arguments(pieces: Piecewise, free: tuple[int, ...], params: Any, row: Array) -> Any:
    own = dict(zip(free, row[pieces.system.size :], strict=True))
    values = [own.get(i, jnp.asarray(x)) for i, x in enumerate(params)]
    return jnp.zeros((), row.dtype), row[: pieces.system.size], *values


@functools.partial(jax.jit, static_argnums=(0, 1))
def _site(pieces: Piecewise, free: Any, params: Any, row: Array, scale: Array, chosen: Any) -> Any:
    return pulled(pieces, _arguments(pieces, free, params, row), scale, chosen)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _margins(pieces: Piecewise, free: Any, params: Any, rows: Array, mode: Mode) -> Array:
    def one(row: Array) -> Array:
        return pieces.margins(_arguments(pieces, free, params, row), mode, partial=True)

    return jax.vmap(one)(rows)


@dataclasses.dataclass(frozen=True, eq=False)
class Piece:
    """A *row* is a state followed by the values of the `free` parameters."""

    pieces: Piecewise
    free: tuple[int, ...]
    mode: Mode

    @classmethod
    def of(cls, system: System, free: tuple[int, ...]) -> "Piece | None":
        """The model as written; None if it is smooth."""
        if not (pieces := piecewise(system, float, free)):
            return None
        nan, zeros = np.full(pieces.count, np.nan), np.zeros((2, pieces.count))
        return cls(pieces, free, Mode(nan, nan, zeros[0], zeros, np.zeros(())))

    @property
    def system(self) -> System:
        return locked_system(self.pieces.system, self.pieces.count, self.pieces.free)

    @property
    def params(self) -> dict[str, np.ndarray]:
        """Those that its system has beyond the model's."""
        return dict(zip(self.system.param_names[-len(self.mode) :], self.mode, strict=True))

    @property
    def key(self) -> bytes:
        """Equal for the same piece, from whichever side it is seen."""
        return np.sort(self.mode[:2], 0).tobytes()

    def _own(self, params: Mapping[str, Any]) -> list[Any]:
        return [params[name] for name in self.pieces.system.param_names]

    def _with(self, mode: Mode) -> "Piece":
        return dataclasses.replace(self, mode=Mode(*(np.asarray(x, float) + 0.0 for x in mode)))

    def at(self, params: Any, row: np.ndarray, scale: np.ndarray, surface: int) -> "Piece":
        """That of an equilibrium, which slides on the `surface` of a switch, unless that is -1."""
        site = _site(self.pieces, self.free, self._own(params), row, scale, float(surface))
        return self._with(site.chosen(jnp.asarray(surface >= 0)))

    def margins(self, params: Any, rows: np.ndarray) -> np.ndarray:
        """`(row, margin)`: all are positive within it."""
        padded = np.resize(
            rows, (1 << (len(rows) - 1).bit_length() * (len(rows) > 1), rows.shape[1])
        )
        found = _margins(self.pieces, self.free, self._own(params), padded, self.mode)
        return np.nan_to_num(np.asarray(found)[: len(rows)], nan=np.inf, posinf=np.inf)

    def switches_of(self, margins: np.ndarray) -> np.ndarray:
        """`(switch,)`: those of some chosen `margins`."""
        return np.asarray(margins[: 2 * self.pieces.count].reshape(2, -1).any(0))

    def around(self, params: Any, row: np.ndarray, scale: np.ndarray, ended: Any) -> Iterator[Any]:
        """The pieces that may meet this one at a corner, where the margins `ended` are zero."""
        (sides, others, held, lead, _), count = self.mode, self.pieces.count
        low, high = ended[: 2 * count].reshape(2, count)
        step = 1.0 * high - low
        if step.any():
            yield self._with(self.mode._replace(sides=sides + step, others=others + step))
        elif lead.any():
            for own in (sides, others):
                yield self._with(
                    self.mode._replace(sides=own, others=own, held=0 * held, lead=0 * lead)
                )
        for surface in np.flatnonzero(self.pieces.surfaces & (step != 0))[:1]:
            yield self.at(params, row, scale, int(surface))

    def unlocked(self, switches: np.ndarray) -> "Piece":
        """With some as written, for an orbit that crosses them."""
        sides, others = (np.where(switches, np.nan, x) for x in self.mode[:2])
        return self._with(self.mode._replace(sides=sides, others=others))
