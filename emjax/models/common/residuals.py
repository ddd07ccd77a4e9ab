"""The statistics and the M-step of a linear regression with normal errors, y = B x + noise."""

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.numerics import LOG_2PI, linalg, matmul
from emjax.core.numerics.moments import Statistic
from emjax.core.types import Array, Scalar

_MOST_ROUNDS = 64


class Residuals(Statistic):
    """Expected sums of the residuals r = y - origin x.

    Sums of y itself would lose the noise's digits wherever x explains most of y.

    Attributes:
        origin: the coefficients that the residuals are taken from, ``(d, p)``.
        count: the total weight.
        gram: Σ w x xᵀ, ``(p, p)``.
        cross: Σ w r xᵀ, ``(d, p)``.
        squares: Σ w r rᵀ, ``(d, d)``.
    """

    origin: Array
    count: Array
    gram: Array
    cross: Array
    squares: Array

    def about(self, coefficients: Array) -> "Residuals":
        """The same rows, with residuals from other ``coefficients``."""
        shift = coefficients - self.origin
        cross = self.cross - matmul(shift, self.gram)
        squares = self.squares - linalg.symmetrize(matmul(shift, (self.cross + cross).T))
        return Residuals(coefficients, self.count, self.gram, cross, squares)

    def __add__(self, other: "Residuals") -> "Residuals":
        origin = jnp.where(self.count >= other.count, self.origin, other.origin)
        a, b = self.about(origin), other.about(origin)
        sums = a.count + b.count, a.gram + b.gram, a.cross + b.cross, a.squares + b.squares
        return Residuals(origin, *sums)

    def __mul__(self, factor: Scalar) -> "Residuals":
        sums = self.count, self.gram, self.cross, self.squares
        return Residuals(self.origin, *(factor * part for part in sums))

    def log_density(self, coefficients: Array, cov: Array) -> Scalar:
        """Σ w E log N(y | coefficients x, cov)."""
        whitener, log_det = linalg.whiten(cov)
        distance = (matmul(whitener, self.about(coefficients).squares) * whitener).sum()
        return -0.5 * (self.count * (len(cov) * LOG_2PI + log_det) + distance)

    def covariance(self, coefficients: Array, otherwise: Array) -> Array:
        """The best noise covariance given ``coefficients``; ``otherwise`` if there are no rows."""
        # As much as the subtraction may have lost is put back, which keeps it positive definite.
        lost = 2 * numerics.epsilon() * jnp.diag(linalg.diagonal(self.squares))
        squares = linalg.symmetrize(self.about(coefficients).squares) + lost
        return numerics.divide(squares, self.count, otherwise)

    def maximize(
        self, coefficients: Array, cov: Array, held: Array | None, held_cov: Array | None
    ) -> tuple[Array, Array]:
        """The coefficients and covariance with the largest `log_density`.

        Args:
            coefficients: ``(d, p)``, the present ones.
            cov: ``(d, d)``, the present one.
            held: the values of coefficients that are fixed, with NaN for the rest; or None.
            held_cov: the covariance if it is fixed; NaN or None if not.
        """

        def best_cov(coefficients: Array) -> Array:
            return _keep(held_cov, self.covariance(coefficients, cov))

        if held is None:
            start = self.about(coefficients)
            coefficients = coefficients + damped_solve(self.gram, start.cross.T).T
            return coefficients, best_cov(coefficients)

        # With single entries fixed, the best of the others depend on the covariance, so the two
        # are improved in turn until they agree.
        free = jnp.isnan(held)

        def improve(coefficients: Array, cov: Array, unsettled: Array) -> tuple[Array, ...]:
            step, gain = self.about(coefficients)._generalized_step(cov, free)
            coefficients = coefficients + jnp.where(unsettled, step, 0)
            audible = gain > (8 * numerics.epsilon()) ** 2 * self.count
            return coefficients, best_cov(coefficients), unsettled & audible

        def turn(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            return lax.cond(numerics.anywhere(state[2]), improve, lambda *same: same, *state)

        coefficients = _keep(held, coefficients)
        state = coefficients, best_cov(coefficients), free.any()
        return lax.fori_loop(0, _MOST_ROUNDS, turn, state)[:2]

    def _generalized_step(self, cov: Array, free: Array) -> tuple[Array, Scalar]:
        """The best change of the ``free`` coefficients given ``cov``, and twice its gain."""
        whitener, mask = linalg.whiten(cov)[0], free.reshape(-1, 1)
        precision = matmul(whitener.T, whitener)
        gradient = jnp.where(mask, matmul(precision, self.cross).reshape(-1, 1), 0)
        step = damped_solve(jnp.where(mask & mask.T, jnp.kron(precision, self.gram), 0), gradient)
        return step.reshape(free.shape), (step * gradient).sum()


def damped_solve(gram: Array, right: Array) -> Array:
    """``gram⁻¹ right`` for a step, which stays put in directions that ``gram`` does not see.

    The damping is of the size of rounding, and moves no point at which the step is zero.
    """
    diagonal = linalg.diagonal(gram)
    damping = jnp.where(diagonal > 0, 2 * len(gram) * numerics.epsilon() * diagonal, 1)
    return linalg.solve(gram + jnp.diag(damping), right)


def _keep(held: Array | None, value: Array) -> Array:
    return value if held is None else jnp.where(jnp.isnan(held), value, held)
