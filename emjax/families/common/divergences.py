"""Kullback–Leibler divergences of gamma and Dirichlet distributions.

The shape of a posterior grows with the number of rows, and the textbook formulas cancel terms of
size shape × log shape. The formulas here are rearranged with Stirling's series, so that no term is
much larger than the result.
"""

import jax.numpy as jnp

from emjax.core.types import Array, Scalar
from emjax.families.common.saddlepoint import deviance, stirling_error, stirling_error_slope


def log_gap(shape: Array) -> Array:
    """Return E log x - log E x of a gamma distribution, which is ψ(shape) - log shape."""
    return stirling_error_slope(shape) - 0.5 / shape


def shape_divergence(shape: Array, other: Array) -> Array:
    """Return KL(p ‖ q), entry by entry, for gamma distributions that have the same mean.

    p has the shape ``shape``, and q has the shape ``other``.
    """
    errors = stirling_error(1 / other) - stirling_error(1 / shape)
    return (shape - other) * log_gap(shape) + jnp.log(shape / other) / 2 + errors


def gamma_divergence(shape: Array, rate: Array, other_shape: Array, other_rate: Array) -> Scalar:
    """Return KL(Gamma(shape, rate) ‖ Gamma(other_shape, other_rate)), summed over all entries."""
    from_means = other_shape * deviance(shape / rate, other_shape / other_rate)
    return (shape_divergence(shape, other_shape) + from_means).sum()


def dirichlet_divergence(concentration: Array, other: Array) -> Scalar:
    """Return KL(Dirichlet(concentration) ‖ Dirichlet(other)), summed over the leading axes.

    Categories whose ``concentration`` is zero are padding, and are left out of both distributions.
    """
    exists = concentration > 0
    total = jnp.where(exists, concentration, 0).sum(-1, keepdims=True)
    other_total = jnp.where(exists, other, 0).sum(-1, keepdims=True)
    ours, theirs = jnp.where(exists, concentration, 1), jnp.where(exists, other, 1)
    terms = shape_divergence(ours, theirs) + theirs * deviance(ours / total, theirs / other_total)
    return jnp.where(exists, terms, 0).sum() - shape_divergence(total, other_total).sum()


def expected_logs(concentration: Array) -> Array:
    """Return E log π of a Dirichlet along the last axis; -inf where the concentration is zero."""
    total = concentration.sum(-1, keepdims=True)
    positive = jnp.where(concentration > 0, concentration, 1)
    logs = jnp.log(positive / total) + log_gap(positive) - log_gap(total)
    return jnp.where(concentration > 0, logs, -jnp.inf)
