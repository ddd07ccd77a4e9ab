"""Regression on a response that is known only to lie in an interval."""

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics, parameters
from emjax.core.data.padding import per_row
from emjax.core.data.table import Table
from emjax.core.errors import DataError, Flaw
from emjax.core.model import read_arguments
from emjax.core.numerics import LOG_2PI, matmul
from emjax.core.numerics.chunks import chunk_rows, map_over_chunks
from emjax.core.numerics.regression import Residuals
from emjax.core.runtime.compilation import jit
from emjax.core.runtime.settings import entry_point
from emjax.core.types import Array, DataLike, Fixed, HostArray, Key, Params, Scalar
from emjax.models.censored.base import (
    PERFECT_FIT,
    QUADRATURE_WIDTH,
    IntervalRows,
    LimitedRegression,
)
from emjax.models.censored.truncated_normal import TruncatedNormal

SEPARATED = Flaw(
    "a coefficient runs away to infinity, because all the rows that it affects are censored on "
    "the same side",
    "Leave out or merge the covariate that picks those rows, or fix its coefficient",
)

# A row says almost nothing if its latent response keeps this share of its variance, given its
# interval. The search for a separation gives all such rows the same small weight.
_UNINFORMATIVE_VARIANCE = 0.9
_UNINFORMATIVE_WEIGHT = 1e-4
# Each inverse iteration shrinks the other directions by about that small weight, so few are needed.
_INVERSE_ITERATIONS = 8
# A direction separates the rows if at most this share of its squared movement is not towards an
# open end. That leaves room for the rounding of float32.
_SEPARATION_TOLERANCE = 1e-8


class CensoredRegression(LimitedRegression):
    """Tobit and interval regression: y* ~ N(intercept + x · coef, scale²), seen in an interval.

    The data is ``em.Data(y, covariates=x)``, or ``y`` alone for a censored normal. A value at or
    beyond a limit says only that y* is beyond it. Alternatively ``y`` has two columns, the ends
    of each row's interval: equal for an exact value, and infinite or NaN where open.

    The E-step finds the mean and variance of y* within each interval. With those,

        Q = -½ Σ [log 2π scale² + ((E y* - intercept - x · coef)² + Var y*) / scale²],

    so the M-step is least squares on E y*. The parameters are ``intercept ()``, ``coef (p,)`` and
    ``scale ()``.

    Args:
        lower: the limit from below: a number, one for each row, or None.
        upper: the limit from above, likewise.

    Example:
        Tobit regression of the number of affairs, which is censored at zero.

        >>> import emjax as em
        >>> affairs = em.datasets.load("affairs")
        >>> data = em.Data(affairs[:, 0], covariates=affairs[:, 1:])
        >>> result = em.fit(em.CensoredRegression(lower=0), data)
        >>> round(float(result.log_likelihood), 1)
        -705.6

    References:
        Tobin (1958). Estimation of relationships for limited dependent variables. Econometrica.

        Aitkin (1981). A note on the regression analysis of censored data. Technometrics.
    """

    additive = True

    def e_step(self, params: Params, data: DataLike) -> tuple[Residuals, Scalar]:
        rows = self.prepare(data)
        design, scale = self.design_of(rows), params["scale"]

        def sums(rows: IntervalRows) -> tuple[dict[str, Array], Scalar]:
            z, weights = design.matrix(rows.covariates), rows.weights
            latent = self.within_intervals(params, rows)
            from_mode, variance = latent.moments()
            residual = scale * (latent.distance + from_mode)
            expected_square = residual**2 + scale**2 * variance
            statistics = {
                "count": weights.sum(),
                "gram": matmul(z.T * weights, z),
                "cross": matmul(weights * residual, z)[None],
                "squares": numerics.weigh(weights, expected_square).sum().reshape(1, 1),
            }
            return statistics, numerics.weigh(weights, self._log_probs(latent, scale, rows)).sum()

        statistics, log_likelihood = self.sum_over(sums, rows)
        return Residuals(origin=design.coefficients(params)[None], **statistics), log_likelihood

    def _log_probs(self, latent: TruncatedNormal, scale: Scalar, rows: IntervalRows) -> Array:
        # An interval has a probability. An exact value has a density, which has units.
        log_probs = latent.log_integral() - (latent.distance**2 + LOG_2PI) / 2
        return log_probs - jnp.where(latent.high > latent.low, 0, jnp.log(scale))

    def q(self, params: Params, stats: Residuals, data: DataLike) -> Scalar:
        coefficients = self.design_of(self.prepare(data)).coefficients(params)
        return stats.log_density(coefficients[None], params["scale"].reshape(1, 1) ** 2)

    def m_step(
        self, params: Params, stats: Residuals, data: DataLike, *, fixed: Fixed | None = None
    ) -> Params:
        design = self.design_of(self.prepare(data))
        params = parameters.impose(params, fixed, self.constraints)
        stats = stats.about(design.coefficients(params)[None])
        change = design.solve(stats.gram, stats.cross[0], fixed)
        variance = stats.covariance(stats.origin + change, params["scale"] ** 2)[0, 0]
        new = design.apply_change(params, change, fixed) | {"scale": jnp.sqrt(variance)}
        return parameters.impose(new, fixed, self.constraints)

    # Using a fit.

    @entry_point
    def impute(self, params: Params, data: DataLike) -> Array:
        """Replace each censored response by its expected value.

        Args:
            params: the parameters, such as ``result.params``.
            data: the responses and covariates, as for fitting.

        Returns:
            The mean of y* given each row's interval, ``(n,)``. Exact values stay as they are.
        """
        return _impute(*read_arguments(self, params, data))

    # Simulating, reading the data and checking a fit.

    def draw(self, key: Key, mean: Array, scale: Scalar, lower: Array, upper: Array) -> Array:
        return jnp.clip(mean + scale * jax.random.normal(key, mean.shape, mean.dtype), lower, upper)

    def read_response(self, table: Table) -> tuple[HostArray, HostArray, HostArray]:
        n, d = table.shape
        if d > 2:
            raise DataError(
                f"data has shape {(n, d)}; expected ({n},) for the response, or ({n}, 2) for "
                "intervals. Pass predictors as em.Data(response, covariates=...)."
            )
        ends = table.numeric() if d == 1 else _read_intervals(table)
        lower, upper = self.limits(n, ends)
        xp = numerics.namespace(ends, lower, upper)
        low = xp.where(xp.isnan(ends[:, 0]), -np.inf, ends[:, 0])
        high = xp.where(xp.isnan(ends[:, -1]), np.inf, ends[:, -1])
        # An end at or beyond a limit stands for everything beyond that limit.
        low = xp.where(low <= lower, -np.inf, xp.minimum(low, upper))
        high = xp.where(high >= upper, np.inf, xp.maximum(high, lower))
        # The response is the middle of a bounded interval, or the finite end of a half-open one.
        # An interval with no finite end says nothing, so its response is missing.
        left = xp.where(xp.isinf(low), high, low)
        right = xp.where(xp.isinf(high), low, high)
        left = xp.where(xp.isinf(left), np.nan, left)
        return (left + right) / 2, low, high

    def flaws(self, params: Params, data: IntervalRows, fixed: Fixed) -> dict[Flaw, Array]:
        latent = self.within_intervals(params, data)
        separated = self._is_separated(latent, data, fixed)
        perfect = self.fits_perfectly(params, data, latent.distance * params["scale"], fixed)
        return {SEPARATED: separated, PERFECT_FIT: perfect & ~separated}

    def _is_separated(self, latent: TruncatedNormal, rows: IntervalRows, fixed: Fixed) -> Array:
        """Return whether some change of the coefficients moves means only towards open ends.

        The likelihood rises for ever along such a change, so it has no maximum. The change must be
        the direction in which the data has least information, and inverse iteration finds that.
        """
        design, weights = self.design_of(rows), rows.weights
        z = design.matrix(rows.covariates)
        # This is 1 for an interval that is open above, -1 for one that is open below, and else 0.
        open_side = 1.0 * jnp.isinf(rows.values[:, 2]) - jnp.isinf(rows.values[:, 1])
        _, variance = latent.moments()
        uninformative = (open_side != 0) & (variance > _UNINFORMATIVE_VARIANCE)
        information = matmul(
            z.T * (weights * jnp.where(uninformative, _UNINFORMATIVE_WEIGHT, 1)), z
        )

        def iterate(_: Array, shifts: Array) -> Array:
            """Improve ``shifts (n,)``, the movement of each row's mean along the direction."""
            shifts = matmul(z, design.solve(information, matmul(weights * shifts, z), fixed))
            return numerics.divide(shifts, jnp.where(weights > 0, abs(shifts), 0).max())

        shifts = jax.lax.fori_loop(0, _INVERSE_ITERATIONS, iterate, open_side)
        opposed = jnp.where(open_side * shifts > 0, 0, shifts)
        return (weights * opposed**2).sum() < _SEPARATION_TOLERANCE * (weights * shifts**2).sum()


def _read_intervals(table: Table) -> HostArray:
    """Validate intervals ``(n, 2)``, and return them with NaN for each open end."""
    xp = numerics.namespace(table.cells)
    is_open = table.cells == np.array([-np.inf, np.inf])
    ends = Table(xp.where(is_open, np.nan, table.cells), table.names, table.argument).numeric()
    table.refuse(ends > ends[:, 1:], "an interval's lower end, no higher than the next column")
    return ends


@per_row
@jit
def _impute(model: CensoredRegression, params: Params, rows: IntervalRows) -> Array:
    def expected_response(rows: IntervalRows) -> Array:
        latent = model.within_intervals(params, rows)
        from_mode, _ = latent.moments()
        return latent.mode + params["scale"] * from_mode

    return map_over_chunks(expected_response, rows, chunk_rows(QUADRATURE_WIDTH))
