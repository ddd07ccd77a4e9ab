"""Conjugate gradient acceleration."""

import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.types import Array
from emjax.methods.common.line_search import LineSearch, Station, dot


class ConjugateGradient(LineSearch):
    """Jamshidian and Jennrich's accelerated EM: conjugate directions made of EM's steps.

    After a search along d has changed the gradient by y, the next runs along

        f - d (f · y) / (d · y),

    where f is EM's step. It starts again from f after as many searches as there are parameters.
    """

    first_length = 2.0
    flatness = 0.3

    def no_past(self, point: Array) -> Array:
        return jnp.int32(0)

    def turn(self, past: Array, before: Station, here: Station) -> tuple[Array, Array]:
        moved, change = here.point - before.point, here.gradient - before.gradient
        searches = (past + 1) % len(moved)
        share = numerics.divide(dot(here.step, change), dot(moved, change))
        return searches, here.step - jnp.where(searches > 0, share, 0) * moved
