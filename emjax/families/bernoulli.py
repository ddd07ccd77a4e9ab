"""Bernoulli components."""

import jax
import jax.numpy as jnp

from emjax.constraints import unit_interval
from emjax.core import numerics, parameters, scalar_priors
from emjax.core.data.containers import Rows
from emjax.core.types import Array, Fixed, Key, Params
from emjax.families.common.columnwise import BINARY
from emjax.families.common.exponential_family import ExponentialFamily, Totals, soften


class Bernoulli(ExponentialFamily):
    """Zeros and ones in independent columns, p(1) = probs, with ``probs (k, d)``.

    With N₁ expected ones and N₀ zeros, Q = N₁ log probs + N₀ log(1 - probs) is largest at
    probs = N₁ / (N₁ + N₀). A Beta(a, b) prior adds a - 1 to N₁ and b - 1 to N₀.

    Args:
        prior: an ``em.priors.Beta`` on the probabilities, or None for maximum likelihood.
    """

    constraints = {"probs": unit_interval}
    location = "probs"
    support = BINARY
    conjugate = scalar_priors.Beta

    def natural(self, params: Params) -> tuple[Array, Array]:
        # Both outcomes have a feature, since the logit is infinite at a probability of 0 or 1.
        return numerics.safe_log(_both(params["probs"])), jnp.zeros_like(params["probs"])

    def sufficient(self, x: Array) -> Array:
        return _both(x, axis=1)

    def maximize(self, params: Params, stats: Totals, rows: Rows, fixed: Fixed) -> Params:
        ones, zeros = stats.total[..., 0], stats.total[..., 1]
        if self.prior is not None:
            ones = jnp.maximum(ones + (self.prior.a - 1), 0)
            zeros = jnp.maximum(zeros + (self.prior.b - 1), 0)
        probs = numerics.divide(ones, ones + zeros, params["probs"])
        # Rounding up to 1 would rule out a zero for good.
        probs = jnp.where((zeros > 0) & (probs >= 1), 1 - numerics.epsilon() / 2, probs)
        return parameters.impose({"probs": probs}, fixed, self.constraints)

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        probs, overall = self.averages(rows.values, responsibilities)
        # The rows may be a sample, so an outcome that they lack must stay possible.
        return {"probs": soften(key, _both(probs), _both(overall) + 1e-3, len(overall))[..., 0]}

    def expectation(self, params: Params) -> Array:
        return params["probs"]

    def draw(self, params: Params, key: Key) -> Array:
        return jax.random.bernoulli(key, params["probs"]).astype(params["probs"].dtype)


def _both(x: Array, axis: int = -1) -> Array:
    return jnp.stack([x, 1 - x], axis=axis)
