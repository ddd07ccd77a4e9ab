"""A normal distribution truncated to an interval, however narrow or far into a tail.

The textbook formulas in Φ and φ subtract nearly equal numbers in both of those cases, and 40σ out
they underflow. So everything here is measured from the mode, which is the point of the interval
that is nearest to the mean. Let u be the distance from the mode and c the mode's own distance from
the mean, both in standard deviations. The density is then proportional to the kernel

    exp(-c u - u²/2).

The kernel is smooth, at most 1, and negligible beyond a known distance. So one Gauss–Legendre rule
gives its integral and its moments to within rounding.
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

# How many quadrature nodes integrate the kernel to within the rounding of each precision.
_NODES_FLOAT32 = 24
_NODES_FLOAT64 = 48


class TruncatedNormal(NamedTuple):
    """N(mean, scale²) truncated to one interval for each of ``n`` rows.

    Attributes:
        mode: ``(n,)``, in the data's units.
        distance: ``(n,)``, c = (mode - mean) / scale.
        low: ``(n,)``, the lower end as u = (y - mode) / scale. The interval is cut short where the
            kernel becomes negligible, so this is always finite.
        high: ``(n,)``, the upper end, likewise.
    """

    mode: Array
    distance: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, mean: Array, scale: Scalar, low: Array, high: Array) -> "TruncatedNormal":
        """Truncate to intervals in the data's units. Their ends may be infinite, or equal."""
        mode = jnp.where(mean <= low, low, jnp.where(mean >= high, high, mean))
        distance = (mode - mean) / scale
        # The kernel is below ε / e² once 2 |c| u + u² exceeds this cutoff. `reach` is the root of
        # that quadratic, in the data's units and in the form that has no cancellation.
        cutoff = 2 * (2 - np.log(numerics.epsilon())).item()
        reach = scale * cutoff / (abs(distance) + jnp.hypot(distance, cutoff**0.5))
        reach = lax.stop_gradient(reach)
        return cls(
            mode=mode,
            distance=distance,
            low=jnp.maximum(low - mode, -reach) / scale,
            high=jnp.minimum(high - mode, reach) / scale,
        )

    def log_kernel(self, u: Array) -> Array:
        """Return the log density at ``u (..., n)``, less the log density at the mode."""
        return -u * (self.distance + u / 2)

    def log_integral(self) -> Array:
        """Return the log of the kernel's integral over u, or zero where the interval is a point."""
        width = self.high - self.low
        return jnp.log(jnp.where(width > 0, width, 1) * self._average_kernel())

    def expect(self, function: Callable[[Array], Array]) -> Array:
        """Return the mean ``(n,)`` of ``function(u)``, where u has shape ``(nodes, n)``."""
        u, mass = self._quadrature()
        return (mass * function(u)).sum(axis=-2) / mass.sum(axis=0)

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the variance of u."""
        mean = self.expect(lambda u: u)
        return mean, self.expect(lambda u: (u - mean) ** 2)

    def draw(self, key: Key) -> Array:
        """Draw a random u for each row, by inverting the distribution function with bisection."""
        uniform = jax.random.uniform(key, self.low.shape, self.low.dtype)
        target = uniform * (self.high - self.low) * self._average_kernel()

        def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            below, above = bracket
            middle = (below + above) / 2
            integral = (middle - self.low) * self._replace(high=middle)._average_kernel()
            too_low = integral < target
            return jnp.where(too_low, middle, below), jnp.where(too_low, above, middle)

        n_bits = jnp.finfo(uniform.dtype).nmant
        return lax.fori_loop(0, n_bits, bisect, (self.low, self.high))[1]

    def _average_kernel(self) -> Array:
        """Return the kernel's integral divided by the interval's width."""
        _, mass = self._quadrature()
        return mass.sum(axis=0)

    def _quadrature(self) -> tuple[Array, Array]:
        """Return the nodes u, and the kernel there times each node's weight; ``(nodes, n)``."""
        nodes, weights = _gauss_legendre(numerics.float_dtype())
        u = self.low + (self.high - self.low) * nodes
        return u, weights * jnp.exp(self.log_kernel(u))


@functools.cache
def _gauss_legendre(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes on [0, 1] and weights that add up to 1, both ``(nodes, 1)``."""
    size = _NODES_FLOAT32 if dtype == np.float32 else _NODES_FLOAT64
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return ((nodes[:, None] + 1) / 2).astype(dtype), (weights[:, None] / 2).astype(dtype)
