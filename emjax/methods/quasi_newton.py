"""Quasi-Newton acceleration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.errors import whole_number
from emjax.core.types import Array, Scalar
from emjax.methods.common.line_search import Iterate, LineSearch, dot


class Secant(NamedTuple):
    """One BFGS update, in the usual notation. The history stacks several, the newest first.

    Attributes:
        s: the move from one iterate to the next.
        y: the fall in the gradient over that move.
        z: the fall in EM's step over that move, which is about A y.
        rho: 1 / (s · y), or zero for an unused entry.
    """

    s: Array
    y: Array
    z: Array
    rho: Scalar


class QuasiNewton(LineSearch):
    """Accelerates EM by limited-memory BFGS that starts from EM's step (the paper's QN2).

    It usually needs the fewest E-steps of all methods, and is the default on large data. The model
    must define ``q``, which supplies the gradient.

    EM's step is about A g, where g is the gradient and A the inverse of the complete-data
    information. BFGS updates correct A towards the inverse of the observed information. A itself
    is never formed, since its product with a change in g is the change in EM's step.

    Args:
        order: how many of the latest updates are kept.

    Example:
        >>> import emjax as em
        >>> model = em.Mixture(em.Gaussian(), 2)
        >>> method = em.QuasiNewton()
        >>> result = em.fit(model, em.datasets.load("faithful"), method=method)
        >>> round(float(result.log_likelihood))
        -1130

    References:
        Jamshidian and Jennrich (1997). Acceleration of the EM algorithm by using quasi-Newton
        methods. Journal of the Royal Statistical Society, Series B.
    """

    # The usual settings for BFGS, whose first trial is mostly good enough.
    first_length = 1.0
    slope_tolerance = 0.9

    def __init__(self, order: int = 10) -> None:
        self.order = whole_number("order", order)

    def empty_history(self, point: Array) -> Secant:
        zeros = jnp.zeros((min(self.order, 2 * len(point)), len(point)), point.dtype)
        return Secant(zeros, zeros, zeros, zeros[:, 0])

    def next_direction(self, history: Secant, start: Iterate, end: Iterate) -> tuple[Secant, Array]:
        s = end.point - start.point
        y = start.gradient - end.gradient
        curvature = dot(s, y)
        newest = Secant(s, y, start.em_step - end.em_step, numerics.divide(1, curvature))
        extended = jax.tree.map(
            lambda new, old: jnp.concatenate([new[None], old[:-1]]), newest, history
        )
        # An update with the wrong curvature would make the matrix indefinite, so it is skipped.
        history = numerics.select(curvature > 0, extended, history)

        # The two-loop recursion of L-BFGS. Between its loops it needs A times the reduced gradient,
        # so the first loop reduces g and A g side by side.
        def first_loop(
            carry: tuple[Array, Array], secant: Secant
        ) -> tuple[tuple[Array, Array], Scalar]:
            gradient, step = carry
            alpha = secant.rho * dot(secant.s, gradient)
            return (gradient - alpha * secant.y, step - alpha * secant.z), alpha

        def second_loop(direction: Array, inputs: tuple[Secant, Scalar]) -> tuple[Array, None]:
            secant, alpha = inputs
            beta = secant.rho * dot(secant.y, direction)
            return direction + (alpha - beta) * secant.s, None

        (_, step), alphas = lax.scan(first_loop, (end.gradient, end.em_step), history)
        direction, _ = lax.scan(second_loop, step, (history, alphas), reverse=True)
        return history, direction
