"""Conjugate priors on single numbers: rates and probabilities.

Users get them from `emjax.priors`. They are defined here because saved files name them by folder.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from emjax.core import numerics
from emjax.core.module import Module
from emjax.core.types import Array, Scalar


class Gamma(Module):
    """A prior on each entry of a rate: p(λ) ∝ λ^(shape - 1) exp(-rate λ).

    For a Poisson rate, the posterior mode adds shape - 1 events and ``rate`` rows to the data.

    Args:
        shape: a positive number, or an array that broadcasts against the parameter.
        rate: a positive number, or an array that broadcasts against the parameter.

    Example:
        >>> import emjax as em
        >>> family = em.Poisson(prior=em.priors.Gamma(2.0, 1.0))
        >>> round(float(family.prior.log_density(1.0)), 3)
        -1.0
    """

    def __init__(self, shape: float | Array = 1.0, rate: float | Array = 1.0) -> None:
        self.shape = read_positive("shape", shape)
        self.rate = read_positive("rate", rate)

    def log_density(self, value: Array) -> Scalar:
        """Compute the log density of the prior.

        Args:
            value: the rates.

        Returns:
            The log density, summed over all entries.
        """
        constant = self.shape * jnp.log(self.rate) - gammaln(self.shape)
        power = numerics.weigh(self.shape - 1, numerics.safe_log(value))
        return (constant + power - self.rate * value).sum()


class Beta(Module):
    """A prior on each entry of a probability: p(π) ∝ π^(a - 1) (1 - π)^(b - 1).

    The posterior mode adds a - 1 successes and b - 1 failures to the data.

    Args:
        a: a positive number, or an array that broadcasts against the parameter.
        b: a positive number, or an array that broadcasts against the parameter.

    Example:
        >>> import emjax as em
        >>> family = em.Bernoulli(prior=em.priors.Beta(2.0, 2.0))
        >>> round(float(family.prior.log_density(0.5)), 3)
        0.405
    """

    def __init__(self, a: float | Array = 1.0, b: float | Array = 1.0) -> None:
        self.a = read_positive("a", a)
        self.b = read_positive("b", b)

    def log_density(self, probs: Array) -> Scalar:
        """Compute the log density of the prior.

        Args:
            probs: the probabilities.

        Returns:
            The log density, summed over all entries.
        """
        constant = gammaln(self.a + self.b) - gammaln(self.a) - gammaln(self.b)
        ones = numerics.weigh(self.a - 1, numerics.safe_log(probs))
        return (constant + ones + numerics.weigh(self.b - 1, numerics.safe_log(1 - probs))).sum()


def read_positive(name: str, value: float | Array) -> Array:
    """Return a prior's argument as floats, or raise a ``ValueError`` unless all are positive."""
    if numerics.is_traced(value):
        return jnp.asarray(value, numerics.float_dtype())
    array = np.asarray(value, float)
    if not (np.isfinite(array) & (array > 0)).all():
        raise ValueError(f"{name} must be positive, not {value!r}.")
    return array if array.ndim else float(array)  # type: ignore[return-value]
