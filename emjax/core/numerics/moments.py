"""Adds and scales the statistics of separate sets of rows, such as chunks or batches."""

import operator
from typing import Any, Self

import jax

from emjax.core import numerics
from emjax.core.module import Module
from emjax.core.types import Array, Stats


class Statistic(Module):
    """A part of some statistics that has its own rule for adding. Plain arrays just add."""

    def __add__(self, other: Self) -> Self:
        raise NotImplementedError

    def __mul__(self, factor: Any) -> Self:
        raise NotImplementedError


class Moments(Statistic):
    """Weighted moments about their own mean, so that data far from zero loses no digits.

    Attributes:
        count: the total weight, ``(...)``.
        mean: ``(..., d)``.
        scatter: Σ w (x - mean)(x - mean)ᵀ, ``(..., d, d)``, or only its diagonal, ``(..., d)``.
    """

    count: Array
    mean: Array
    scatter: Array

    @classmethod
    def from_sums(cls, origin: Array, count: Array, first: Array, second: Array) -> "Moments":
        """Make moments from the weighted sums of 1, of x - origin, and of its outer square."""
        offset = numerics.divide(first, count[..., None])
        return cls(count, origin + offset, second - _outer(first, offset, like=second))

    def about(self, point: Array) -> Array:
        """Compute the scatter about another ``point (..., d)`` than the mean."""
        offset = self.mean - point
        return self.scatter + _outer(self.count[..., None] * offset, offset, like=self.scatter)

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        share = numerics.divide(other.count, count)[..., None]
        difference = other.mean - self.mean
        # Start from the mean that has more weight. The other may have no weight and an arbitrary,
        # distant mean, and starting from that would lose digits.
        mean = numerics.namespace(difference).where(
            share < 0.5,
            self.mean + share * difference,
            other.mean - numerics.divide(self.count, count)[..., None] * difference,
        )
        between = _outer(self.count[..., None] * share * difference, difference, like=self.scatter)
        return Moments(count, mean, self.scatter + other.scatter + between)

    def __mul__(self, factor: Any) -> "Moments":
        return Moments(self.count * factor, self.mean, self.scatter * factor)


def add(a: Stats, b: Stats) -> Stats:
    """Combine the statistics of two sets of rows into those of all the rows."""
    return jax.tree.map(operator.add, a, b, is_leaf=has_own_rule)


def scale(stats: Stats, factor: Array | float) -> Stats:
    """Return the statistics that the same rows would have if each counted ``factor`` times."""
    return jax.tree.map(lambda part: part * factor, stats, is_leaf=has_own_rule)


def add_up(stacked: Stats) -> Stats:
    """Add up statistics that are stacked along a first axis."""
    first = jax.tree.map(lambda leaf: leaf[0], stacked)
    rest = jax.tree.map(lambda leaf: leaf[1:], stacked)
    return jax.lax.scan(lambda total, part: (add(total, part), None), first, rest)[0]


def has_own_rule(part: object) -> bool:
    """Whether a part of some statistics is a `Statistic`, to be added as a whole."""
    return isinstance(part, Statistic)


def _outer(a: Array, b: Array, like: Array) -> Array:
    """Compute the outer product of two vectors, or only its diagonal if ``like`` is a diagonal."""
    return a * b if like.ndim == a.ndim else a[..., :, None] * b[..., None, :]
