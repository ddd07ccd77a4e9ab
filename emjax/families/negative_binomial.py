"""Negative binomial components."""

import jax
import jax.numpy as jnp

from emjax.constraints import positive
from emjax.core import numerics, parameters
from emjax.core.data.containers import Rows
from emjax.core.optimize.newton import newton_in_bracket
from emjax.core.types import Array, Fixed, Key, Params
from emjax.families.common.columnwise import COUNTS, Columnwise
from emjax.families.common.saddlepoint import deviance_series, log_poisson, stirling_error
from emjax.families.poisson import draw_poisson, rough_mean


class NegativeBinomial(Columnwise):
    """Counts in independent columns, with variance = mean + dispersion × mean².

    The parameters are ``mean (k, d)`` and ``dispersion (k, d)``. A count is Poisson at the mean
    times a gamma variable whose variance is the dispersion, so a dispersion of zero gives the
    Poisson. Its reciprocal is ``n`` in SciPy and ``size`` in R.

    Whatever the dispersion, Q is largest at the weighted mean of the counts. Newton's method then
    finds the dispersion.
    """

    constraints = {"mean": positive, "dispersion": positive}
    location = "mean"
    support = COUNTS

    def log_density(self, params: Params, x: Array) -> Array:
        # With r = 1 / α, Stirling's formula leaves a Poisson at t times the mean, where
        # t = (r + x) / (r + mean), and terms that vanish with α and cancel no digits.
        mean, alpha = params["mean"], params["dispersion"]
        t = (1 + alpha * x) / (1 + alpha * mean)
        residual = (x - mean) / (1 + alpha * mean)
        gap = alpha * residual
        near = jnp.abs(gap) < 0.25
        close = gap * residual * deviance_series(jnp.where(near, gap, 0))
        distance = jnp.where(near, close, residual - jnp.log(t) / jnp.where(near, 1, alpha))
        stirling = stirling_error(alpha / (1 + alpha * x)) - stirling_error(alpha)
        return log_poisson(x, mean * t) - distance - 0.5 * jnp.log1p(alpha * x) + stirling

    def maximize(self, params: Params, stats: Array, rows: Rows, fixed: Fixed) -> Params:
        values, shares = self.support.shares(rows, stats)
        mean = numerics.divide((shares * values).sum(-1), shares.sum(-1), params["mean"])
        mean = parameters.impose({"mean": mean}, fixed, {})["mean"]

        def q(log_dispersion: Array) -> Array:
            one = {"mean": mean[..., None], "dispersion": jnp.exp(log_dispersion)[..., None]}
            return numerics.weigh(shares, self.log_density(one, values)).sum(axis=-1)

        def slope(log_dispersion: Array) -> Array:
            return jax.jvp(q, (log_dispersion,), (jnp.ones_like(mean),))[1]

        # Counts that vary less than a Poisson's end where the two cannot be told apart.
        old, lowest = params["dispersion"], max(numerics.epsilon(), 1e-12) / (1 + mean)
        top = newton_in_bracket(slope, jnp.log(jnp.maximum(old, lowest)), jnp.log(lowest), 20.0)
        new = {"mean": mean, "dispersion": jnp.where(old == 0, 0, jnp.exp(top))}
        return parameters.impose(new, fixed, self.constraints)

    def row_rounding(self, params: Params) -> Array:
        poisson_like = params["mean"] / (1 + params["dispersion"] * params["mean"])
        return numerics.epsilon() * jnp.sqrt(poisson_like).sum(axis=1)

    def embed(self, rows: Rows) -> Array:
        return jnp.log1p(rows.values)

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        logs = self.embed(rows)
        first, second = (self.averages(x, responsibilities)[0] for x in (logs, logs**2))
        mean = rough_mean(key, *self.averages(rows.values, responsibilities))
        # The variance of the logarithm is about the dispersion, which a hard partition understates.
        return {"mean": mean, "dispersion": jnp.maximum(second - first**2, 0.1 / (1 + mean))}

    def expectation(self, params: Params) -> Array:
        return params["mean"]

    def draw(self, params: Params, key: Key) -> Array:
        gamma_key, count_key = jax.random.split(key)
        alpha = jnp.maximum(params["dispersion"], numerics.epsilon() ** 2)
        factor = jax.random.gamma(gamma_key, 1 / alpha) * alpha
        return draw_poisson(count_key, params["mean"] * factor)
