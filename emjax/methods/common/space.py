"""The parameters as one vector, in which accelerators extrapolate.

The vector holds the parameters themselves, not their logarithms. EM takes a probability to zero
geometrically, which extrapolates well on this scale, while its logarithm never converges.

Adding multiples of EM's steps to a point preserves fixed entries and exact zeros. It can break an
inequality, such as that a variance is positive, and `project` repairs that.
"""

import functools

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from emjax import constraints as sets
from emjax.core import numerics, parameters
from emjax.core.numerics import linalg
from emjax.core.problem import Problem
from emjax.core.projection import Projectable
from emjax.core.types import Array, Params

# This share of an entry's size is added to its unit of change. Otherwise the rounding error of an
# entry that hardly moves would look like a large change, and drown the others.
_SIZE_SHARE = 0.1


def flatten(params: Params) -> Array:
    """Return all entries of ``params`` in one vector."""
    return ravel_pytree(params)[0]


def unflatten(vector: Array, like: Params) -> Params:
    """Undo `flatten`: return parameters with the structure and shapes of ``like``."""
    return ravel_pytree(like)[1](vector)


def without_units(changes: Array, point: Array, travelled: Array) -> Array:
    """Divide each entry of ``changes`` by the total distance that the entry has ``travelled``.

    Norms of the results do not depend on the units of the data. ``point`` is the current iterate.
    """
    return numerics.divide(changes, travelled + _SIZE_SHARE * jnp.abs(point))


def project(problem: Problem, params: Params, fallback: Params) -> Params:
    """Make ``params`` valid, by taking whatever breaks a constraint from the valid ``fallback``.

    Fixed entries are taken from the fallback too.
    """
    values = parameters.named(params)
    for name, valid in parameters.named(fallback).items():
        constraint = parameters.constraint_of(problem.model.constraints, name)
        is_fixed = parameters.is_fixed(problem.fixed, name, valid)
        projected = _project(constraint, values[name], valid, is_fixed)
        values[name] = jnp.where(is_fixed, valid, projected)
    return parameters.unnamed(values, fallback)


@functools.singledispatch
def _project(constraint: sets.Constraint, value: Array, fallback: Array, is_fixed: Array) -> Array:
    """Project one parameter. This general form moves from the fallback in its free coordinates."""
    is_fixed = jnp.asarray(is_fixed)
    step = constraint.difference(fallback, value, is_fixed)
    step = jnp.where(constraint.free(fallback, is_fixed), step, 0)
    moved = constraint.move(fallback, step, is_fixed)
    return jnp.where(jnp.isfinite(moved).all(), moved, fallback)


@_project.register
def _(constraint: sets.Real, value: Array, fallback: Array, is_fixed: Array) -> Array:
    return value


@_project.register
def _(constraint: sets.Positive, value: Array, fallback: Array, is_fixed: Array) -> Array:
    return jnp.where((value > 0) & (fallback > 0), value, fallback)


@_project.register
def _(constraint: sets.Interval, value: Array, fallback: Array, is_fixed: Array) -> Array:
    return jnp.where((value > constraint.low) & (value < constraint.high), value, fallback)


@_project.register
def _(constraint: sets.Simplex, value: Array, fallback: Array, is_fixed: Array) -> Array:
    value = jnp.where((value > 0) & (fallback > 0), value, fallback)
    # Always renormalise. A long step magnifies the rounding error of the sum, and probabilities
    # that add up to more than 1 would look like a gain in likelihood.
    free_mass = jnp.maximum(1 - (fallback * is_fixed).sum(-1, keepdims=True), 0)
    return value * numerics.divide(free_mass, (value * ~is_fixed).sum(-1, keepdims=True))


@_project.register
def _(constraint: sets.UnitVector, value: Array, fallback: Array, is_fixed: Array) -> Array:
    return constraint.complete(value, jnp.where(is_fixed, fallback, jnp.nan))


@_project.register
def _(constraint: Projectable, value: Array, fallback: Array, is_fixed: Array) -> Array:
    projected = constraint.project(value)
    return jnp.where(jnp.isfinite(projected).all(), projected, fallback)


@_project.register
def _(constraint: sets.PositiveDefinite, value: Array, fallback: Array, is_fixed: Array) -> Array:
    definite = jnp.isfinite(linalg.whiten(value)[1])
    return jnp.where(definite[..., None, None], linalg.symmetrize(value), fallback)
