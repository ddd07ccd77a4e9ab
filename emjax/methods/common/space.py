"""Parameters as one vector, in which accelerators extrapolate.

The vector holds the parameters themselves, not their logarithms: EM takes a probability to zero
geometrically, which extrapolates well on this scale and never converges on the other. A point
plus multiples of EM's steps keeps fixed entries and exact zeros by itself, so only inequalities
need watching.
"""

import functools

import jax.numpy as jnp
import numpy as np

from emjax import constraints as sets
from emjax.core import numerics, parameters
from emjax.core.numerics import linalg
from emjax.core.problem import Problem
from emjax.core.types import Array, Params


def flatten(params: Params) -> Array:
    """All entries of ``params`` in one vector."""
    return jnp.concatenate([value.ravel() for value in parameters.named(params).values()])


def confine(problem: Problem, params: Params, fallback: Params) -> Params:
    """``params``, with any part that has left its constraint taken from a valid ``fallback``."""
    values = parameters.named(params)
    for name, valid in parameters.named(fallback).items():
        constraint = parameters.constraint_of(problem.model.constraints, name)
        held = parameters.is_fixed(problem.fixed, name, valid)
        values[name] = jnp.where(held, valid, _confine(constraint, values[name], valid, held))
    return parameters.unnamed(values, fallback)


def unflatten(vector: Array, like: Params) -> Params:
    """The inverse of `flatten`: parameters shaped as those ``like``."""
    shapes = {name: value.shape for name, value in parameters.named(like).items()}
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])
    parts = zip(shapes.items(), jnp.split(vector, ends[:-1]), strict=True)
    return parameters.unnamed({name: part.reshape(shape) for (name, shape), part in parts}, like)


def without_units(vectors: Array, point: Array, travelled: Array) -> Array:
    """Changes near ``point``, with each entry relative to how far it has ``travelled`` in all.

    Norms of these do not depend on the data's units. Part of the entry's own size is added, or the
    rounding error of one that hardly moves would drown the others.
    """
    return numerics.divide(vectors, travelled + 0.1 * jnp.abs(point))


@functools.singledispatch
def _confine(constraint: sets.Constraint, value: Array, fallback: Array, held: Array) -> Array:
    held = jnp.asarray(held)
    step = constraint.difference(fallback, value, held)
    moved = constraint.move(fallback, jnp.where(constraint.free(fallback, held), step, 0), held)
    return jnp.where(jnp.isfinite(moved).all(), moved, fallback)


@_confine.register
def _(constraint: sets.Real, value: Array, fallback: Array, held: Array) -> Array:
    return value


@_confine.register
def _(constraint: sets.Positive, value: Array, fallback: Array, held: Array) -> Array:
    return jnp.where((value > 0) & (fallback > 0), value, fallback)


@_confine.register
def _(constraint: sets.Interval, value: Array, fallback: Array, held: Array) -> Array:
    return jnp.where((value > constraint.low) & (value < constraint.high), value, fallback)


@_confine.register
def _(constraint: sets.Simplex, value: Array, fallback: Array, held: Array) -> Array:
    # A long step magnifies the rounding of the sum, and an excess would pass for a gain.
    value = jnp.where((value > 0) & (fallback > 0), value, fallback)
    left = jnp.maximum(1 - (fallback * held).sum(-1, keepdims=True), 0)
    return value * numerics.divide(left, (value * ~held).sum(-1, keepdims=True))


@_confine.register
def _(constraint: sets.PositiveDefinite, value: Array, fallback: Array, held: Array) -> Array:
    definite = jnp.isfinite(linalg.whiten(value)[1])
    return jnp.where(definite[..., None, None], linalg.symmetrize(value), fallback)
