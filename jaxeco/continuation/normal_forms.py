"""Normal-form coefficients, after Kuznetsov, Elements of Applied Bifurcation Theory."""

import numpy as np

from jaxeco.continuation.chart import Chart
from jaxeco.criteria import CRITERIA


def unless_zero(value: float, terms: float) -> float:
    """A coefficient, or zero if that is within the error that the size of its `terms` implies."""
    return 0.0 if abs(value) <= CRITERIA.zero_coefficient * terms else float(value)


def critical_pair(values: np.ndarray) -> tuple[float, float]:
    """The sum and product of the two eigenvalues, real or conjugate, whose sum is nearest zero.

    Unlike the eigenvalues themselves, both are smooth through a Bogdanov-Takens point.
    """
    i, j = np.triu_indices(len(values), 1)
    total, product = values[i] + values[j], values[i] * values[j]
    k = np.where(total.imag == 0, abs(total), np.inf).argmin()
    return float(total[k].real), float(product[k].real)


def null_vectors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit vectors that the matrix most nearly annuls, on its left and on its right."""
    left, _, right = np.linalg.svd(matrix)
    return left[:, -1].conj(), right[-1].conj()


def hopf_mode(matrix: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The frequency, and the left and right eigenvectors, of the pair on the imaginary axis."""
    values = np.linalg.eigvals(matrix)
    value = values[np.where(values.imag > 0, abs(values.real), np.inf).argmin()]
    return float(value.imag), *null_vectors(matrix - value * np.eye(len(matrix)))


def tensors(chart: Chart, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first three derivatives over the present states, each state in the chart's local unit."""
    keep, unit = chart.present, chart.unit(x)
    first = chart.linearised(x[None]).jacobian[0]
    second, third = chart.derivatives.higher(chart.row(x))
    scaled = []
    for tensor in (first, second, third):
        tensor = tensor[np.ix_(*[keep] * tensor.ndim)]
        for axis in range(tensor.ndim):
            tensor = tensor * (unit if axis else 1 / unit).reshape(
                -1, *[1] * (tensor.ndim - 1 - axis)
            )
        scaled.append(tensor)
    return scaled[0], scaled[1], scaled[2]


def first_lyapunov(chart: Chart, x: np.ndarray) -> float:
    """At a Hopf point, for an eigenvector of unit length and with the factor 1/(2 omega).

    It is exactly zero if it is zero within its error, and the point is then degenerate.
    """
    a, b, c = tensors(chart, x)
    try:
        omega, p, q = hopf_mode(a)
        q = q / np.linalg.norm(q * chart.unit(x))
        steady = np.linalg.solve(a, b @ q @ q.conj())
        double = np.linalg.solve(2j * omega * np.eye(len(a)) - a, b @ q @ q)
    except np.linalg.LinAlgError:
        return np.nan
    total = c @ q @ q @ q.conj() - 2 * (b @ q @ steady) + b @ q.conj() @ double
    size = abs(q)
    terms = abs(c) @ size @ size @ size + abs(b) @ size @ (2 * abs(steady) + abs(double))
    value = unless_zero((p @ total / (p @ q)).real, abs(p) @ terms / abs(p @ q))
    return value / (2 * omega) if omega > 0 else np.nan
