"""Exponential components."""

import jax
import jax.numpy as jnp
import numpy as np

from emjax.constraints import positive
from emjax.core import numerics, parameters, scalar_priors
from emjax.core.data.containers import Rows
from emjax.core.errors import Flaw
from emjax.core.types import Array, Fixed, Key, Params
from emjax.families.common.columnwise import NOT_NEGATIVE
from emjax.families.common.exponential_family import ExponentialFamily, Totals

ON_ZEROS = Flaw(
    "a component holds only values of zero, so that its rate has no bound",
    "Use fewer components, or pass prior=em.priors.Gamma() to the family",
)


class Exponential(ExponentialFamily):
    """Waiting times in independent columns, p(x) = rate exp(-rate x), with ``rate (k, d)``.

    With N a component's weighted count and Σx its weighted sum, Q = N log rate - rate Σx is
    largest at rate = N / Σx. A Gamma(a, b) prior adds a - 1 to N and b to Σx.

    Args:
        prior: an ``em.priors.Gamma`` on the rates, or None for maximum likelihood.

    Example:
        >>> import emjax as em
        >>> start = {"weights": [1.0], "rate": [[1.0]]}
        >>> params = em.step(em.Mixture(em.Exponential(), 1), start, [1.0, 4.0, 7.0])
        >>> round(float(params["rate"][0, 0]), 2)  # One over the mean.
        0.25

    References:
        Jewell (1982), "Mixtures of exponential distributions", *The Annals of Statistics* 10.
    """

    constraints = {"rate": positive}
    location = "rate"
    support = NOT_NEGATIVE
    conjugate = scalar_priors.Gamma

    # The log density, from which the base class derives the E-step and Q.

    def natural(self, params: Params) -> tuple[Array, Array]:
        return -params["rate"][..., None], -numerics.safe_log(params["rate"])

    # M-step.

    def maximize(self, params: Params, stats: Totals, rows: Rows, fixed: Fixed) -> Params:
        events, exposure = stats.count, stats.total[..., 0]
        if self.prior is not None:
            events = jnp.maximum(events + (self.prior.shape - 1), 0)
            exposure = exposure + self.prior.rate
        exposure = jnp.maximum(exposure, events / _max_rate())  # Keeps the rate finite on zeros.
        rate = numerics.divide(events, exposure, params["rate"])
        return parameters.impose({"rate": rate}, fixed, self.constraints)

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        on_zeros = (params["rate"] > _max_rate() / 2).any()
        return {ON_ZEROS: on_zeros, **super().collapses(params, counts, fixed)}

    # Starting values, imputation and samples.

    def embed(self, rows: Rows) -> Array:
        # Components differ in scale, which the logarithm turns into a difference in location.
        # Zero has no logarithm, so treat it as missing.
        return jnp.log(jnp.where(rows.values > 0, rows.values, jnp.nan))

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        mean, _ = self.averages(rows.values, responsibilities)
        noise = jax.random.uniform(key, mean.shape, minval=0.7, maxval=1.4)
        return {"rate": numerics.divide(noise, mean, 1.0)}

    def expectation(self, params: Params) -> Array:
        return 1 / params["rate"]

    def draw(self, params: Params, key: Key) -> Array:
        return jax.random.exponential(key, params["rate"].shape) / params["rate"]


def _max_rate() -> float:
    """Return the rate that is used in place of infinity.

    It is just below the square root of the largest float, so that it can still be squared, and
    above the rate of any data that can be fitted.
    """
    return float(np.finfo(numerics.float_dtype()).max) ** 0.48
