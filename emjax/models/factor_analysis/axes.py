"""Principal axes, which give factor analysis its starts and a standard rotation of the loadings."""

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.numerics import linalg, matmul
from emjax.core.numerics.chunks import chunk_rows, sum_over_chunks
from emjax.core.types import Array, Key, Params
from emjax.models.factor_analysis.noise import DiagonalNoise

# Subspace iteration finds the principal axes. It makes this many passes over the data, and carries
# this many axes more than it needs, which makes the leading ones converge much sooner.
_PASSES = 6
_SPARE_AXES = 6
# A start guesses that a column's noise is a random share, at least this, of its upper bound.
_LEAST_SHARE = 0.1
# Local maxima differ in which columns have almost no noise. So a start picks one random column for
# every two factors, up to this many, and multiplies its guess at their noise by this share.
_MOST_QUIET_COLUMNS = 3
_QUIET_SHARE = 0.05
# Up to this many columns, a start inverts the correlation matrix to bound each noise. The ridge
# keeps that matrix invertible when columns are collinear.
_MOST_COLUMNS_TO_INVERT = 64
_RIDGE = 1e-4


def principal_start(key: Key, rows: Rows, f: int, noise: DiagonalNoise) -> Params:
    """Draw a start: probabilistic PCA of the columns, each divided by a random guess at its noise.

    EM is slowest to correct the length of strong loadings, which this start gets nearly right.
    """
    d = rows.values.shape[1]
    count, mean, variance = _column_moments(rows)

    # All random numbers come from one call, because each call takes long to compile.
    uniform = jax.random.uniform(key, (d, 2 + min(f + _SPARE_AXES, d)))
    shares = _LEAST_SHARE + (1 - _LEAST_SHARE) * uniform[:, 0]
    quiet = (d * uniform[: min(_MOST_QUIET_COLUMNS, (f + 1) // 2), 1]).astype(int)
    shares *= jnp.where(jnp.arange(d) == quiet[:, None], _QUIET_SHARE, 1).prod(axis=0)
    if d <= _MOST_COLUMNS_TO_INVERT:
        shares *= _unexplained_shares(rows, mean, variance * count)
    guess = noise.estimate(variance * shares, jnp.ones(d), 1.0)
    scale = jnp.sqrt(jnp.where(guess > 0, guess, 1))

    values, axes = _principal_axes(rows, mean, scale * jnp.sqrt(count), uniform[:, 2:] - 0.5)
    values, axes = values[:f], axes[:, :f]
    # Probabilistic PCA takes the mean of the other eigenvalues as its noise. The lower limits
    # keep every factor and every noise away from zero, which EM could not leave.
    rest = ((variance / scale**2).sum() - values.sum()) / (d - f)
    loadings = scale[:, None] * axes * jnp.sqrt(jnp.maximum(values - rest, values / 100))
    unexplained = noise.estimate(variance - (loadings**2).sum(axis=1), jnp.ones(d), 1.0)
    least = jnp.maximum(rest / 10, 10 * numerics.epsilon()) * scale**2
    return {"mean": mean, "loadings": loadings, "noise": jnp.maximum(unexplained, least)}


def _column_moments(rows: Rows) -> tuple[Array, Array, Array]:
    """Return the total weight, the mean and the variance of each column's observed cells."""
    weights = jnp.where(jnp.isnan(rows.values), 0, rows.weights[:, None])
    count = weights.sum(axis=0)
    # Summing differences from one of the column's own values keeps the digits of the mean.
    origin = jnp.where(weights > 0, rows.values, -jnp.inf).max(axis=0)
    # A start may see only the first batch of a stream, in which a column can be wholly missing.
    origin = jnp.where(count > 0, origin, 0)
    count = jnp.where(count > 0, count, 1)
    mean = origin + (weights * jnp.where(weights > 0, rows.values - origin, 0)).sum(axis=0) / count
    variance = (weights * jnp.where(weights > 0, rows.values - mean, 0) ** 2).sum(axis=0) / count
    return count, mean, variance


def _unexplained_shares(rows: Rows, mean: Array, sum_of_squares: Array) -> Array:
    """Return 1 - R² of each column on the others, an upper bound on its share of noise."""
    d = len(mean)
    norms = jnp.sqrt(jnp.where(sum_of_squares > 0, sum_of_squares, 1))

    def of_chunk(rows: Rows) -> Array:
        z = jnp.nan_to_num(rows.values - mean) / norms
        return matmul(z.T, rows.weights[:, None] * z)

    correlation = sum_over_chunks(of_chunk, rows, chunk_rows(d))
    whitener, _ = linalg.whiten(correlation + _RIDGE * jnp.eye(d))
    return jnp.nan_to_num(1 / (whitener**2).sum(axis=0), nan=1.0)


def _principal_axes(rows: Rows, mean: Array, norms: Array, start: Array) -> tuple[Array, Array]:
    """Find the leading eigenvalues and eigenvectors of the scatter of (values - mean) / norms.

    This is subspace iteration from the columns of ``start (d, m)``. Missing cells count as their
    column's mean. Returns ``(m,)`` and ``(d, m)``, with the largest eigenvalue first.
    """

    def multiply_by_scatter(product: Array, _: None) -> tuple[Array, Array]:
        basis = linalg.singly(jnp.linalg.qr, product)[0]

        def of_chunk(rows: Rows) -> Array:
            z = jnp.nan_to_num(rows.values - mean) / norms
            return matmul(z.T, rows.weights[:, None] * matmul(z, basis))

        return sum_over_chunks(of_chunk, rows, chunk_rows(len(mean))), basis

    product, bases = jax.lax.scan(multiply_by_scatter, start, length=_PASSES)
    values, vectors = linalg.singly(jnp.linalg.eigh, matmul(bases[-1].T, product))
    return jnp.abs(values[::-1]), matmul(bases[-1], vectors[:, ::-1])


def unrotated(loadings: Array, noise: Array) -> Array:
    """Rotate the loadings so that Lᵀ Ψ⁻¹ L is diagonal and descending.

    Each factor's sign is chosen so that its column of Ψ^-½ L has a positive sum.
    """
    scaled = loadings / jnp.sqrt(noise)[:, None]
    rotation = linalg.singly(jnp.linalg.eigh, matmul(scaled.T, scaled))[1][:, ::-1]
    sums = matmul(scaled.sum(axis=0), rotation)
    return matmul(loadings, jnp.where(sums < 0, -rotation, rotation))


def n_rotations(loadings: Array, is_fixed: Array | None) -> Array | int:
    """Count the independent rotations of the factors that move no fixed loading."""
    f = loadings.shape[1]
    first, second = np.triu_indices(f, 1)
    if is_fixed is None or f == 1:
        return len(first)
    # Each pair of factors spans a plane, and a small rotation in it is an antisymmetric matrix.
    planes = np.eye(f)[first, :, None] * np.eye(f)[second, None]
    rotations = jnp.asarray(planes - planes.swapaxes(1, 2), loadings.dtype)
    # Scaling the rows makes the rank independent of the columns' units.
    scaled = numerics.divide(loadings, jnp.abs(loadings).max(axis=1, keepdims=True))
    changes = is_fixed * matmul(scaled, rotations)
    return len(first) - linalg.singly(jnp.linalg.matrix_rank, changes.reshape(len(first), -1))
