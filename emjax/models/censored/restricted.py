"""A normal distribution restricted to an interval, however narrow or far into a tail.

Formulas in Φ and φ subtract nearly equal numbers in both cases, and 40σ out they underflow. So
everything is measured from the anchor, the point of the interval that is nearest to the mean. At u
standard deviations from it the density is proportional to exp(-c u - u²/2), where c is the
anchor's own distance from the mean. That is smooth, at most 1, and negligible beyond a known
reach, so one Gauss–Legendre rule integrates it, and its moments, to rounding.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core import numerics
from emjax.core.types import Array, Key, Scalar


class Restricted(NamedTuple):
    """N(mean, scale²) on one interval for each of ``n`` rows.

    Attributes:
        anchor: ``(n,)``, in the data's units.
        distance: c = (anchor - mean) / scale.
        low: where the interval, or the density's reach, begins, as u = (y - anchor) / scale.
        high: where it ends.
    """

    anchor: Array
    distance: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, mean: Array, scale: Scalar, low: Array, high: Array) -> "Restricted":
        """For intervals whose ends may be infinite, or equal."""
        anchor = jnp.where(mean <= low, low, jnp.where(mean >= high, high, mean))
        distance = (anchor - mean) / scale
        fall = 2 * (2 - np.log(numerics.epsilon())).item()
        reach = lax.stop_gradient(scale * fall / (abs(distance) + jnp.hypot(distance, fall**0.5)))
        ends = jnp.maximum(low - anchor, -reach), jnp.minimum(high - anchor, reach)
        return cls(anchor, distance, ends[0] / scale, ends[1] / scale)

    def log_kernel(self, u: Array) -> Array:
        """The log density at ``u (..., n)``, less that at the anchor."""
        return -u * (self.distance + u / 2)

    def height(self) -> Array:
        """The kernel's average between the ends; times their distance, its integral."""
        return self._nodes()[1].sum(axis=0)

    def log_integral(self) -> Array:
        """The log of the kernel's integral over u, or zero for an interval that is a point."""
        width = self.high - self.low
        return jnp.log(jnp.where(width > 0, width, 1) * self.height())

    def expect(self, function: Callable[[Array], Array]) -> Array:
        """The mean of ``function(u)``, which gets an array ``(nodes, n)``."""
        u, mass = self._nodes()
        return (mass * function(u)).sum(axis=-2) / mass.sum(axis=0)

    def moments(self) -> tuple[Array, Array]:
        """The mean and the variance of u."""
        mean = self.expect(lambda u: u)
        return mean, self.expect(lambda u: (u - mean) ** 2)

    def draw(self, key: Key) -> Array:
        """A random u for each row, by bisecting the distribution function."""
        share = jax.random.uniform(key, self.low.shape, self.low.dtype)
        target = share * (self.high - self.low) * self.height()

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            short = (middle - self.low) * self._replace(high=middle).height() < target
            return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

        return lax.fori_loop(0, jnp.finfo(share.dtype).nmant, halve, (self.low, self.high))[1]

    def _nodes(self) -> tuple[Array, Array]:
        places, weights = _rule(numerics.float_dtype())
        u = self.low + (self.high - self.low) * places
        return u, weights * jnp.exp(self.log_kernel(u))


@functools.cache
def _rule(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [0, 1] and weights that add up to 1, as columns."""
    places, weights = np.polynomial.legendre.leggauss(24 if dtype == np.float32 else 48)
    return ((places[:, None] + 1) / 2).astype(dtype), (weights[:, None] / 2).astype(dtype)
