"""The parts of a ridge regression on class indicators, by which `fit` learns coordinates.

With a row of terms `t_i`, targets `y_i` and a weight `w_i` for each sample, the coefficients solve

    (sum_i w_i t_i t_i' + ridge * penalty) coefficients = sum_i w_i t_i y_i'.

In a kernel regression the terms are the RBF kernel at some of the rows, the Nyström centres, and
the penalty is the kernel among those centres.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

# Added to a kernel's penalty. It bounds the coefficients, whose sum would cancel in float32.
_JITTER = 1e-2


class NormalEquations(NamedTuple):
    """The two sums over some rows. Those of other rows can be added, or taken away."""

    gram: Float[np.ndarray, "terms terms"]
    moment: Float[np.ndarray, "terms targets"]

    @classmethod
    def of(
        cls,
        terms: Float[np.ndarray, "rows terms"],
        targets: Float[np.ndarray, "rows targets"],
        weights: Float[np.ndarray, " rows"],
    ) -> Self:
        """Sums over rows, in float64."""
        root_weights = np.sqrt(weights, dtype=np.float64)[:, None]
        design = root_weights * terms
        return cls(design.T @ design, design.T @ (root_weights * targets))

    def plus(self, other: Self) -> Self:
        """Adds other rows."""
        return type(self)(self.gram + other.gram, self.moment + other.moment)

    def solve(
        self, ridge: float, penalty: Float[np.ndarray, "terms terms"], without: Self | None = None
    ) -> Float[np.ndarray, "terms targets"]:
        """Returns the coefficients for these rows, or for all but some of them."""
        # The sums are taken in place, since new matrices cost a third as much as solving.
        matrix = np.multiply(ridge, penalty, dtype=np.float64)
        matrix += self.gram
        if without is None:
            return np.linalg.solve(matrix, self.moment)
        matrix -= without.gram
        return np.linalg.solve(matrix, self.moment - without.moment)

    def gain(self, coefficients: Float[np.ndarray, "terms targets"]) -> float:
        """Returns how much of these rows' squared error the coefficients remove."""
        return float(np.vdot(coefficients, 2 * self.moment - self.gram @ coefficients))


def evenly_spaced(num_rows: int, max_chosen: int) -> Int[np.ndarray, " chosen"]:
    """Chooses the Nyström centres. Among rows sorted by class, each class gets its share."""
    return np.linspace(0, num_rows - 1, min(num_rows, max_chosen)).round().astype(int)


def kernel_penalty(
    among_centres: Float[np.ndarray, "centres centres"],
) -> Float[np.ndarray, "centres centres"]:
    """Returns the penalty of a kernel regression, from the kernel among its centres."""
    return among_centres + _JITTER * np.eye(len(among_centres))
