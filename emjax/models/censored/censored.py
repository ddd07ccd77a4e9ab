"""Regression on a response that is known only to lie in an interval."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics, parameters
from emjax.core.data.table import Table
from emjax.core.errors import DataError, Flaw
from emjax.core.model import read_arguments
from emjax.core.numerics import LOG_2PI, matmul
from emjax.core.numerics.chunks import chunk_rows, map_over_chunks
from emjax.core.types import Array, Fixed, Key, Params, Scalar
from emjax.models.censored.regression import PERFECT_FIT, Limited, LimitedRegression
from emjax.models.censored.restricted import Restricted
from emjax.models.common.residuals import Residuals

SEPARATED = Flaw(
    "a coefficient runs away to infinity, because all the rows that it affects are censored on "
    "the same side",
    "Leave out or merge the covariate that picks those rows, or fix its coefficient",
)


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
        upper: the limit from above.
    """

    additive = True

    def e_step(self, params: Params, data: Any) -> tuple[Residuals, Scalar]:
        rows, scale = self.prepare(data), params["scale"]
        design = self.design_of(rows)

        def over(rows: Limited) -> tuple[Array, ...]:
            latent, z, weights = (
                self.restricted(params, rows),
                design.rows(rows.covariates),
                rows.weights,
            )
            offset, variance = latent.moments()
            residual = scale * (latent.distance + offset)
            log_mass = latent.log_integral() - (latent.distance**2 + LOG_2PI) / 2
            log_mass -= jnp.where(latent.high > latent.low, 0, jnp.log(scale))
            return (
                weights.sum(),
                matmul(z.T * weights, z),
                matmul(weights * residual, z)[None],
                numerics.weigh(weights, residual**2 + scale**2 * variance).sum().reshape(1, 1),
                numerics.weigh(weights, log_mass).sum(),
            )

        *sums, log_likelihood = self.sum_over(over, rows)
        return Residuals(design.coefficients(params)[None], *sums), log_likelihood

    def q(self, params: Params, stats: Residuals, data: Any) -> Scalar:
        coefficients = self.design_of(self.prepare(data)).coefficients(params)
        return stats.log_density(coefficients[None], params["scale"].reshape(1, 1) ** 2)

    def m_step(
        self, params: Params, stats: Residuals, data: Any, *, fixed: Fixed | None = None
    ) -> Params:
        design = self.design_of(self.prepare(data))
        params = parameters.impose(params, fixed, self.constraints)
        stats = stats.about(design.coefficients(params)[None])
        change = design.solve(stats.gram, stats.cross[0], fixed)
        variance = stats.covariance(stats.origin + change, params["scale"] ** 2)[0, 0]
        new = design.moved(params, change, fixed) | {"scale": jnp.sqrt(variance)}
        return parameters.impose(new, fixed, self.constraints)

    # Using a fit.

    def impute(self, params: Params, data: Any) -> Array:
        """The mean of y* given each row's interval, ``(n,)``. Exact values stay as they are."""
        return _impute(*read_arguments(self, params, data))

    # Hooks.

    def draw(self, key: Key, mean: Array, scale: Scalar, lower: Array, upper: Array) -> Array:
        return jnp.clip(mean + scale * jax.random.normal(key, mean.shape, mean.dtype), lower, upper)

    def read_response(self, table: Table) -> tuple[Any, Any, Any]:
        n, d = table.shape
        if d > 2:
            raise DataError(
                f"data has shape {(n, d)}; expected ({n},) for the response, or ({n}, 2) for "
                "intervals. Pass predictors as em.Data(response, covariates=...)."
            )
        ends = table.numeric() if d == 1 else _with_open_ends(table)
        lower, upper = self.limits(n, ends)
        xp = numerics.namespace(ends, lower, upper)
        low = xp.where(xp.isnan(ends[:, 0]), -np.inf, ends[:, 0])
        high = xp.where(xp.isnan(ends[:, -1]), np.inf, ends[:, -1])
        # An end at or beyond a limit stands for everything beyond that limit.
        low, high = (
            xp.where(low <= lower, -np.inf, xp.minimum(low, upper)),
            xp.where(high >= upper, np.inf, xp.maximum(high, lower)),
        )
        first, second = xp.where(xp.isinf(low), high, low), xp.where(xp.isinf(high), low, high)
        unknown = xp.isinf(first)
        return xp.where(unknown, np.nan, (xp.where(unknown, 0, first) + second) / 2), low, high

    def flaws(self, params: Params, data: Limited, fixed: Fixed) -> dict[Flaw, Array]:
        latent = self.restricted(params, data)
        separated = self._is_separated(latent, data, fixed)
        perfect = self.fits_perfectly(params, data, latent.distance * params["scale"], fixed)
        return {SEPARATED: separated, PERFECT_FIT: perfect & ~separated}

    def _is_separated(self, latent: Restricted, rows: Limited, fixed: Fixed) -> Array:
        """Whether some change of the coefficients moves rows only towards their open ends.

        If there is one, it is where the data has least information, which inverse iteration finds.
        """
        design, weights = self.design_of(rows), rows.weights
        z = design.rows(rows.covariates)
        side = 1.0 * jnp.isinf(rows.values[:, 2]) - jnp.isinf(rows.values[:, 1])
        # Rows that lie well inside an open interval all count as saying equally little.
        is_loose = (side != 0) & (latent.moments()[1] > 0.9)
        information = matmul(z.T * (weights * jnp.where(is_loose, 1e-4, 1)), z)

        def sharpen(_: Array, moves: Array) -> Array:
            moves = matmul(z, design.solve(information, matmul(weights * moves, z), fixed))
            return numerics.divide(moves, jnp.where(weights > 0, abs(moves), 0).max())

        moves = jax.lax.fori_loop(0, 8, sharpen, side)
        against = jnp.where(side * moves > 0, 0, moves)
        return (weights * against**2).sum() < 1e-8 * (weights * moves**2).sum()


def _with_open_ends(table: Table) -> Any:
    """Validated intervals ``(n, 2)``, with NaN for an open end."""
    xp = numerics.namespace(table.cells)
    is_open = table.cells == np.array([-np.inf, np.inf])
    ends = Table(xp.where(is_open, np.nan, table.cells), table.names, table.argument).numeric()
    table.refuse(ends > ends[:, 1:], "an interval's lower end, no higher than the next column")
    return ends


@jax.jit
def _impute(model: CensoredRegression, params: Params, rows: Limited) -> Array:
    def over(rows: Limited) -> Array:
        latent = model.restricted(params, rows)
        return latent.anchor + params["scale"] * latent.moments()[0]

    return map_over_chunks(over, rows, chunk_rows(64))
