"""Poisson components."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from emjax.constraints import positive
from emjax.core import numerics, parameters, scalar_priors
from emjax.core.data.containers import Rows
from emjax.core.types import Array, Fixed, Key, Params
from emjax.families.common.columnwise import COUNTS
from emjax.families.common.exponential_family import ExponentialFamily, Totals
from emjax.families.common.saddlepoint import log_poisson


class Poisson(ExponentialFamily):
    """Counts in independent columns, p(x) = rateˣ exp(-rate) / x!, with ``rate (k, d)``.

    Q = Σx log rate - N rate is largest at rate = Σx / N. A Gamma(a, b) prior adds a - 1 to Σx
    and b to N.

    Args:
        prior: an ``em.priors.Gamma`` on the rates, or None for maximum likelihood.
    """

    constraints = {"rate": positive}
    location = "rate"
    support = COUNTS
    conjugate = scalar_priors.Gamma
    by_features = False

    def natural(self, params: Params) -> tuple[Array, Array]:
        return numerics.safe_log(params["rate"])[..., None], params["rate"]

    def log_base(self, x: Array) -> Array:
        return -gammaln(x + 1)

    def log_density(self, params: Params, x: Array) -> Array:
        return log_poisson(x, params["rate"])

    def cancellation(self, params: Params) -> Array:
        return params["rate"] * jnp.log1p(params["rate"])

    def maximize(self, params: Params, stats: Totals, rows: Rows, fixed: Fixed) -> Params:
        events, exposure = stats.total[..., 0], stats.count
        if self.prior is not None:
            events = jnp.maximum(events + (self.prior.shape - 1), 0)
            exposure = exposure + self.prior.rate
        rate = numerics.divide(events, exposure, params["rate"])
        return parameters.impose({"rate": rate}, fixed, self.constraints)

    def embed(self, rows: Rows) -> Array:
        return jnp.sqrt(rows.values)

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        return {"rate": rough_mean(key, *self.averages(rows.values, responsibilities))}

    def expectation(self, params: Params) -> Array:
        return params["rate"]

    def draw(self, params: Params, key: Key) -> Array:
        return draw_poisson(key, params["rate"])


def rough_mean(key: Key, mean: Array, overall: Array) -> Array:
    """Clusters' mean counts, shaken by part of a standard deviation and kept away from zero.

    Counts take few values and so have few partitions, and EM is slow to leave a mean near zero.
    """
    mean = jnp.maximum(mean, jnp.clip(overall, 1e-3, 1) / 4)
    shake = jax.random.uniform(key, mean.shape, minval=-0.7, maxval=0.7)
    return mean * jnp.exp(shake / jnp.sqrt(1 + mean))


def draw_poisson(key: Key, mean: Array) -> Array:
    """Poisson counts as floats."""
    # JAX's sampler tests for acceptance in float32, which distorts large counts. There the
    # normal quantile with its correction for skewness is the more accurate.
    large = mean > 1e4
    z = jax.random.normal(jax.random.fold_in(key, 1), mean.shape, mean.dtype)
    exact = jax.random.poisson(key, jnp.where(large, 1, mean)).astype(mean.dtype)
    return jnp.where(large, jnp.round(mean + jnp.sqrt(mean) * z + (z**2 - 1) / 6), exact)
