"""The covariances' M-step in mclust's models, whose components share a volume, shape or axes.

Each covariance is written as Σₖ = λₖ Dₖ Aₖ Dₖᵀ, with the volume λ = det Σ^(1/d), a diagonal shape A
of determinant 1, and an orthogonal orientation D. Given each component's sample covariance Sₖ and
its share πₖ of the rows, the functions here minimise

    Σₖ πₖ (log det Σₖ + tr Σₖ⁻¹ Sₖ).

Where that takes iteration, it starts from the ``current`` covariances and every step lowers the
sum. A component with a share of zero has no say in what the components share.

The updates are those of Celeux and Govaert (1995), "Gaussian parsimonious clustering models",
*Pattern Recognition* 28.
"""

import functools

import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.module import Module
from emjax.core.numerics import jacobi
from emjax.core.numerics.iteration import converge
from emjax.core.types import Array, Scalar
from emjax.families.gaussian.covariance import LAYOUTS, Layout


class Sharing(Module):
    """What the components have in common, each as 1.0 or 0.0.

    These are floats so that they are traced. Models that differ only in them then share their
    compiled programs, which is most of the time of comparing all 14.

    Attributes:
        volume: whether the volumes are equal.
        shape: whether the shapes are equal.
        sphere: whether that shape is the identity.
    """

    volume: float
    shape: float
    sphere: float


def scaled_shapes(
    layout: Layout, sharing: Sharing, samples: Array, shares: Array, current: Array
) -> Array:
    """Estimate Σₖ = λₖ Cₖ, where Cₖ has determinant 1 and is diagonal or full as ``layout`` says.

    One update is exact, unless the shape is equal and the volumes are not. Those two are then
    updated in turn, which leads to the only minimum.
    """
    # Where the current volumes matter, the shapes are equal, so the traces are in proportion.
    volumes = layout.diagonal(current).sum(axis=1)
    step = functools.partial(_update_shapes_and_volumes, layout)
    return converge(step, (sharing, samples, shares), (volumes, current))[1]


def _update_shapes_and_volumes(
    layout: Layout, inputs: tuple[Sharing, Array, Array], state: tuple[Array, Array]
) -> tuple[tuple[Array, Array], Scalar]:
    """Return the best volumes and covariances given the old volumes, and about what they gain."""
    (sharing, samples, shares), (old_volumes, _) = inputs, state
    d = samples.shape[-1]

    def by_component(values: Array) -> Array:
        return values.reshape(-1, *[1] * (samples.ndim - 1))

    # Cₖ ∝ Sₖ, or if the shapes are equal, C ∝ Σₖ πₖ Sₖ / λₖ.
    weights = jnp.where(sharing.volume > 0, shares, numerics.divide(shares, old_volumes))
    pooled = (by_component(weights / weights.sum()) * samples).sum(axis=0)
    if not layout.dense:
        pooled = jnp.where(sharing.sphere > 0, pooled.mean(), pooled)
    shapes = jnp.where(sharing.shape > 0, pooled, samples)
    whitener, log_det = layout.whiten(shapes)

    # λₖ = tr(Cₖ⁻¹ Sₖ) / d, or if the volumes are equal, the mean of those.
    traces = layout.trace_of_product(layout.precision(whitener), samples)
    sizes = jnp.exp(log_det / d)
    volumes = sizes * jnp.where(sharing.shape > 0, traces / d, 1)
    volumes = jnp.where(sharing.volume > 0, (shares * volumes).sum(), volumes)

    # The next shape depends only on the volumes' ratios, so the gain is in how those changed.
    changes = jnp.log(volumes / old_volumes)
    gain = d * (shares * (changes - (shares * changes).sum()) ** 2).sum()
    gain = jnp.where(sharing.shape - sharing.sphere > sharing.volume, gain, 0)
    return (volumes, by_component(volumes / sizes) * shapes), gain


def equal_eigenvalues(sharing: Sharing, samples: Array, shares: Array, current: Array) -> Array:
    """Estimate Σₖ = λₖ Dₖ A Dₖᵀ: the models EEV and VEV.

    Dₖ holds the eigenvectors of Sₖ. The eigenvalues, each component's in ascending order, then
    pose the problem of a diagonal covariance.
    """
    vectors, variances = sorted_eigenvectors(samples)
    diagonals = LAYOUTS["full"].diagonal(current)  # Only their sums are used.
    variances = scaled_shapes(LAYOUTS["diag"], sharing, variances, shares, diagonals)
    return jacobi.from_axes(vectors, variances)


def sorted_eigenvectors(matrices: Array) -> tuple[Array, Array]:
    """Return the eigenvectors and the ascending eigenvalues of ``matrices (k, d, d)``."""
    axes = jacobi.common_axes(matrices[:, None], jnp.ones(1, matrices.dtype))
    values, place = axes.variances[:, 0], jnp.arange(matrices.shape[-1])
    # Counting the smaller values is fused across a batch, and a sort is not.
    ours, others = values[:, :, None], values[:, None]
    rank = ((others < ours) | ((others == ours) & (place < place[:, None]))).sum(axis=2)
    permutation = rank[:, :, None] == place
    vectors = jnp.where(permutation[:, None], axes.vectors[..., None], 0).sum(axis=2)
    return vectors, jnp.where(permutation, ours, 0).sum(axis=1)


def common_orientation(
    sharing: Sharing, samples: Array, shares: Array, start: Array | None
) -> Array:
    """Estimate Σₖ = λₖ D Aₖ Dᵀ, beginning at the axes ``start``: the models EVE and VVE.

    For given axes, the best λₖ Aₖ are the variances of Sₖ along them, rescaled if the volumes are
    equal. What is left to minimise over D is the objective of `jacobi.common_axes`. It may have
    several local minima, and this finds one that is no higher than ``start``.
    """
    axes = jacobi.common_axes(samples, shares, start, by_volume=sharing.volume > 0)
    volumes = jnp.exp(jnp.log(axes.variances).mean(axis=1))
    factors = jnp.where(sharing.volume > 0, (shares * volumes).sum() / volumes, 1)
    return jacobi.from_axes(axes.vectors, factors[:, None] * axes.variances)
