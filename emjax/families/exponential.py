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

    Q = N log rate - rate Σx is largest at rate = N / Σx. A Gamma(a, b) prior adds a - 1 to N and
    b to Σx.

    Args:
        prior: an ``em.priors.Gamma`` on the rates, or None for maximum likelihood.
    """

    constraints = {"rate": positive}
    location = "rate"
    support = NOT_NEGATIVE
    conjugate = scalar_priors.Gamma

    def natural(self, params: Params) -> tuple[Array, Array]:
        return -params["rate"][..., None], -numerics.safe_log(params["rate"])

    def maximize(self, params: Params, stats: Totals, rows: Rows, fixed: Fixed) -> Params:
        events, exposure = stats.count, stats.total[..., 0]
        if self.prior is not None:
            events = jnp.maximum(events + (self.prior.shape - 1), 0)
            exposure = exposure + self.prior.rate
        rate = numerics.divide(events, jnp.maximum(exposure, events / _ceiling()), params["rate"])
        return parameters.impose({"rate": rate}, fixed, self.constraints)

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        on_zeros = (params["rate"] > _ceiling() / 2).any()
        return {ON_ZEROS: on_zeros, **super().collapses(params, counts, fixed)}

    def embed(self, rows: Rows) -> Array:
        # Components differ in scale, which logarithms turn into a shift. A zero has none.
        return jnp.log(jnp.where(rows.values > 0, rows.values, jnp.nan))

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        mean = self.averages(rows.values, responsibilities)[0]
        shake = jax.random.uniform(key, mean.shape, minval=0.7, maxval=1.4)
        return {"rate": numerics.divide(shake, mean, 1.0)}

    def expectation(self, params: Params) -> Array:
        return 1 / params["rate"]

    def draw(self, params: Params, key: Key) -> Array:
        return jax.random.exponential(key, params["rate"].shape) / params["rate"]


def _ceiling() -> float:
    """The rate that stands for infinity: beyond that of any data that may be fitted."""
    return float(np.finfo(numerics.float_dtype()).max) ** 0.48
