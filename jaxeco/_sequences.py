"""Numbers that are spread evenly but share no pattern with a grid, a period or a symmetry."""

import numpy as np

GOLDEN = (5**0.5 - 1) / 2
"""The reciprocal of the golden ratio, which fractions approximate worst of all numbers."""


def weyl_sequence(count: int, first: int = 1) -> np.ndarray:
    """The fractional parts of `count` multiples of `GOLDEN`, from the `first`.

    The fingerprints of stores are made from these, so they must not change.
    """
    return np.arange(first, first + count) * GOLDEN % 1
