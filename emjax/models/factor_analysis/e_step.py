"""The E-step of factor analysis. It never forms a d × d matrix.

The statistics are those of ``d`` separate regressions, one for each column, on the regressors
u = (1, z), where z holds the ``f`` factors. A column's sums run over the rows that observe it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.numerics import LOG_2PI, linalg, matmul
from emjax.core.numerics.chunks import chunk_rows, sum_over_chunks
from emjax.core.numerics.regression import Residuals
from emjax.core.types import Array, Scalar


class Factors(NamedTuple):
    """The normal posterior of each row's factors: ``mean (n, f)`` and ``cov (n, f, f)``."""

    mean: Array
    cov: Array


class Loadings(NamedTuple):
    """The distribution x ~ N(mean + loadings z, diag(noise)), with z ~ N(0, I).

    Write μ, L and Ψ for the mean, the loadings and diag(noise), cut down to the observed cells of
    a row. Given that row, z has the precision M = I + Lᵀ Ψ⁻¹ L and the mean M⁻¹ Lᵀ Ψ⁻¹ (x - μ).
    With z at that mean and e the residuals there,

        -2 log p(x) = Σ (log 2πψ + e² / ψ) + zᵀz + log det M.

    This form is accurate because no term has to cancel another.
    """

    mean: Array
    loadings: Array
    noise: Array

    @property
    def coefficients(self) -> Array:
        """Each column's mean and loadings as the coefficients of u, ``(d, 1, 1 + f)``."""
        return jnp.column_stack([self.mean, self.loadings])[:, None]

    def infer(self, values: Array, *, has_missing: bool) -> tuple[Factors, Array, Array]:
        """Return the factors, the residuals ``(n, d)`` and the log densities ``(n,)`` of rows.

        If no cell is missing, all rows have the same ``cov``, whose leading axis then has length
        1. If a noise variance may be tiny, call this on the `triangular` form.
        """
        d, f = self.loadings.shape
        scaled = self.loadings / self.noise[:, None]
        observed = ~jnp.isnan(values) if has_missing else jnp.ones((1, d), bool)
        indicators = observed.astype(values.dtype)
        if has_missing:
            by_column = (scaled[:, :, None] * self.loadings[:, None]).reshape(d, -1)
            information = matmul(indicators, by_column).reshape(-1, f, f)
        else:
            information = matmul(scaled.T, self.loadings)[None]
        whitener, log_det = linalg.whiten(jnp.eye(f) + information)

        offsets = jnp.where(observed, values - self.mean, 0)
        scores = _apply(whitener.mT, _apply(whitener, matmul(offsets, scaled)))
        cov = linalg.product(whitener.mT, whitener)

        residuals = jnp.where(observed, offsets - matmul(scores, self.loadings.T), 0)
        distances = (residuals**2 / self.noise).sum(axis=1) + (scores**2).sum(axis=1)
        log_det += matmul(indicators, LOG_2PI + jnp.log(self.noise))
        return Factors(scores, cov), residuals, -0.5 * (distances + log_det)

    def triangular(self) -> tuple["Loadings", Array]:
        """Return the same distribution with rotated loadings L V, and the rotation V ``(f, f)``.

        A column with a tiny noise adds a huge term to M, and the rounding of that term can exceed
        all the others. After this rotation the least noisy column loads on the first factor alone,
        the next on the first two, and so on. The huge terms then stay in rows and columns of M of
        their own, where they do no harm.
        """
        f = self.loadings.shape[1]
        axes = jnp.arange(f)

        def reflect(j: Array, matrices: tuple[Array, Array]) -> tuple[Array, Array]:
            # A Householder reflection turns the longest remaining row onto axis j.
            remaining = jnp.where(axes >= j, matrices[0], 0)
            row = remaining[(remaining**2).sum(axis=1).argmax()]
            normal = row + (axes == j) * jnp.copysign(jnp.sqrt((row**2).sum()), row[j])
            direction = numerics.divide(2 * normal, (normal**2).sum())
            scaled, rotation = (
                matrix - jnp.outer((matrix * normal).sum(axis=1), direction) for matrix in matrices
            )
            return scaled, rotation

        # Every V gives the same distribution, so V needs no derivative.
        scaled = lax.stop_gradient(self.loadings / jnp.sqrt(self.noise)[:, None])
        _, rotation = lax.fori_loop(0, f - 1, reflect, (scaled, jnp.eye(f, dtype=scaled.dtype)))
        return self._replace(loadings=matmul(self.loadings, rotation)), rotation

    def chunk_size(self) -> int:
        """Return how many rows to work on at once."""
        d, f = self.loadings.shape
        return chunk_rows(d + f * f)


def e_step(model: Loadings, rows: Rows) -> tuple[Residuals, Scalar]:
    """Return the expected statistics and the log-likelihood."""
    rotated, rotation = model.triangular()

    def complete_with_a_gram_for_each_column() -> tuple[Residuals, Scalar]:
        stats, log_likelihood = _expected_sums(rotated, rows, has_missing=False)
        return stats.replace(gram=stats.gram.repeat(len(model.mean), axis=0)), log_likelihood

    if rows.missing is None:
        # The data is traced, so only the running program can tell whether a cell is missing.
        # Both branches must then give the same shapes.
        stats, log_likelihood = lax.cond(
            numerics.anywhere(jnp.isnan(rows.values)),
            lambda: _expected_sums(rotated, rows, has_missing=True),
            complete_with_a_gram_for_each_column,
        )
    else:
        stats, log_likelihood = _expected_sums(rotated, rows, has_missing=rows.missing)

    # Rotate the sums back to the factors of `model`.
    back = block_diag(jnp.ones((1, 1), rotation.dtype), rotation)
    gram, cross = matmul(matmul(back, stats.gram), back.T), matmul(stats.cross, back.T)
    return stats.replace(origin=model.coefficients, gram=gram, cross=cross), log_likelihood


def _expected_sums(model: Loadings, rows: Rows, *, has_missing: bool) -> tuple[Residuals, Scalar]:
    """Do the E-step without a rotation. On complete rows, all columns share one ``gram``."""

    def of_chunk(rows: Rows) -> tuple[Array, ...]:
        factors, residuals, log_densities = model.infer(rows.values, has_missing=has_missing)
        u = jnp.concatenate([jnp.ones_like(factors.mean[:, :1]), factors.mean], axis=1)
        weights = rows.weights[:, None]
        if has_missing:
            cell_weights = jnp.where(jnp.isnan(rows.values), 0, weights)
            gram = numerics.einsum("nd,nij->dij", cell_weights, u[:, :, None] * u[:, None])
            cov = numerics.einsum("nd,nij->dij", cell_weights, factors.cov)
        else:
            gram, cov = matmul(u.T, weights * u)[None], weights.sum() * factors.cov
        cross = matmul(residuals.T, weights * u)
        squares = numerics.weigh(weights, residuals**2).sum(axis=0)
        return gram, cov, cross, squares, numerics.weigh(rows.weights, log_densities).sum()

    gram, cov, cross, squares, log_likelihood = sum_over_chunks(of_chunk, rows, model.chunk_size())

    # Those sums have the factors at their posterior means. Add what their covariance contributes.
    origin = model.coefficients
    cov = jnp.pad(cov, [(0, 0), (1, 0), (1, 0)])
    origin_cov = matmul(origin, cov)
    stats = Residuals(
        origin=origin,
        count=jnp.broadcast_to(gram[:, 0, 0], squares.shape),
        gram=gram + cov,
        cross=cross[:, None] - origin_cov,
        squares=squares[:, None, None] + (origin_cov * origin).sum(axis=2, keepdims=True),
    )
    return stats, log_likelihood


def _apply(matrices: Array, vectors: Array) -> Array:
    """Multiply each of ``vectors (n, f)`` by its own of ``matrices``, or by the only one."""
    if len(matrices) == 1:
        return matmul(vectors, matrices[0].T)
    return (matrices * vectors[:, None]).sum(axis=2)
