"""Kullback–Leibler divergences of gamma and Dirichlet distributions.

A posterior's shape is a count. The textbook forms cancel terms of size shape × log shape, so
these are rearranged by Stirling's formula until no term is much larger than the result.
"""

import jax
import jax.numpy as jnp

from emjax.core.types import Array, Scalar
from emjax.families.common.saddlepoint import deviance, stirling_error


def log_gap(shape: Array) -> Array:
    """E log x - log E x of a gamma distribution, which is ψ(shape) - log shape."""
    slope = jax.jvp(lambda a: stirling_error(1 / a), (shape,), (jnp.ones_like(shape),))[1]
    return slope - 0.5 / shape


def shape_divergence(shape: Array, other: Array) -> Array:
    """KL(ours ‖ other) of gamma distributions that have the same mean, entry by entry."""
    errors = stirling_error(1 / other) - stirling_error(1 / shape)
    return (shape - other) * log_gap(shape) + jnp.log(shape / other) / 2 + errors


def gamma_divergence(shape: Array, rate: Array, other_shape: Array, other_rate: Array) -> Scalar:
    """KL(ours ‖ other), summed over all entries."""
    of_means = other_shape * deviance(shape / rate, other_shape / other_rate)
    return (shape_divergence(shape, other_shape) + of_means).sum()


def dirichlet_divergence(concentration: Array, other: Array) -> Scalar:
    """KL(ours ‖ other) along the last axis, summed. Entries of zero in ours do not exist."""
    exists = concentration > 0
    total, other_total = (
        jnp.where(exists, a, 0).sum(-1)[..., None] for a in (concentration, other)
    )
    ours, theirs = jnp.where(exists, concentration, 1), jnp.where(exists, other, 1)
    terms = shape_divergence(ours, theirs) + theirs * deviance(ours / total, theirs / other_total)
    return jnp.where(exists, terms, 0).sum() - shape_divergence(total, other_total).sum()


def expected_logs(concentration: Array) -> Array:
    """E log π of a Dirichlet along the last axis; -inf where the concentration is zero."""
    some, total = jnp.where(concentration > 0, concentration, 1), concentration.sum(-1)[..., None]
    logs = jnp.log(some / total) + log_gap(some) - log_gap(total)
    return jnp.where(concentration > 0, logs, -jnp.inf)
