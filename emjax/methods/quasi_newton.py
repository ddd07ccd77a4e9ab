"""Quasi-Newton acceleration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.errors import whole_number
from emjax.core.types import Array, Scalar
from emjax.methods.common.line_search import LineSearch, Station, dot


class Secant(NamedTuple):
    """A move s, the falls y in the gradient and z in EM's step along it, and 1 / (s · y)."""

    move: Array
    gradient: Array
    step: Array
    weight: Scalar


class QuasiNewton(LineSearch):
    """Jamshidian and Jennrich's QN2, with limited memory.

    EM's step is about A g, where g is the gradient and A the inverse of the complete-data
    information. BFGS updates correct A towards the inverse of the observed information. A itself
    is never formed, since its product with a change in g is the change in EM's step.

    Args:
        order: how many of the latest updates are kept.
    """

    first_length = 1.0
    flatness = 0.9

    def __init__(self, order: int = 10) -> None:
        self.order = whole_number("order", order)

    def no_past(self, point: Array) -> Secant:
        rows = jnp.zeros((min(self.order, 2 * len(point)), len(point)), point.dtype)
        return Secant(rows, rows, rows, rows[:, 0])

    def turn(self, past: Secant, before: Station, here: Station) -> tuple[Secant, Array]:
        move, fall = here.point - before.point, before.gradient - here.gradient
        curvature = dot(move, fall)
        latest = Secant(move, fall, before.step - here.step, numerics.divide(1, curvature))
        pushed = jax.tree.map(lambda new, old: jnp.concatenate([new[None], old[:-1]]), latest, past)
        past = numerics.select(curvature > 0, pushed, past)

        # The two loops of L-BFGS, with the first applied to g and to A g side by side.
        def remove(carry: tuple[Array, Array], secant: Secant) -> tuple[tuple[Array, Array], Array]:
            gradient, step = carry
            part = secant.weight * dot(secant.move, gradient)
            return (gradient - part * secant.gradient, step - part * secant.step), part

        def restore(direction: Array, inputs: tuple[Secant, Array]) -> tuple[Array, None]:
            secant, part = inputs
            part -= secant.weight * dot(secant.gradient, direction)
            return direction + part * secant.move, None

        (_, step), parts = lax.scan(remove, (here.gradient, here.step), past)
        return past, lax.scan(restore, step, (past, parts), reverse=True)[0]
