"""The steps of a linear regression with ``d`` correlated responses, y ~ N(intercept + coef x, Σ).

With N a component's total weight and R the weighted sum of its residuals' outer products,

    Q = -½ Σₖ [N (d log 2π + log det Σ) + tr Σ⁻¹ R],

which is largest at each response's weighted least-squares line and Σ = R / N. A missing response
is a latent variable: the sums are then expectations given the observed responses of its row.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core import numerics, parameters
from emjax.core.data.columns import Columns
from emjax.core.data.containers import Rows
from emjax.core.errors import Flaw
from emjax.core.family import Kernel
from emjax.core.numerics import LOG_2PI, linalg
from emjax.core.numerics.regression import Residuals
from emjax.core.types import Array, Fixed, Key, Params, Scalar
from emjax.families.common.spurious import is_spurious
from emjax.families.gaussian import degeneracy
from emjax.families.gaussian.covariance import LAYOUTS
from emjax.families.gaussian.e_step import if_complete
from emjax.families.gaussian.missing import Conditional, condition_full
from emjax.families.gaussian.whitening import Whitening
from emjax.families.regression import multivariate_fast
from emjax.families.regression.least_squares import coefficients, robust_scale, weighted_moments

if TYPE_CHECKING:
    from emjax.families.regression.linear import LinearRegression

_FULL = LAYOUTS["full"]
# Where only the covariates are collinear, rounding still gives the responses a trace of jitter.
# Jitter under this share of a response's variance is such a trace.
_LEAST_JITTER = 1e-9

REDUNDANT_RESPONSES = degeneracy.REDUNDANT_COLUMNS._replace(
    cause="a response is constant, duplicated or an exact combination of other responses and "
    "covariates, or there are more of those than rows"
)


def joint_whitening(columns: Columns, p: int, has_missing: bool | None) -> Whitening:
    """Return the whitening of ``columns``, which are ``p`` covariates and then the responses.

    Its jitter and quantisation variance are those of the responses alone. It has a whitener only if
    the fast path can handle the data.
    """
    whitening = Whitening.of(columns, _FULL, has_missing)
    if whitening.whitener is not None and (has_missing or whitening.jitter.any()):
        whitening = whitening.replace(factor=None, whitener=None)
    jitter = whitening.jitter[p:, p:]
    needs_jitter = (jitter.diagonal() > _LEAST_JITTER * whitening.variance[p:]).any()
    return whitening.replace(
        jitter=jitter * needs_jitter, quantisation_variance=whitening.quantisation_variance[p:]
    )


class Multivariate(NamedTuple):
    """The hooks of ``family`` for ``intercept (k, d)``, ``coef (k, d, p)``, ``cov (k, d, d)``."""

    family: "LinearRegression"

    def covariance(self, params: Params) -> Array:
        """Return the covariances of the noise, ``(k, d, d)``."""
        return params["cov"]

    # The E-step.

    def kernel(self, params: Params) -> Kernel:
        family, (k, d, p) = self.family, params["coef"].shape
        whitener, log_det = linalg.whiten(params["cov"])

        def log_densities(rows: Rows) -> Array:
            # With its missing responses at their conditional mean, a row has the distance of its
            # observed ones. And det Σ is the product of the marginal and conditional determinants.
            residuals = self._residuals(params, whitener, rows)
            distances = (linalg.product(whitener, residuals.offsets) ** 2).sum(axis=1)
            n_observed = (~jnp.isnan(rows.values)).sum(axis=1, dtype=distances.dtype)
            return -0.5 * (distances + n_observed * LOG_2PI + log_det[:, None] - residuals.log_det)

        def sums(rows: Rows, responsibilities: Array) -> Residuals:
            assert rows.covariates is not None
            weights = responsibilities * family.has_response(rows.values)
            residuals = self._residuals(params, whitener, rows, weights)
            assert residuals.cov is not None
            x = jnp.broadcast_to(rows.covariates.T, (k, p, len(rows.values)))
            moments = weighted_moments(jnp.concatenate([x, residuals.offsets], axis=1), weights)
            stats = Residuals.from_moments(coefficients(params), moments)
            return stats.replace(squares=stats.squares + residuals.cov)

        stable = Kernel(log_densities, sums, self._with_jitter, width=2 * (p + d))
        return multivariate_fast.kernel(family, params, stable) if family.raw_moments else stable

    def _residuals(
        self, params: Params, whitener: Array, rows: Rows, weights: Array | None = None
    ) -> Conditional:
        """Return the residuals ``(k, d, n)``, with the missing ones at their conditional mean."""
        predictor = self.family.predictor(params, rows.covariates)

        def complete() -> Conditional:
            cov = None if weights is None else jnp.zeros_like(whitener)
            return Conditional(rows.values.T - predictor, jnp.zeros_like(predictor[:, 0]), cov)

        def incomplete() -> Conditional:
            return condition_full(predictor, _FULL.precision(whitener), rows.values, weights)

        return if_complete(rows, complete, incomplete)

    def _with_jitter(self, stats: Residuals) -> Residuals:
        """Add the data's jitter, which is zero unless some response is redundant."""
        whitening = self.family.whitening
        if whitening is None or self.family.prior is not None:
            return stats
        return stats.replace(squares=stats.squares + stats.count[:, None, None] * whitening.jitter)

    # Q and the M-step.

    def expected_log_prob(self, params: Params, stats: Residuals) -> Scalar:
        return stats.log_density(coefficients(params), params["cov"]).sum()

    def maximize(self, params: Params, stats: Residuals, count: Array, fixed: Fixed) -> Params:
        """Fit the lines to ``stats``, and divide their sums of squares by ``count (k,)``."""
        stats = stats.about(coefficients(params)).replace(count=count)
        given = None
        if "intercept" in fixed or "coef" in fixed:
            all_free = {name: jnp.full_like(value, jnp.nan) for name, value in params.items()}
            given = coefficients(all_free | dict(fixed))
        best, cov = stats.maximize(stats.origin, params["cov"], given, fixed.get("cov"))
        line = {"intercept": best[..., 0], "coef": best[..., 1:]}

        # The new Σ is the old one less what the step removed, and has the rounding error of that
        # difference. If Σ is no larger than its error in some direction, add the error to it.
        old_variances = numerics.divide(linalg.diagonal(stats.squares), count[:, None])
        removed = jnp.maximum(old_variances - linalg.diagonal(cov), 0)
        error = 8 * numerics.epsilon() * removed + self.family.least_scale(line) ** 2
        floor = lax.stop_gradient(_FULL.from_diagonal(error))
        is_above = jnp.isfinite(linalg.whiten(lax.stop_gradient(cov) - floor)[1])
        return line | {"cov": cov + jnp.where(is_above[:, None, None], 0, floor)}

    # Starts, densities and samples.

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        """Fit a line to each response where it is observed, and start with uncorrelated noise."""
        assert rows.covariates is not None
        family, x, y = self.family, rows.covariates, rows.values.T
        k, p = len(responsibilities), x.shape[1]
        observed, row_weights = ~jnp.isnan(y), responsibilities.sum(axis=0)
        weights = family.starting_weights(key, rows, responsibilities, p + 2)[:, None] * observed
        # If too few of a component's rows have some response, that response takes all the rows.
        is_determined = (weights > 0).sum(axis=2, keepdims=True) > p
        weights = jnp.where(is_determined, weights, row_weights * observed)

        def fit_lines(response: Array, weights: Array) -> Array:
            moments = weighted_moments(jnp.concatenate([x.T, response[None]]), weights)
            return Residuals.from_moments(jnp.zeros((k, 1, 1 + p)), moments).least_squares()[:, 0]

        best = jax.vmap(fit_lines, (0, 1), 1)(jnp.nan_to_num(y), weights)
        line = {"intercept": best[..., 0], "coef": best[..., 1:]}
        distance = jnp.where(observed, jnp.abs(jnp.nan_to_num(y) - family.predictor(line, x)), 0)
        squares = numerics.weigh(weights, distance**2).sum(axis=2)
        variance = numerics.divide(squares, weights.sum(axis=2), family.unit**2)
        fitted_scale = jnp.sqrt(variance + family.least_scale(line) ** 2)

        # Estimate each line's scales from the rows that are nearest to that line. Comparing the
        # products of the responses' distances makes that independent of their units.
        logs = jnp.log(jnp.where(observed, distance, 1)).sum(axis=1)
        is_active = responsibilities.any(axis=1, keepdims=True)
        nearest = jnp.where(is_active, logs, jnp.inf).argmin(axis=0)
        shares = (np.arange(k)[:, None, None] == nearest) * row_weights * observed
        variance = robust_scale(distance, shares, fitted_scale) ** 2
        # The variance of an exact line would otherwise underflow in float32.
        smallest = jnp.finfo(variance.dtype).tiny / numerics.epsilon()
        jitter = 0 if family.whitening is None else family.whitening.jitter
        return line | {"cov": _FULL.from_diagonal(jnp.maximum(variance, smallest)) + jitter}

    def log_prob(self, params: Params, x: Array, covariates: Array | None) -> Scalar:
        assert covariates is not None
        stable = Multivariate(self.family.replace(raw_moments=False))
        kernel = stable.kernel({name: value[None] for name, value in params.items()})
        return kernel.log_densities(Rows(x[None], covariates=covariates[None], missing=None))[0, 0]

    def draw_noise(self, params: Params, key: Key) -> Array:
        """Draw the residuals ``(d,)`` of one row from one component."""
        root = linalg.cholesky(params["cov"])
        return linalg.product(root, jax.random.normal(key, (len(root), 1), root.dtype))[:, 0]

    def expected_responses(self, params: Params, rows: Rows) -> Array:
        """Return the responses' means ``(k, d, n)`` under each component, given those observed."""
        residuals = self._residuals(params, linalg.whiten(params["cov"])[0], rows)
        return self.family.predictor(params, rows.covariates) + residuals.offsets

    # Checks of a finished fit, and rounding errors.

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        family, cov = self.family, params["cov"]
        if family.whitening is None:
            return {}
        is_fixed = {name: parameters.is_fixed(fixed, name, params[name]) for name in params}
        can_collapse = ~is_fixed["cov"].any(axis=(1, 2)) & (family.prior is None)
        # A Gaussian's tests take the rounding of a residual from the size of the mean. Here the
        # size of the predictor's terms takes its place.
        size = family.least_scale(params) / numerics.epsilon()
        flaws = degeneracy.gaussian_flaws(_FULL, family.whitening, size, cov, counts, can_collapse)
        redundant = flaws.pop(degeneracy.REDUNDANT_COLUMNS)
        # Each free coefficient of a response uses up one row. Counts are fractional, so round them.
        rows_needed = cov.shape[-1] + (~coefficients(is_fixed)).sum(axis=2).min(axis=1)
        too_few_rows = (counts > 0) & (counts < rows_needed - 0.5)
        own = {
            degeneracy.TOO_FEW_ROWS: (can_collapse & too_few_rows).any(),
            degeneracy.SPURIOUS: (can_collapse & self._is_spurious(params, counts)).any(),
        }
        return {REDUNDANT_RESPONSES: redundant} | flaws | own

    def _is_spurious(self, params: Params, counts: Array) -> Array:
        """Apply the rule for spurious components, with thinness tr(Σᵢ⁻¹ Σⱼ)."""
        assert self.family.design is not None
        cov, coef, level = params["cov"], params["coef"], self.family.predictor_at_centre(params)
        precision = _FULL.precision(linalg.whiten(cov)[0])
        # The mean outer product of the difference between two lines, over the data's covariates.
        slopes, levels = coef[:, None] - coef, level[:, None] - level
        separation = _FULL.transform(slopes, self.family.design.cov) + _FULL.outer(levels, levels)
        thinness = _FULL.trace_of_product(precision[:, None], cov)
        distances = _FULL.trace_of_product(precision, separation)
        # In its thinnest direction, a component can pass through d + p rows exactly.
        n_free = sum(coef.shape[1:])
        return is_spurious(counts, thinness, distances, n_free, rows_needed=n_free + 1)

    def row_rounding(self, params: Params) -> Array:
        shared, own = self.family.predictor_rounding(params)
        precision = linalg.diagonal(_FULL.precision(linalg.whiten(params["cov"])[0]))
        # At the best line the residuals sum to zero, so an error that all rows share has no
        # first-order effect. Strongly correlated responses also cancel digits of the distance.
        cancellation = numerics.epsilon() * precision * linalg.diagonal(params["cov"])
        return ((own * jnp.sqrt(precision) + cancellation) / 4 + shared**2 * precision).sum(axis=1)
