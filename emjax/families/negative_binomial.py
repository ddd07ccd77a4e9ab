"""Negative binomial components."""

import jax
import jax.numpy as jnp

from emjax.constraints import positive
from emjax.core import numerics, parameters
from emjax.core.data.containers import Rows
from emjax.core.optimize.newton import newton_in_bracket
from emjax.core.types import Array, Fixed, Key, Params
from emjax.families.common.columnwise import COUNTS, Columnwise
from emjax.families.common.saddlepoint import (
    SERIES_RADIUS,
    deviance_series,
    log_poisson,
    stirling_error,
)
from emjax.families.poisson import draw_poisson, starting_mean

# The ends of the search for the dispersion. Below _MIN_EXCESS / (1 + mean), or the same multiple
# of the machine epsilon, the variance cannot be told from a Poisson's. The upper end is far above
# the dispersion of any real counts.
_MIN_EXCESS = 1e-12
_MAX_LOG_DISPERSION = 20.0


class NegativeBinomial(Columnwise):
    """Overdispersed counts in independent columns, with variance = mean + dispersion × mean².

    The parameters are ``mean (k, d)`` and ``dispersion (k, d)``. With r = 1 / dispersion, which
    is ``n`` in SciPy and ``size`` in R,

        p(x) = Γ(r + x) / (Γ(r) x!) (r / (r + mean))ʳ (mean / (r + mean))ˣ.

    A dispersion of zero gives the Poisson. Q is the sum of log p(x), weighted by the
    responsibilities. Whatever the dispersion, it is largest at the weighted mean of the counts.
    Newton's method then finds the dispersion.

    Example:
        >>> import emjax as em
        >>> start = {"weights": [1.0], "mean": [[1.0]], "dispersion": [[1.0]]}
        >>> params = em.step(em.Mixture(em.NegativeBinomial(), 1), start, [0, 1, 2, 5, 12])
        >>> round(float(params["mean"][0, 0]), 1), round(float(params["dispersion"][0, 0]), 1)
        (4.0, 1.1)

    References:
        Lawless (1987), "Negative binomial and mixed Poisson regression", *The Canadian Journal of
        Statistics* 15.
    """

    constraints = {"mean": positive, "dispersion": positive}
    location = "mean"
    support = COUNTS

    def log_density(self, params: Params, x: Array) -> Array:
        # Write α for the dispersion, r = 1 / α and t = (r + x) / (r + mean). Applying Stirling's
        # formula to both gamma functions gives
        #
        #   log p = log Poisson(x | t mean) - r (t - 1 - log t) - ½ log(1 + α x) + Stirling errors.
        #
        # No digits cancel in this form, and all terms but the first vanish as α goes to zero.
        mean, alpha = params["mean"], params["dispersion"]
        t = (1 + alpha * x) / (1 + alpha * mean)
        residual = (x - mean) / (1 + alpha * mean)  # r (t - 1)
        u = alpha * residual  # t - 1
        near = jnp.abs(u) < SERIES_RADIUS
        by_series = u * residual * deviance_series(jnp.where(near, u, 0))
        deviance = jnp.where(near, by_series, residual - jnp.log(t) / jnp.where(near, 1, alpha))
        stirling = stirling_error(alpha / (1 + alpha * x)) - stirling_error(alpha)
        return log_poisson(x, mean * t) - deviance - 0.5 * jnp.log1p(alpha * x) + stirling

    def maximize(self, params: Params, stats: Array, rows: Rows, fixed: Fixed) -> Params:
        # The dispersion has no sufficient statistic, so ``stats`` are the responsibilities.
        values, shares = self.support.shares(rows, stats)
        mean = numerics.divide((shares * values).sum(-1), shares.sum(-1), params["mean"])
        mean = parameters.impose({"mean": mean}, fixed, {})["mean"]

        def q(log_dispersion: Array) -> Array:
            trial = {"mean": mean[..., None], "dispersion": jnp.exp(log_dispersion)[..., None]}
            return numerics.weigh(shares, self.log_density(trial, values)).sum(axis=-1)

        def slope(log_dispersion: Array) -> Array:
            return jax.jvp(q, (log_dispersion,), (jnp.ones_like(mean),))[1]

        # If the counts vary less than a Poisson's, the search ends at its lower limit.
        lowest = max(numerics.epsilon(), _MIN_EXCESS) / (1 + mean)
        old = params["dispersion"]
        start = jnp.log(jnp.maximum(old, lowest))
        log_dispersion = newton_in_bracket(slope, start, jnp.log(lowest), _MAX_LOG_DISPERSION)
        new = {"mean": mean, "dispersion": jnp.where(old == 0, 0, jnp.exp(log_dispersion))}
        return parameters.impose(new, fixed, self.constraints)

    def row_rounding(self, params: Params) -> Array:
        # Rounding x - mean changes the log density by about epsilon × mean / standard deviation.
        squared_ratio = params["mean"] / (1 + params["dispersion"] * params["mean"])
        return numerics.epsilon() * jnp.sqrt(squared_ratio).sum(axis=1)

    # Starting values, imputation and samples.

    def embed(self, rows: Rows) -> Array:
        return jnp.log1p(rows.values)

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        logs = self.embed(rows)
        first, _ = self.averages(logs, responsibilities)
        second, _ = self.averages(logs**2, responsibilities)
        mean = starting_mean(key, *self.averages(rows.values, responsibilities))
        # The variance of log x is about the dispersion. A hard partition makes it look too small,
        # so it has a floor.
        return {"mean": mean, "dispersion": jnp.maximum(second - first**2, 0.1 / (1 + mean))}

    def expectation(self, params: Params) -> Array:
        return params["mean"]

    def draw(self, params: Params, key: Key) -> Array:
        # A count is Poisson at the mean times a gamma variable of mean 1 and variance α.
        gamma_key, count_key = jax.random.split(key)
        alpha = jnp.maximum(params["dispersion"], numerics.epsilon() ** 2)
        factor = jax.random.gamma(gamma_key, 1 / alpha) * alpha
        return draw_poisson(count_key, params["mean"] * factor)
