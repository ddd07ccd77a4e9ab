"""Regression on a sample from which all rows beyond some limits are absent."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics, parameters
from emjax.core.data.table import Table
from emjax.core.errors import DataError, Flaw
from emjax.core.numerics import matmul
from emjax.core.types import Array, Fixed, Key, Params, Scalar
from emjax.models.censored.regression import PERFECT_FIT, Limited, LimitedRegression
from emjax.models.censored.restricted import Restricted

RUNAWAY = Flaw(
    "scale runs away to infinity, because the values are more spread out than any part of a "
    "normal distribution is",
    "Check the limits, transform the response, or fix scale",
)

_STEP_SIZES = (1.0, 0.5, 0.2, 0.03, 1e-3)
# No step more than doubles the scale, which keeps the precision positive.
_LEAST_PRECISION_CHANGE = -0.75
# A scale this many times the residuals' own makes the density exponential, as far as data can tell.
_LARGEST_SCALE = 100


class TruncatedRegression(LimitedRegression):
    """y ~ N(intercept + x · coef, scale²), where only rows with y between the limits are sampled.

    The data is ``em.Data(y, covariates=x)``, or ``y`` alone for a truncated normal. The parameters
    are ``intercept ()``, ``coef (p,)`` and ``scale ()``, those of the whole population.

    An E-step that fills in the unseen rows would weigh each seen one by the chance P of seeing it,
    and so stall where P is small. Nothing is filled in here: Q is the log-likelihood itself,

        Q = Σ [log N(y | intercept + x · coef, scale²) - log P(lower ≤ y ≤ upper | x)].

    It is concave in the natural parameters, and the M-step is a guarded Newton step in those: it
    moves the expected sums of x y and y² towards the observed ones.

    Args:
        lower: the limit from below: a number, one for each row, or None.
        upper: the limit from above.
    """

    independent_rows = True
    partial_m_step = ("intercept", "coef", "scale")

    def e_step(self, params: Params, data: Any) -> tuple[Scalar, Scalar]:
        rows = self.prepare(data)
        return rows.weights.sum(), self._log_likelihood(params, rows)

    def q(self, params: Params, stats: Scalar, data: Any) -> Scalar:
        return self._log_likelihood(params, self.prepare(data))

    def m_step(
        self, params: Params, stats: Scalar, data: Any, *, fixed: Fixed | None = None
    ) -> Params:
        rows, params = self.prepare(data), parameters.impose(params, fixed, self.constraints)
        shift, sharpening = self._newton_step(params, rows, fixed)

        def attempt(size: Scalar) -> tuple[Params, Scalar]:
            precision = 1 + size * sharpening
            new = self.design_of(rows).moved(params, size * shift / precision, fixed)
            new["scale"] = params["scale"] * lax.rsqrt(precision)
            return new, self._log_likelihood(new, rows)

        # The longest step that loses no more than rounding; the last, of size zero, always passes.
        attempts, values = lax.map(attempt, jnp.array([*_STEP_SIZES, 0.0]))
        noise = numerics.epsilon() * (abs(values[-1]) + rows.weights.sum())
        chosen = (values >= values[-1] - noise).argmax()
        return jax.tree.map(lambda leaf: leaf[chosen], attempts)

    def _newton_step(
        self, params: Params, rows: Limited, fixed: Fixed | None
    ) -> tuple[Array, Scalar]:
        """The change of precision × γ, and the relative change of the precision.

        The log density is tilted by a · z r - b r²/2. Taking r from the least-squares line and not
        from the mean keeps r and r² distinct even where the mean is far from all the data.
        """
        design, scale = self.design_of(rows), params["scale"]
        line = self._least_squares(params, rows, fixed)

        def over(rows: Limited) -> tuple[Array, ...]:
            law, z, weights = (
                self.restricted(params, rows),
                design.rows(rows.covariates),
                rows.weights,
            )
            anchor = law.distance - matmul(z, line) / scale
            seen = (rows.values[:, 0] - law.anchor) / scale
            mean, variance = law.moments()

            def square(u: Array) -> Array:
                """-r²/2 at ``u``, less its expectation."""
                return variance / 2 - (u - mean) * (anchor + (u + mean) / 2)

            return (
                matmul(weights * (seen - mean), z),
                numerics.weigh(weights, square(seen)).sum(),
                matmul(z.T * (weights * variance), z),
                matmul(weights * law.expect(lambda u: (u - mean) * square(u)), z),
                (weights * law.expect(lambda u: square(u) ** 2)).sum(),
            )

        score_a, score_b, gram, cross, curvature = self.sum_over(over, rows)
        alone, coupling = (design.solve(gram, right, fixed) for right in (score_a, cross))
        left = jnp.maximum(curvature - matmul(cross, coupling), numerics.epsilon() * curvature)
        b = jnp.maximum(
            numerics.divide(score_b - matmul(cross, alone), left), _LEAST_PRECISION_CHANGE
        )
        b = jnp.where(parameters.is_fixed(fixed, "scale", scale), 0, b)
        return scale * (alone - b * coupling) + b * line, b

    def _log_likelihood(self, params: Params, rows: Limited) -> Scalar:
        def over(rows: Limited) -> Scalar:
            law, scale = self.restricted(params, rows), params["scale"]
            log_kernel = law.log_kernel((rows.values[:, 0] - law.anchor) / scale)
            log_density = log_kernel - law.log_integral() - jnp.log(scale)
            return numerics.weigh(rows.weights, log_density).sum()

        return self.sum_over(over, rows)

    # Hooks.

    def draw(self, key: Key, mean: Array, scale: Scalar, lower: Array, upper: Array) -> Array:
        law = Restricted.of(mean, scale, lower, upper)
        return jnp.clip(law.anchor + scale * law.draw(key), lower, upper)

    def read_response(self, table: Table) -> tuple[Any, Any, Any]:
        n, d = table.shape
        if d > 1:
            raise DataError(
                f"data has shape {(n, d)}; expected ({n},) for the response. Pass predictors as "
                "em.Data(response, covariates=...)."
            )
        values = table.numeric()
        lower, upper = self.limits(n, values)
        outside = (values[:, 0] < lower) | (values[:, 0] > upper)
        table.refuse(outside[:, None], "a value between lower and upper, as a truncated sample has")
        return values[:, 0], lower, upper

    def flaws(self, params: Params, data: Limited, fixed: Fixed) -> dict[Flaw, Array]:
        design = self.design_of(data)
        line = matmul(design.rows(data.covariates), self._least_squares(params, data, fixed))
        residuals = data.values[:, 0] - design.mean(params, data.covariates)
        spread = jnp.sqrt((data.weights * (residuals - line) ** 2).sum() / data.weights.sum())
        perfect = self.fits_perfectly(params, data, residuals - line, fixed)
        free = ~parameters.is_fixed(fixed, "scale", params["scale"])
        runaway = free & ~perfect & (params["scale"] > _LARGEST_SCALE * spread)
        return {RUNAWAY: runaway, PERFECT_FIT: perfect}

    def _least_squares(self, params: Params, rows: Limited, fixed: Fixed | None) -> Array:
        """The change of γ that would be best if nothing were truncated."""
        design = self.design_of(rows)

        def over(rows: Limited) -> tuple[Array, Array]:
            z = design.rows(rows.covariates)
            residuals = rows.values[:, 0] - design.mean(params, rows.covariates)
            return matmul(z.T * rows.weights, z), matmul(rows.weights * residuals, z)

        gram, moments = self.sum_over(over, rows)
        return design.solve(gram, moments, fixed)
