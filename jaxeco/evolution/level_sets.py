"""The planes on which conserved totals hold members, and linear algebra within them."""

from typing import NamedTuple

import numpy as np

from jaxeco.system import scales


class LevelSets(NamedTuple):
    """Rows are members. With no totals every method leaves its argument as it is.

    A `unit (member, state)` gives the scaled coordinates; a state whose unit is zero cannot move.
    """

    matrix: np.ndarray
    """`(member, total, state)`: the coefficients."""

    @property
    def number(self) -> int:
        return self.matrix.shape[1]

    def totals(self, y: np.ndarray) -> np.ndarray:
        """`(member, total)`, of `y (member, state)`."""
        return np.einsum("mts,ms->mt", self.matrix, y)

    def gap(self, y: np.ndarray, totals: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """`(member, total)`: how far `y` is above `totals`, in the measure of `normals`."""
        size = np.einsum("mts,ms->mt", abs(self.matrix), unit)
        return (self.totals(y) - totals) / np.where(size > 0, size, scales.or_one(abs(totals)))

    def normals(self, unit: np.ndarray) -> np.ndarray:
        """`(member, total, state)` in scaled coordinates. Zero for a total that is fixed."""
        rows = self.matrix * unit[:, None]
        return rows / scales.or_one(abs(rows).sum(2, keepdims=True))

    def correction(self, unit: np.ndarray) -> np.ndarray:
        """`(member, state, total)`: the scaled move that closes a `gap`, in proportion."""
        normals = np.nan_to_num(self.normals(unit))
        shares = (normals / scales.or_one(abs(normals).max(1, initial=0, keepdims=True))).mT
        return shares @ np.linalg.pinv(normals @ shares) if self.number else shares

    def projector(self, unit: np.ndarray) -> np.ndarray:
        """`(member, state, state)`: orthogonally onto the moves that keep every total."""
        free, normals = (
            np.eye(unit.shape[1]) * (unit > 0)[:, None],
            np.nan_to_num(self.normals(unit)),
        )
        return free - np.linalg.pinv(normals) @ normals if self.number else free

    def restored(
        self, y: np.ndarray, totals: np.ndarray, populations: np.ndarray, scale: np.ndarray
    ) -> np.ndarray:
        """`y (member, state)` moved to these `totals`. Populations change by factors, and so keep
        their sign; signed states change in units of `scale`."""
        for _ in range(100 if self.number else 0):
            unit = np.where(populations, y, scale)
            gap = np.nan_to_num(self.gap(y, totals, unit))
            step = -(self.correction(unit) @ gap[..., None])[..., 0]
            y = np.where(populations, y * np.exp(step.clip(-2, 2)), y + step * unit)
            if abs(step).max(initial=0) < 1e-9:  # the next would be lost in rounding
                break
        return y

    def constrain(
        self, matrix: np.ndarray, residual: np.ndarray, gap: np.ndarray, unit: np.ndarray
    ) -> None:
        """In Newton's scaled equations `matrix @ step = -residual`, in place: for each total, drop
        the equation of its largest state, which the others imply, and close its `gap` instead."""
        normals, members = self.normals(unit), np.arange(len(unit))
        left = normals.copy()
        for total in range(self.number):
            pivot = abs(left[:, total]).argmax(1)
            i = np.flatnonzero(abs(size := left[members, total, pivot]) > 1e-12)
            sign = -np.sign(size[i])  # like a stable state's own slope
            matrix[i, pivot[i]], residual[i, pivot[i]] = (
                sign[:, None] * normals[i, total],
                sign * gap[i, total],
            )
            left[i] -= left[i, :, pivot[i], None] * (left[i, total] / size[i, None])[:, None]

    def without_zeros(self, values: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """Eigenvalues `(member, mode)`, with minus infinity for the zero that each total adds."""
        if not self.number:
            return values
        count = np.linalg.matrix_rank(self.normals(1.0 * (unit > 0)))
        return np.where(abs(values).argsort(1).argsort(1) < count[:, None], -np.inf, values)
