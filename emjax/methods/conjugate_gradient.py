"""Conjugate gradient acceleration."""

import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.types import Array
from emjax.methods.common.line_search import Iterate, LineSearch, dot


class ConjugateGradient(LineSearch):
    """Accelerates EM by line searches along conjugate directions that are made of EM's steps.

    Let f be EM's step. After a search along d has changed the gradient by y, the next runs along

        f - d (f · y) / (d · y).

    The method starts again from f after as many searches as there are parameters. The model must
    define ``q``, which supplies the gradient.

    Example:
        >>> import emjax as em
        >>> model = em.Mixture(em.Gaussian(), 2)
        >>> method = em.ConjugateGradient()
        >>> result = em.fit(model, em.datasets.load("faithful"), method=method)
        >>> round(float(result.log_likelihood))
        -1130

    References:
        Jamshidian and Jennrich (1993). Conjugate gradient acceleration of the EM algorithm. Journal
        of the American Statistical Association.
    """

    # EM's steps fall short, and directions are conjugate only after a fairly exact search.
    first_length = 2.0
    slope_tolerance = 0.3

    def empty_history(self, point: Array) -> Array:
        """The history is just the number of searches since the method last started from f."""
        return jnp.int32(0)

    def next_direction(self, history: Array, start: Iterate, end: Iterate) -> tuple[Array, Array]:
        d = end.point - start.point
        y = end.gradient - start.gradient
        n_searches = (history + 1) % len(d)
        beta = numerics.divide(dot(end.em_step, y), dot(d, y))
        return n_searches, end.em_step - jnp.where(n_searches > 0, beta, 0) * d
