"""What each row says about its factors. No d × d matrix is ever formed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.numerics import LOG_2PI, linalg
from emjax.core.numerics.chunks import chunk_rows, sum_over_chunks
from emjax.core.types import Array, Scalar
from emjax.models.factor_analysis.regressions import Regressions, apply_by_column


class Factors(NamedTuple):
    """The normal posterior of each row's factors: ``mean (n, f)`` and ``cov (n, f, f)``."""

    mean: Array
    cov: Array


class Loadings(NamedTuple):
    """x ~ N(mean + loadings z, diag(noise)) with z ~ N(0, I).

    Given a row's observed cells, z has the precision M = I + Lᵀ Ψ⁻¹ L and the mean
    M⁻¹ Lᵀ Ψ⁻¹ (x - μ), with L, Ψ and μ cut down to those cells. With e the residuals at that mean,

        -2 log p(x) = Σ (log 2πψ + e² / ψ) + zᵀz + log det M,

    a sum of terms none of which cancel.
    """

    mean: Array
    loadings: Array
    noise: Array

    def infer(self, values: Array, *, gaps: bool) -> tuple[Factors, Array, Array]:
        """The factors, the residuals ``(n, d)`` and the log densities ``(n,)`` of rows.

        Without ``gaps`` all rows have the same ``cov``, which then has a leading axis of 1. If a
        noise may be tiny, call this on the `triangular` form.
        """
        (d, f), scaled = self.loadings.shape, self.loadings / self.noise[:, None]
        observed = ~jnp.isnan(values) if gaps else jnp.ones((1, d), bool)
        marks = observed.astype(values.dtype)
        if gaps:
            squares = (scaled[:, :, None] * self.loadings[:, None]).reshape(d, -1)
            information = numerics.matmul(marks, squares).reshape(-1, f, f)
        else:
            information = numerics.matmul(scaled.T, self.loadings)[None]
        whitener, log_det = linalg.whiten(jnp.eye(f) + information)
        offsets = jnp.where(observed, values - self.mean, 0)
        white = apply_by_column(whitener, numerics.matmul(offsets, scaled))
        scores = apply_by_column(linalg.transpose(whitener), white)
        residuals = jnp.where(observed, offsets - numerics.matmul(scores, self.loadings.T), 0)
        distances = (residuals**2 / self.noise).sum(axis=1) + (scores**2).sum(axis=1)
        log_det += numerics.matmul(marks, LOG_2PI + jnp.log(self.noise))
        cov = linalg.product(linalg.transpose(whitener), whitener)
        return Factors(scores, cov), residuals, -0.5 * (distances + log_det)

    def triangular(self) -> tuple["Loadings", Array]:
        """The same distribution with the loadings L V, and the orthogonal V ``(f, f)``.

        A column with a tiny noise adds a huge term to M, whose rounding drowns the rest. Here the
        least noisy column loads on the first factor alone, the next on the first two, and so on.
        The huge terms then stay in rows and columns of their own, where they do no harm.
        """
        f = self.loadings.shape[1]

        def reflect(j: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            # Householder's reflection of the longest row that is left onto axis j.
            rest = jnp.where(jnp.arange(f) >= j, pair[0], 0)
            row = rest[(rest**2).sum(axis=1).argmax()]
            normal = row + (jnp.arange(f) == j) * jnp.copysign(jnp.sqrt((row**2).sum()), row[j])
            twice = numerics.divide(2 * normal, (normal**2).sum())
            scaled, rotation = (m - jnp.outer((m * normal).sum(axis=1), twice) for m in pair)
            return scaled, rotation

        # Every V gives the same results, so it needs no derivative.
        scaled = lax.stop_gradient(self.loadings / jnp.sqrt(self.noise)[:, None])
        rotation = lax.fori_loop(0, f - 1, reflect, (scaled, jnp.eye(f, dtype=scaled.dtype)))[1]
        return self._replace(loadings=numerics.matmul(self.loadings, rotation)), rotation

    def expect(self, rows: Rows) -> tuple[Regressions, Scalar]:
        """The E-step."""
        triangular, rotation = self.triangular()
        stats, log_likelihood = triangular._expect_any(rows)
        back = block_diag(jnp.ones((1, 1), rotation.dtype), rotation)
        return stats.replace(
            origin=jnp.column_stack([self.mean, self.loadings]),
            gram=numerics.matmul(numerics.matmul(back, stats.gram), back.T),
            cross=numerics.matmul(stats.cross, back.T),
        ), log_likelihood

    def chunk_size(self) -> int:
        """How many rows to take at once."""
        d, f = self.loadings.shape
        return chunk_rows(d + f * f)

    def _expect_any(self, rows: Rows) -> tuple[Regressions, Scalar]:
        if rows.missing is not None:
            return self._expect(rows, gaps=rows.missing)

        def complete() -> tuple[Regressions, Scalar]:
            stats, log_likelihood = self._expect(rows, gaps=False)
            return stats.replace(gram=stats.gram.repeat(len(self.mean), axis=0)), log_likelihood

        gaps = numerics.anywhere(jnp.isnan(rows.values))
        return lax.cond(gaps, lambda: self._expect(rows, gaps=True), complete)

    def _expect(self, rows: Rows, *, gaps: bool) -> tuple[Regressions, Scalar]:
        def over(rows: Rows) -> tuple[Array, ...]:
            factors, residuals, log_densities = self.infer(rows.values, gaps=gaps)
            u = jnp.concatenate([jnp.ones_like(factors.mean[:, :1]), factors.mean], axis=1)
            weights = rows.weights[:, None]
            if gaps:
                seen = jnp.where(jnp.isnan(rows.values), 0, weights)
                gram = numerics.einsum("nd,nij->dij", seen, u[:, :, None] * u[:, None])
                doubt = numerics.einsum("nd,nij->dij", seen, factors.cov)
            else:
                gram, doubt = numerics.matmul(u.T, weights * u)[None], weights.sum() * factors.cov
            cross = numerics.matmul(residuals.T, weights * u)
            squares = numerics.weigh(weights, residuals**2).sum(axis=0)
            return gram, doubt, cross, squares, numerics.weigh(rows.weights, log_densities).sum()

        gram, doubt, cross, squares, log_likelihood = sum_over_chunks(over, rows, self.chunk_size())
        # So far the factors stood at their means. Their uncertainty adds to each sum.
        doubt = jnp.pad(doubt, ((0, 0), (1, 0), (1, 0)))
        origin = jnp.column_stack([self.mean, self.loadings])
        spread = apply_by_column(doubt, origin)
        squares += (spread * origin).sum(axis=1)
        return Regressions(origin, gram + doubt, cross - spread, squares), log_likelihood
