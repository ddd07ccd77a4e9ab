"""Many maximisations in one variable each, by Newton's method inside a bracket."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.types import Array

_LONGEST_STEP = 3.0
_MOST_STEPS = 60


def newton_in_bracket(slope: Callable[[Array], Array], start: Array, low: Any, high: Any) -> Array:
    """For each entry, the maximum uphill of ``start``, between ``low`` and ``high``.

    ``slope`` gives the derivative of each entry's own objective, in a variable such as a logarithm
    in which 1 is a fair step. Gradients are those of the exact maximum.
    """

    def solve(slope: Callable[[Array], Array], start: Array) -> Array:
        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, x, below, above, active = state
            first, second = jax.jvp(slope, (x,), (jnp.ones_like(x),))
            below, above = jnp.where(first > 0, x, below), jnp.where(first < 0, x, above)
            newton = numerics.divide(first, jnp.maximum(-second, jnp.abs(first) / _LONGEST_STEP))
            new = jnp.clip(x + newton, low, high)
            new = jnp.where((new < below) | (new > above), (below + above) / 2, new)
            new = jnp.where(active & jnp.isfinite(new), new, x)
            # Each step squares the error, so a short one leaves only rounding.
            return count + 1, new, below, above, jnp.abs(new - x) > numerics.epsilon() ** 0.4

        far = jnp.full_like(start, jnp.inf)
        state: Any = (
            jnp.int32(0),
            jnp.clip(start, low, high),
            -far,
            far,
            jnp.ones(start.shape, bool),
        )
        return lax.while_loop(lambda s: (s[0] < _MOST_STEPS) & s[4].any(), step, state)[1]

    def invert(linear: Callable[[Array], Array], right: Array) -> Array:
        return right * numerics.divide(1.0, linear(jnp.ones_like(right)))

    low, high = lax.stop_gradient((low, high))
    top = lax.custom_root(slope, start, solve, invert)
    return jnp.where((top > low) & (top < high), top, lax.stop_gradient(top))
