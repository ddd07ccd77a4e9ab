"""Finds a collapsed component from its density alone, for a family that says nothing more."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.errors import Flaw
from emjax.core.types import Array, Params

SPIKE = Flaw(
    "a component is no wider than rounding, as when it sits on one row or on tied rows",
    "Use fewer components, or give the family a log_prior that keeps its spread above zero",
)


def has_spike(
    log_densities: Callable[[Params], Array], params: Params, sizes: Params, weights: Array
) -> Array:
    """Whether a component loses a nat at its likeliest row if it moves by rounding, either way.

    Args:
        log_densities: parameters to the log density of each row under each component, ``(k, n)``.
        params: of all the components.
        sizes: the magnitude of each parameter that may be a location.
        weights: of the rows, ``(n,)``.
    """

    def moved(sign: Array) -> Array:
        step = sign * 4 * numerics.epsilon()
        return log_densities(params | {name: params[name] + step * sizes[name] for name in sizes})

    here, below, above = jax.lax.map(moved, jnp.array([0.0, -1.0, 1.0]))
    peak = jnp.where(weights > 0, here, -jnp.inf).argmax(axis=1, keepdims=True)
    return (jnp.take_along_axis(here - jnp.maximum(below, above), peak, axis=1) > 1).any()
