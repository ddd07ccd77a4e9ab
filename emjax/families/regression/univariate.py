"""The steps of a linear regression with one response, y ~ N(intercept + coef · x, scale²).

With N a component's total weight and R its weighted sum of squared residuals,

    Q = -½ Σₖ [N log(2π scale²) + R / scale²],

which is largest at the weighted least-squares line and scale² = R / N.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from emjax.core import numerics, parameters
from emjax.core.data.containers import Rows
from emjax.core.errors import Flaw
from emjax.core.family import Kernel
from emjax.core.numerics import LOG_2PI
from emjax.core.numerics.regression import Residuals
from emjax.core.types import Array, Fixed, Key, Params, Scalar
from emjax.families.common.columnwise import REAL
from emjax.families.common.spurious import is_spurious
from emjax.families.regression.least_squares import coefficients, robust_scale, weighted_moments

if TYPE_CHECKING:
    from emjax.families.regression.linear import LinearRegression

_CURE = "Use fewer components, or pass prior=em.priors.NormalInverseWishart() to the family"
EXACT = Flaw("a component's line passes through its rows exactly, to within rounding", _CURE)
SPURIOUS = Flaw("a component fits a few rows that happen to line up inside another", _CURE)


class Univariate(NamedTuple):
    """The hooks of ``family`` for ``intercept (k,)``, ``coef (k, p)`` and ``scale (k,)``."""

    family: "LinearRegression"

    def covariance(self, params: Params) -> Array:
        """Return the variances of the noise as matrices, ``(k, 1, 1)``."""
        return params["scale"][:, None, None] ** 2

    # The E-step, Q and the M-step.

    def kernel(self, params: Params) -> Kernel:
        def residuals(rows: Rows) -> tuple[Array, Array]:
            y, observed, _ = REAL.split(rows.values[:, 0])
            predictor = self.family.predictor(params, rows.covariates)
            return jnp.where(observed, y - predictor, 0), observed

        def log_densities(rows: Rows) -> Array:
            residual, observed = residuals(rows)
            return jnp.where(observed, _log_normal(residual, params["scale"][:, None]), 0)

        def sums(rows: Rows, responsibilities: Array) -> Residuals:
            assert rows.covariates is not None
            residual, observed = residuals(rows)
            x = jnp.broadcast_to(rows.covariates.T, (*params["coef"].shape, len(observed)))
            columns = jnp.concatenate([x, residual[:, None]], axis=1)
            moments = weighted_moments(columns, responsibilities * observed)
            return Residuals.from_moments(coefficients(params), moments)

        return Kernel(log_densities, sums, width=params["coef"].shape[1] + 1)

    def expected_log_prob(self, params: Params, stats: Residuals) -> Scalar:
        scale = params["scale"]
        normaliser = stats.count * (LOG_2PI + 2 * jnp.log(scale))
        return -0.5 * (normaliser + _sum_of_squares(stats, params) / scale**2).sum()

    def maximize(self, params: Params, stats: Residuals, count: Array, fixed: Fixed) -> Params:
        """Fit the lines to ``stats``, and divide their sums of squares by ``count (k,)``."""
        stats = stats.about(coefficients(params))
        is_fixed = {name: parameters.is_fixed(fixed, name, params[name]) for name in params}
        best = stats.least_squares(free=~coefficients(is_fixed))
        line = {"intercept": best[:, 0, 0], "coef": best[:, 0, 1:]}

        # The new sum of squares is the old one less what the step removed. After a long step it
        # is therefore known only to within the rounding of the old one.
        rounding = 8 * numerics.epsilon() * stats.squares[:, 0, 0]
        squares = jnp.maximum(_sum_of_squares(stats, line), rounding)
        variance = numerics.divide(squares, count, params["scale"] ** 2)
        scale = jnp.sqrt(jnp.maximum(variance, self.family.least_scale(line) ** 2))
        return line | {"scale": scale}

    # Starts, densities and samples.

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        assert rows.covariates is not None
        family, k, p = self.family, len(responsibilities), rows.covariates.shape[1]
        y = rows.values[:, 0]
        weights = family.starting_weights(key, rows, responsibilities, p + 2)
        mean = numerics.divide(numerics.matmul(weights, jnp.nan_to_num(y)), weights.sum(axis=1))
        flat = {"intercept": mean, "coef": jnp.zeros((k, p)), "scale": jnp.ones(k)}
        params = family.maximize(flat, family.collect(flat, rows, weights), rows, {})

        # Estimate each line's scale from the rows that are nearest to that line.
        distance = jnp.abs(y - family.predictor(params, rows.covariates))
        is_active = responsibilities.any(axis=1, keepdims=True)
        nearest = jnp.where(is_active, distance, jnp.inf).argmin(axis=0)
        shares = (jnp.arange(k)[:, None] == nearest) * responsibilities.sum(axis=0)
        return params | {"scale": robust_scale(distance, shares, params["scale"])}

    def log_prob(self, params: Params, x: Array, covariates: Array | None) -> Scalar:
        predictor = self.family.predictor(params, covariates)
        return REAL.total(lambda y: _log_normal(y - predictor, params["scale"]), x)

    def draw_noise(self, params: Params, key: Key) -> Array:
        """Draw the residual ``(1,)`` of one row from one component."""
        return params["scale"] * jax.random.normal(key, (1,))

    def expected_responses(self, params: Params, rows: Rows) -> Array:
        """Return the mean ``(k, 1, n)`` of a missing response under each component."""
        return self.family.predictor(params, rows.covariates)[:, None]

    # Checks of a finished fit, and rounding errors.

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        family = self.family
        if family.prior is not None or family.design is None:
            return {}
        scale, coef, level = params["scale"], params["coef"], family.predictor_at_centre(params)
        is_free = ~parameters.is_fixed(fixed, "scale", scale)
        # The mean squared distance between each pair of lines, over the data's covariates.
        differences = coef[:, None] - coef
        separation = numerics.einsum("ijp,pq,ijq->ij", differences, family.design.cov, differences)
        separation += (level[:, None] - level) ** 2
        variance, n_free = scale**2, coef.shape[1] + 1
        thinness, distances = variance / variance[:, None], separation / variance
        spurious = is_spurious(counts, thinness, distances, n_free, rows_needed=n_free + 1)
        return {
            EXACT: (is_free & (scale < 2 * family.least_scale(params))).any(),
            SPURIOUS: (is_free & spurious).any(),
        }

    def row_rounding(self, params: Params) -> Array:
        shared, own = self.family.predictor_rounding(params)
        # At the best line the residuals sum to zero, so an error that all rows share has no
        # first-order effect.
        return own / (4 * params["scale"]) + (shared / params["scale"]) ** 2


def _sum_of_squares(stats: Residuals, params: Params) -> Array:
    """Return Σ w (y - intercept - coef · x)² for each component, ``(k,)``."""
    return stats.about(coefficients(params)).squares[:, 0, 0]


def _log_normal(residual: Array, scale: Array) -> Array:
    return -0.5 * (LOG_2PI + (residual / scale) ** 2) - jnp.log(scale)
