"""Principal axes: for a start, and for a standard rotation of the loadings."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.numerics import linalg
from emjax.core.numerics.chunks import chunk_rows, sum_over_chunks
from emjax.core.types import Array, Key, Params
from emjax.models.factor_analysis.noise import DiagonalNoise

_PASSES = 6
_SPARE_AXES = 6
# Local maxima differ in which columns have almost no noise. So a start takes up to this many random
# columns, one for every two factors, to have this share of the noise that it would otherwise guess.
_QUIET_COLUMNS, _QUIET_SHARE = 3, 0.05
# The most columns for which a start inverts the correlation matrix, and the ridge that it adds.
_MOST_CORRELATED, _RIDGE = 64, 1e-4


def principal_start(key: Key, rows: Rows, f: int, noise: DiagonalNoise) -> Params:
    """Probabilistic PCA of the columns, each divided by a random guess at its noise.

    EM is slowest to correct the length of strong loadings, which this gets nearly right.
    """
    seen = jnp.where(jnp.isnan(rows.values), 0, rows.weights[:, None])
    count, d = seen.sum(axis=0), rows.values.shape[1]
    first = jnp.where(seen > 0, rows.values, -jnp.inf).max(axis=0)
    # A start may see only the first batch of a stream, in which a column can be wholly missing.
    first, count = jnp.where(count > 0, first, 0), jnp.where(count > 0, count, 1)
    mean = first + (seen * jnp.where(seen > 0, rows.values - first, 0)).sum(axis=0) / count
    variance = (seen * jnp.where(seen > 0, rows.values - mean, 0) ** 2).sum(axis=0) / count
    noise_key, quiet_key, basis_key = jax.random.split(key, 3)
    quiet = jax.random.randint(quiet_key, (min(_QUIET_COLUMNS, (f + 1) // 2),), 0, d)
    shares = jax.random.uniform(noise_key, (d,), minval=0.1).at[quiet].multiply(_QUIET_SHARE)
    ones = jnp.ones(d)
    if d <= _MOST_CORRELATED:
        shares *= _unexplained_shares(rows, mean, variance * count)
    guess = noise.pool(variance * shares, ones, 1.0)
    scale = jnp.sqrt(jnp.where(guess > 0, guess, 1))

    def multiply(image: Array, _: None) -> tuple[Array, Array]:
        basis = linalg.singly(jnp.linalg.qr, image)[0]

        def over(rows: Rows) -> Array:
            z = jnp.nan_to_num(rows.values - mean) / (scale * jnp.sqrt(count))
            return numerics.matmul(z.T, rows.weights[:, None] * numerics.matmul(z, basis))

        return sum_over_chunks(over, rows, chunk_rows(d)), basis

    image = jax.random.normal(basis_key, (d, min(f + _SPARE_AXES, d)))
    image, bases = jax.lax.scan(multiply, image, length=_PASSES)
    values, vectors = linalg.singly(jnp.linalg.eigh, numerics.matmul(bases[-1].T, image))
    values, axes = jnp.abs(values[::-1][:f]), numerics.matmul(bases[-1], vectors[:, ::-1][:, :f])
    rest = ((variance / scale**2).sum() - values.sum()) / (d - f)
    loadings = scale[:, None] * axes * jnp.sqrt(jnp.maximum(values - rest, values / 100))
    left = noise.pool(variance - (loadings**2).sum(axis=1), ones, 1.0)
    least = jnp.maximum(rest / 10, 10 * numerics.epsilon()) * scale**2
    return {"mean": mean, "loadings": loadings, "noise": jnp.maximum(left, least)}


def _unexplained_shares(rows: Rows, mean: Array, sum_of_squares: Array) -> Array:
    """The share of each column's variance that the others leave, which bounds its noise's share."""
    d, norms = len(mean), jnp.sqrt(jnp.where(sum_of_squares > 0, sum_of_squares, 1))

    def over(rows: Rows) -> Array:
        z = jnp.nan_to_num(rows.values - mean) / norms
        return numerics.matmul(z.T, rows.weights[:, None] * z)

    correlation = sum_over_chunks(over, rows, chunk_rows(d))
    whitener, _ = linalg.whiten(correlation + _RIDGE * jnp.eye(d))
    return jnp.nan_to_num(1 / (whitener**2).sum(axis=0), nan=1.0)


def unrotated(loadings: Array, noise: Array) -> Array:
    """The equivalent loadings for which Lᵀ Ψ⁻¹ L is diagonal and descending, with positive sums."""
    scaled = loadings / jnp.sqrt(noise)[:, None]
    rotation = linalg.singly(jnp.linalg.eigh, numerics.matmul(scaled.T, scaled))[1][:, ::-1]
    sums = numerics.matmul(scaled.sum(axis=0), rotation)
    return numerics.matmul(loadings, jnp.where(sums < 0, -rotation, rotation))


def n_rotations(loadings: Array, held: Array | None) -> Any:
    """In how many independent ways the factors can turn without moving a ``held`` loading."""
    f = loadings.shape[1]
    first, second = np.triu_indices(f, 1)
    if held is None or f == 1:
        return len(first)
    turns = np.eye(f)[first, :, None] * np.eye(f)[second, None]
    unit = numerics.divide(loadings, jnp.abs(loadings).max(axis=1, keepdims=True))
    moves = held * numerics.matmul(unit, jnp.asarray(turns - turns.swapaxes(1, 2), unit.dtype))
    return len(first) - linalg.singly(jnp.linalg.matrix_rank, moves.reshape(len(first), -1))
