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

# JAX's Poisson sampler tests for acceptance in float32, which distorts large counts. Above this
# mean, a normal approximation with a correction for skewness is more accurate.
_LARGE_MEAN = 1e4


class Poisson(ExponentialFamily):
    """Counts in independent columns, p(x) = rateˣ exp(-rate) / x!, with ``rate (k, d)``.

    With N a component's weighted count and Σx its weighted sum, Q = Σx log rate - N rate is
    largest at rate = Σx / N. A Gamma(a, b) prior adds a - 1 to Σx and b to N.

    Args:
        prior: an ``em.priors.Gamma`` on the rates, or None for maximum likelihood.

    Example:
        >>> import emjax as em
        >>> start = {"weights": [0.5, 0.5], "rate": [[1.0], [20.0]]}
        >>> params = em.step(em.Mixture(em.Poisson(), 2), start, [0, 1, 2, 28, 32])
        >>> [round(float(rate), 1) for rate in params["rate"][:, 0]]
        [1.0, 30.0]

    References:
        Hasselblad (1969), "Estimation of finite mixtures of distributions from the exponential
        family", *Journal of the American Statistical Association* 64.
    """

    constraints = {"rate": positive}
    location = "rate"
    support = COUNTS
    conjugate = scalar_priors.Gamma
    by_features = False

    # The log density, from which the base class derives the E-step and Q.

    def natural(self, params: Params) -> tuple[Array, Array]:
        return numerics.safe_log(params["rate"])[..., None], params["rate"]

    def log_base(self, x: Array) -> Array:
        return -gammaln(x + 1)

    def log_density(self, params: Params, x: Array) -> Array:
        return log_poisson(x, params["rate"])

    def cancellation(self, params: Params) -> Array:
        return params["rate"] * jnp.log1p(params["rate"])

    # M-step.

    def maximize(self, params: Params, stats: Totals, rows: Rows, fixed: Fixed) -> Params:
        events, exposure = stats.total[..., 0], stats.count
        if self.prior is not None:
            events = jnp.maximum(events + (self.prior.shape - 1), 0)
            exposure = exposure + self.prior.rate
        rate = numerics.divide(events, exposure, params["rate"])
        return parameters.impose({"rate": rate}, fixed, self.constraints)

    # Starting values, imputation and samples.

    def embed(self, rows: Rows) -> Array:
        # The square root of a Poisson count has about the same variance at every rate.
        return jnp.sqrt(rows.values)

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        return {"rate": starting_mean(key, *self.averages(rows.values, responsibilities))}

    def expectation(self, params: Params) -> Array:
        return params["rate"]

    def draw(self, params: Params, key: Key) -> Array:
        return draw_poisson(key, params["rate"])


def starting_mean(key: Key, mean: Array, overall: Array) -> Array:
    """Make starting values from clusters' mean counts ``(k, d)`` and the ``overall (d,)`` ones.

    EM is slow to leave a mean near zero, so each mean is raised to a floor. Counts take few
    values, so many restarts draw the same partition. Noise of up to 0.7 standard deviations makes
    their starts differ.
    """
    mean = jnp.maximum(mean, jnp.clip(overall, 1e-3, 1) / 4)
    noise = jax.random.uniform(key, mean.shape, minval=-0.7, maxval=0.7)
    return mean * jnp.exp(noise / jnp.sqrt(1 + mean))


def draw_poisson(key: Key, mean: Array) -> Array:
    """Draw Poisson counts, as floats."""
    large = mean > _LARGE_MEAN
    z = jax.random.normal(jax.random.fold_in(key, 1), mean.shape, mean.dtype)
    exact = jax.random.poisson(key, jnp.where(large, 1, mean)).astype(mean.dtype)
    return jnp.where(large, jnp.round(mean + jnp.sqrt(mean) * z + (z**2 - 1) / 6), exact)
