"""Bernoulli components."""

import jax
import jax.numpy as jnp

from emjax.constraints import unit_interval
from emjax.core import numerics, parameters, scalar_priors
from emjax.core.data.containers import Rows
from emjax.core.types import Array, Fixed, Key, Params
from emjax.families.common.columnwise import BINARY
from emjax.families.common.exponential_family import (
    ExponentialFamily,
    Totals,
    perturb_probabilities,
)

# Starts may be drawn from a subsample, so an outcome that it lacks keeps this probability.
_UNSEEN_OUTCOME = 1e-3


class Bernoulli(ExponentialFamily):
    """Zeros and ones in independent columns, p(1) = probs, with ``probs (k, d)``.

    A mixture of these is a latent class model. With N₁ a component's weighted number of ones and
    N₀ of zeros, Q = N₁ log probs + N₀ log(1 - probs) is largest at probs = N₁ / (N₁ + N₀). A
    Beta(a, b) prior adds a - 1 to N₁ and b - 1 to N₀.

    Args:
        prior: an ``em.priors.Beta`` on the probabilities, or None for maximum likelihood.

    Example:
        >>> import emjax as em
        >>> answers = [[1, 0], [1, 0], [1, 1], [0, 0]]
        >>> start = {"weights": [1.0], "probs": [[0.5, 0.5]]}
        >>> params = em.step(em.Mixture(em.Bernoulli(), 1), start, answers)
        >>> [round(float(p), 2) for p in params["probs"][0]]
        [0.75, 0.25]

    References:
        Lazarsfeld and Henry (1968), *Latent Structure Analysis*, Houghton Mifflin.
    """

    constraints = {"probs": unit_interval}
    location = "probs"
    support = BINARY
    conjugate = scalar_priors.Beta

    # The log density, from which the base class derives the E-step and Q.

    def natural(self, params: Params) -> tuple[Array, Array]:
        # T(x) = [x, 1 - x] and η = [log p, log(1 - p)]. The usual logit would give inf - inf at a
        # probability of 1.
        return numerics.safe_log(_with_complement(params["probs"])), jnp.zeros_like(params["probs"])

    def sufficient(self, x: Array) -> Array:
        return _with_complement(x, axis=1)

    # M-step.

    def maximize(self, params: Params, stats: Totals, rows: Rows, fixed: Fixed) -> Params:
        ones, zeros = stats.total[..., 0], stats.total[..., 1]
        if self.prior is not None:
            ones = jnp.maximum(ones + (self.prior.a - 1), 0)
            zeros = jnp.maximum(zeros + (self.prior.b - 1), 0)
        probs = numerics.divide(ones, ones + zeros, params["probs"])
        # If a probability were rounded up to 1, no later step could give the component a zero.
        probs = jnp.where((zeros > 0) & (probs >= 1), 1 - numerics.epsilon() / 2, probs)
        return parameters.impose({"probs": probs}, fixed, self.constraints)

    # Starting values, imputation and samples.

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        probs, overall = self.averages(rows.values, responsibilities)
        probs, overall = _with_complement(probs), _with_complement(overall) + _UNSEEN_OUTCOME
        return {"probs": perturb_probabilities(key, probs, overall, len(overall))[..., 0]}

    def expectation(self, params: Params) -> Array:
        return params["probs"]

    def draw(self, params: Params, key: Key) -> Array:
        return jax.random.bernoulli(key, params["probs"]).astype(params["probs"].dtype)


def _with_complement(x: Array, axis: int = -1) -> Array:
    """Stack x and 1 - x along a new axis."""
    return jnp.stack([x, 1 - x], axis=axis)
