"""Jacobi's method: the orthogonal axes in which several covariances are nearest to diagonal.

The axes D minimise Σₘ weightsₘ log det diag(Dᵀ Sₘ D), which makes them the common principal
components of the matrices Sₘ (Flury and Gautschi 1986). For a single matrix, or for matrices that
commute, they are the eigenvectors.

Two axes are turned at a time. Write their 2 × 2 block of a matrix as [[a, b], [b, c]]. A rotation
keeps a c - b², so the objective is a concave function of the matrices' b². It is therefore below
its tangent, Σₘ weightsₘ bₘ² / (aₘ cₘ), and the angle that minimises this has a closed form. So no
rotation raises the objective.

Unlike LAPACK's, this method is fused across a batch of small matrices, and it keeps the relative
accuracy of small eigenvalues when the columns have very different units.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core import numerics
from emjax.core.numerics import linalg
from emjax.core.numerics.iteration import converge
from emjax.core.types import Array, Scalar

# A block's entries are divided by √(a c), but by no less than this share of their size. Their
# squares then fit in float32, even if the matrix is singular.
_LEAST_SCALE = 1e-15
# Eigenvectors take under ten sweeps. Common axes of very unlike matrices can take hundreds.
_MOST_SWEEPS_PER_AXIS = 40


class Axes(NamedTuple):
    """Orthogonal axes, and some matrices as seen in them.

    Attributes:
        vectors: D, ``(..., d, d)``, with one axis in each column.
        rotated: Dᵀ Sₘ D, ``(..., m, d, d)``.
    """

    vectors: Array
    rotated: Array

    @property
    def variances(self) -> Array:
        """The variance of each matrix along each axis, ``(..., m, d)``."""
        return linalg.diagonal(self.rotated)


def common_axes(
    matrices: Array,
    weights: Array,
    start: Array | None = None,
    *,
    by_volume: Array | bool = False,
) -> Axes:
    """Find the common principal components of symmetric ``matrices (..., m, d, d)``.

    Args:
        matrices: those along any leading axes are separate problems.
        weights: ``(m,)``, which sum to 1.
        start: the axes ``(..., d, d)`` to improve on; by default the coordinate axes. No rotation
            exceeds 45°, so the axes keep their order if ``start`` is close to them.
        by_volume: whether to minimise Σₘ weightsₘ det diag(Dᵀ Sₘ D)^(1/d) instead. That too is
            concave in the b², so only the tangent's weights change.
    """
    d = matrices.shape[-1]
    if start is None:
        start = jnp.broadcast_to(jnp.eye(d, dtype=matrices.dtype), (*matrices.shape[:-3], d, d))
    else:
        matrices = in_axes(start[..., None, :, :], matrices)
    axes = Axes(start, matrices)
    if d == 1:
        return axes
    inputs = weights, None if by_volume is False else by_volume
    return converge(_sweep, inputs, axes, _MOST_SWEEPS_PER_AXIS * d)


def in_axes(vectors: Array, matrices: Array) -> Array:
    """Return Dᵀ S D for the axes ``vectors`` D and the ``matrices`` S."""
    return linalg.product(linalg.product(vectors.mT, matrices), vectors)


def from_axes(vectors: Array, variances: Array) -> Array:
    """Return D diag(v) Dᵀ for the axes ``vectors`` D and the ``variances (..., d)`` v."""
    return linalg.symmetrize(linalg.product(vectors * variances[..., None, :], vectors.mT))


class _Round(NamedTuple):
    """Disjoint pairs of axes, which are all turned at once.

    Attributes:
        block: ``(3, d // 2)``, where each pair's a, b and c are in a flattened matrix.
        partner: ``(d,)``, the other axis in each axis's pair.
        pair: ``(d,)``, the number of each axis's pair.
        sign: ``(d,)``, 1 for the first axis of a pair, -1 for the second, and 0 if unpaired.
    """

    block: np.ndarray
    partner: np.ndarray
    pair: np.ndarray
    sign: np.ndarray


def _rounds(d: int) -> _Round:
    """Return the stacked rounds of a round robin, in which every two of ``d`` axes meet once."""
    axis, n_rounds = np.arange(d, dtype=np.int32), d - 1 + d % 2
    rounds = []
    for number in range(n_rounds):
        partner = (2 * number - axis) % n_rounds
        if d % 2 == 0:  # The last axis meets the one that would be left out.
            partner[number], partner[-1] = d - 1, number
        first = axis[axis < partner]
        second = partner[first]
        pair = np.zeros_like(axis)
        pair[first] = pair[second] = np.arange(d // 2)
        block = np.stack([first * d + first, first * d + second, second * d + second])
        rounds.append((block, partner, pair, np.sign(partner - axis)))
    return _Round(*map(np.stack, zip(*rounds, strict=True)))


def _sweep(inputs: tuple[Array, Array | None], axes: Axes) -> tuple[Axes, Scalar]:
    """Turn every pair of axes once. Also return about how much the objective fell."""
    weights, by_volume = inputs
    d = axes.vectors.shape[-1]

    def turn(axes: Axes, pairs: _Round) -> tuple[Axes, Scalar]:
        vectors, rotated = axes
        shares = weights
        if by_volume is not None:
            volumes = jnp.exp(jnp.log(axes.variances).mean(axis=-1))
            scaled = numerics.weigh(weights, volumes)
            shares = jnp.where(by_volume, scaled / scaled.sum(axis=-1, keepdims=True), weights)
        entries = rotated.reshape(*rotated.shape[:-2], d * d)
        a, b, c = (linalg.take(entries, index) for index in pairs.block)
        cos, sin, gain = _best_rotations(a, b, c, shares)
        cos = jnp.where(pairs.sign == 0, 1, linalg.take(cos, pairs.pair))
        sin = pairs.sign * linalg.take(sin, pairs.pair)

        vectors = cos[..., None, :] * vectors + sin[..., None, :] * linalg.take(
            vectors, pairs.partner
        )
        cos, sin = cos[..., None, None, :], sin[..., None, None, :]
        rotated = cos * rotated + sin * linalg.take(rotated, pairs.partner)
        rotated = cos.mT * rotated + sin.mT * linalg.take(rotated, pairs.partner, axis=-2)
        return Axes(vectors, rotated), gain.max()

    axes, gains = lax.scan(turn, axes, _rounds(d))
    return axes, gains.max()


def _best_rotations(a: Array, b: Array, c: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return cos θ and sin θ that minimise Σₘ weightsₘ bₘ² / (aₘ cₘ), and about how far it falls.

    The blocks' entries are ``(..., m, pairs)``. With x = (a - c) / 2, a rotation by θ turns b into
    b cos 2θ - x sin 2θ. The best angle has tan 4θ = 2 Σ w x b / Σ w (x² - b²).
    """
    x, tiny = (a - c) / 2, jnp.finfo(a.dtype).tiny
    scale = jnp.sqrt(jnp.abs(a) + tiny) * jnp.sqrt(jnp.abs(c) + tiny)
    scale = jnp.maximum(scale, _LEAST_SCALE * (jnp.abs(x) + jnp.abs(b)) + tiny)
    x, b = x / scale, b / scale
    rise = (weights[..., None] * 2 * x * b).sum(axis=-2)
    run = (weights[..., None] * (x * x - b * b)).sum(axis=-2)
    size = jnp.abs(rise) + jnp.abs(run)
    # Where the two variances are equal and uncorrelated in every matrix, any angle will do.
    angle = jnp.arctan2(numerics.divide(rise, size), numerics.divide(run, size, 1.0)) / 4
    return jnp.cos(angle), jnp.sin(angle), size * (2 * angle) ** 2
