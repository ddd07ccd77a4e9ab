"""Cuts a problem's rows into subsets, for the methods that take an M-step after each subset."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.problem import Problem
from emjax.core.types import Array, PyTree, Scalar

# Knuth's constant for multiplicative hashing, a prime near 2³² over the golden ratio.
_HASH_MULTIPLIER = 2654435761


class Subsets:
    """A partition of the rows into ``count`` subsets, whose sizes differ by one row at most.

    The rows are cut into groups of ``count`` consecutive ones, and each subset takes one row from
    every group. That spreads sorted data evenly. With ``staggered``, a subset's place within the
    group varies from group to group, which spreads periodic data too.
    """

    def __init__(self, problem: Problem, count: int, *, staggered: bool = True) -> None:
        self.problem = problem
        self.count = count
        self.staggered = staggered
        self.n_rows = problem.model.n_rows(problem.data)

    def apply(self, function: Callable[[Problem, Scalar], PyTree], which: Array) -> PyTree:
        """Call ``function`` with the problem of subset ``which`` and its share of all the rows.

        ``which`` should be the same for all restarts, so that they share one copy of the rows.
        """
        model, data, count = self.problem.model, self.problem.data, self.count
        n_full_groups, n_left_over = divmod(self.n_rows, count)

        def apply_to_groups(n_groups: int, padded: bool = False) -> PyTree:
            groups = jnp.arange(n_groups, dtype=jnp.int32)
            shifts: Array | int = 0
            if self.staggered:
                shifts = jnp.where(groups < n_full_groups, _hash(groups) % count, 0)
            index = groups * count + (which + shifts) % count
            rows = model.take(data, jnp.minimum(index, self.n_rows - 1))
            exists = (index < self.n_rows).astype(numerics.float_dtype())
            if padded:
                rows = model.reweight(rows, exists)
            return function(self.problem.replace(data=rows), exists.sum() / self.n_rows)

        if not n_left_over:
            return apply_to_groups(n_full_groups)
        # The first subsets have one more row. If the model takes weights, the others get a row of
        # weight zero. If not, the two sizes are compiled separately.
        if model.reweight(data, jnp.ones(self.n_rows)) is not None:
            return apply_to_groups(n_full_groups + 1, padded=True)
        return lax.cond(
            which < n_left_over,
            lambda: apply_to_groups(n_full_groups + 1),
            lambda: apply_to_groups(n_full_groups),
        )


def check_count(name: str, count: int, problem: Problem) -> None:
    """Refuse more subsets than there are rows. ``name`` is the argument that gave ``count``."""
    if count > (n := problem.model.n_rows(problem.data)):
        raise ValueError(
            f"{name} is {count}, but the data's independent rows or sequences number only {n}."
        )


def _hash(numbers: Array) -> Array:
    """Map integers to non-negative integers that look random."""
    mixed = numbers.astype(jnp.uint32) * jnp.uint32(_HASH_MULTIPLIER)
    mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(_HASH_MULTIPLIER)
    return (mixed >> 8).astype(jnp.int32)
