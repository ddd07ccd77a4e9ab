"""The log density of an `ItemPrior`, and the information that it adds to the M-step."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from emjax.core import numerics
from emjax.core.numerics import LOG_2PI
from emjax.core.types import Array
from emjax.models.irt.items import Item
from emjax.priors import ItemPrior


def arguments(prior: ItemPrior) -> dict[str, tuple[Array, Array]]:
    """Return the two arguments of each parameter's prior, for the parameters that have one."""
    pairs = {
        "discrimination": prior.log_discrimination,
        "difficulty": prior.difficulty,
        "guessing": prior.guessing,
    }
    return {name: pair for name, pair in pairs.items() if pair is not None}


def check_shapes(prior: ItemPrior, d: int) -> None:
    """Raise a ``ValueError`` unless each argument is a number or has an entry for ``d`` items."""
    for name, pair in arguments(prior).items():
        for half in pair:
            if np.shape(half) not in [(), (d,)]:
                raise ValueError(
                    f"The prior on {name} has an argument of shape {np.shape(half)}; expected a "
                    f"number or {(d,)}, since the data has {d} items."
                )


def log_prior(prior: ItemPrior, items: Item, *, tied: bool) -> tuple[Array, Array]:
    """Return the log density of each parameter of all items, and its information.

    Both are ``(d, m)``, in the order of `Item.stacked`. If the items are ``tied`` to one
    discrimination, each gets an equal share of that one prior.
    """
    a, b, g, exists = items
    of_a = _log_normal(a, *prior.log_discrimination) if prior.log_discrimination else _flat(a)
    of_a = of_a / len(a) if tied else of_a
    of_b = _normal(b.T, *prior.difficulty).mT if prior.difficulty else _flat(b)
    of_g = None
    if g is not None:
        of_g = _beta(g, *prior.guessing) if prior.guessing else _flat(g)
    log_densities, information = Item(of_a, jnp.where(exists, of_b, 0), of_g, exists).stacked()
    return log_densities, information


# Each of these returns the log density and the information, stacked along a first axis.


def _flat(x: Array) -> Array:
    return jnp.zeros((2, *x.shape), x.dtype)


def _normal(x: Array, mean: Array, deviation: Array) -> Array:
    log_density = -0.5 * (LOG_2PI + ((x - mean) / deviation) ** 2) - jnp.log(deviation)
    return jnp.stack([log_density, jnp.ones_like(x) / deviation**2])


def _log_normal(x: Array, mean: Array, deviation: Array) -> Array:
    positive = jnp.where(x > 0, x, 1)
    log_density, information = _normal(jnp.log(positive), mean, deviation)
    log_density = jnp.where(x > 0, log_density - jnp.log(positive), -jnp.inf)
    return jnp.stack([log_density, information / positive**2])


def _beta(x: Array, a: Array, b: Array) -> Array:
    # A floor of exactly zero never moves. It marks an item that cannot be guessed.
    has_floor = x != 0
    x = jnp.where(has_floor, x, 0.5)
    log_density = gammaln(a + b) - gammaln(a) - gammaln(b) + (a - 1) * jnp.log(x)
    log_density += numerics.weigh(b - 1, numerics.safe_log(1 - x))
    # The prior is worth a + b - 2 trials.
    information = numerics.divide(a + b - 2, x * (1 - x))
    return jnp.where(has_floor, jnp.stack([log_density, information]), 0)
