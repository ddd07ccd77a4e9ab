"""Cuts a problem's rows into subsets, for the methods that take an M-step after each."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.problem import Problem
from emjax.core.types import Array, PyTree, Scalar


class Subsets:
    """``count`` subsets that differ in size by a row at most, and hold each row once.

    Each takes one row from every run of ``count``, so sorted data is spread evenly. With
    ``staggered``, its place varies from run to run, so periodic data is spread too.
    """

    def __init__(self, problem: Problem, count: int, *, staggered: bool = True) -> None:
        self.problem, self.count, self.staggered = problem, count, staggered
        self.n_rows = problem.model.n_rows(problem.data)

    def apply(self, function: Callable[[Problem, Scalar], PyTree], which: Array) -> PyTree:
        """``function(problem, share)`` of subset ``which``, which has that share of the rows.

        ``which`` should be the same for all restarts, which then share the subset's rows.
        """
        model, data, count = self.problem.model, self.problem.data, self.count
        size, extra = divmod(self.n_rows, count)

        def on(length: int, padded: bool = False) -> PyTree:
            runs = jnp.arange(length, dtype=jnp.int32)
            shifts = jnp.where(runs < size, _scramble(runs) % count, 0) if self.staggered else 0
            index = runs * count + (which + shifts) % count
            rows = model.take(data, jnp.minimum(index, self.n_rows - 1))
            inside = (index < self.n_rows).astype(numerics.float_dtype())
            rows = model.reweight(rows, inside) if padded else rows
            return function(self.problem.replace(data=rows), inside.sum() / self.n_rows)

        if not extra:
            return on(size)
        if model.reweight(data, jnp.ones(self.n_rows)) is not None:
            return on(size + 1, padded=True)
        return lax.cond(which < extra, lambda: on(size + 1), lambda: on(size))


def check_count(name: str, count: int, problem: Problem) -> None:
    """Refuse more subsets than there are rows."""
    if count > (n := problem.model.n_rows(problem.data)):
        raise ValueError(
            f"{name} is {count}, but the data's independent rows or sequences number only {n}."
        )


def _scramble(numbers: Array) -> Array:
    """Non-negative integers that look unrelated to these."""
    mixed = numbers.astype(jnp.uint32) * jnp.uint32(2654435761)
    mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(2654435761)
    return (mixed >> 8).astype(jnp.int32)
