"""The normal-inverse-Wishart distribution over the means and covariances of all components.

It is the conjugate prior of a Gaussian, so variational Bayes uses it as the posterior too.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammaln

from emjax.core.numerics import LOG_2PI, linalg
from emjax.core.numerics.moments import Moments
from emjax.core.types import Array, Params, Scalar
from emjax.families.common.divergences import log_gap, shape_divergence
from emjax.families.gaussian.covariance import Layout
from emjax.priors import NormalInverseWishart


class Wishart(NamedTuple):
    """Each block of ``cov`` is InverseWishart(df, scale), and each mean N(mean, cov / shrinkage).

    Attributes:
        mean: ``(k, d)``.
        shrinkage: ``(k,)``.
        df: ``(k,)``, or ``()`` for a tied covariance.
        scale: shaped like ``cov``.
    """

    mean: Array
    shrinkage: Array
    df: Array
    scale: Array

    @classmethod
    def of(cls, prior: NormalInverseWishart, layout: Layout, like: Array) -> "Wishart":
        """Broadcast the user's ``prior`` to components whose means are shaped ``like (k, d)``."""
        if not prior.is_complete:
            raise ValueError(
                "This prior is scaled to the data, which the model has not seen. Use "
                "result.model or model.bind(data), or give the prior a mean, df and scale."
            )
        k, d = like.shape
        scale = jnp.asarray(prior.scale, like.dtype)
        if scale.ndim < 2:
            scale = layout.from_diagonal(jnp.broadcast_to(scale, (d,)))
        elif not layout.dense:
            scale = linalg.diagonal(scale)
        scale = layout.from_matrix(scale)
        components = () if layout.shared else (k,)
        return cls(
            mean=jnp.full_like(like, jnp.asarray(prior.mean)),
            shrinkage=jnp.full(k, prior.shrinkage, like.dtype),
            df=jnp.full(components, prior.df, like.dtype),
            scale=jnp.broadcast_to(scale, components + scale.shape),
        )

    def add_pseudo_rows(self, stats: Moments) -> Moments:
        """Return the moments with ``shrinkage`` more rows, all at the prior's ``mean``."""
        return stats + Moments(self.shrinkage, self.mean, jnp.zeros_like(stats.scatter))

    def update(self, layout: Layout, stats: Moments) -> "Wishart":
        """Return the posterior, given rows with the moments ``stats``."""
        both = self.add_pseudo_rows(stats)
        scatter, count = layout.pool(both.scatter, stats.count)
        scatter = linalg.symmetrize(scatter) if layout.dense else scatter
        df = self.df + count.reshape(self.df.shape)
        return Wishart(both.mean, both.count, df, self.scale + scatter)

    def broadcastable_df(self) -> Array:
        """Return ``df`` with axes added so that it broadcasts against ``scale``."""
        return self.df.reshape(self.df.shape + (1,) * (self.scale.ndim - self.df.ndim))

    def point_estimate(self) -> Params:
        """Return E μ as ``mean``, and the inverse of E Σ⁻¹ as ``cov``."""
        return {"mean": self.mean, "cov": self.scale / self.broadcastable_df()}

    def log_density(self, layout: Layout, params: Params, copies: Array | int = 1) -> Scalar:
        """Return the log density at a Gaussian's parameters.

        Each p × p block Σ of the covariance adds, with ν = ``df`` and Ψ = ``scale``,

            ½ [ν (log det Ψ - p log 2) - (ν + p + 1) log det Σ - tr Σ⁻¹ Ψ] - log Γₚ(ν / 2),

        and each mean adds log N(μ | ``mean``, Σ / ``shrinkage``). If ``cov`` holds several
        ``copies`` of each block, they count as one.
        """
        df, scale = self._blocks(layout)
        d, p = self.mean.shape[1], scale.shape[-1]
        whitener, log_det = linalg.whiten(layout.blocks(params["cov"]))
        _, log_det_scale = linalg.whiten(scale)
        trace = (linalg.product(whitener, scale) * whitener).sum(axis=(-2, -1))
        of_cov = (df * (log_det_scale - p * math.log(2)) - (df + p + 1) * log_det - trace) / 2
        of_cov -= gammaln(_gamma_arguments(df, p)).sum(axis=-1)
        of_cov -= p * (p - 1) / 4 * math.log(math.pi)

        distance, log_det = _squared_distance(layout, params, self.mean)
        of_mean = d * (jnp.log(self.shrinkage) - LOG_2PI) - log_det - self.shrinkage * distance
        return of_cov.sum() / copies + of_mean.sum() / 2

    def expected_log_density_offset(self, layout: Layout) -> Array:
        """Return E log N(x | μ, Σ) minus log N(x) at the `point_estimate` parameters, ``(k,)``.

        The difference is the same for every x. A variational E-step is therefore the ordinary
        one at the `point_estimate` parameters, with this added to each component's log densities.
        """
        d = self.mean.shape[1]
        shapes = _gamma_arguments(self.df, d if layout.dense else 1)
        # E log det Σ⁻¹ - log det E Σ⁻¹
        log_det = d * (log_gap(shapes) + jnp.log(shapes / shapes[..., :1])).mean(axis=-1)
        return (log_det - d / self.shrinkage) / 2

    def divergence(self, layout: Layout, other: "Wishart") -> Scalar:
        """Return the Kullback–Leibler divergence KL(self ‖ other)."""
        df, scale = self._blocks(layout)
        other_df, other_scale = other._blocks(layout)
        d, p = self.mean.shape[1], scale.shape[-1]
        whitener, log_det = linalg.whiten(scale)
        _, other_log_det = linalg.whiten(other_scale)
        trace = (linalg.product(whitener, other_scale) * whitener).sum(axis=(-2, -1))
        ours, theirs = _gamma_arguments(df, p), _gamma_arguments(other_df, p)
        of_cov = (shape_divergence(ours, theirs) - theirs * jnp.log(ours / theirs)).sum(axis=-1)
        of_cov += (other_df * (log_det - other_log_det - p) + df * trace) / 2

        ratio = other.shrinkage / self.shrinkage
        distance, _ = _squared_distance(layout, self.point_estimate(), other.mean)
        of_mean = d * (ratio - 1 - jnp.log(ratio)) + other.shrinkage * distance
        # The distribution exists only for df > p - 1. An accelerated method can extrapolate to a
        # smaller df, and NaN makes it reject that point.
        return jnp.where(df > p - 1, of_cov, jnp.nan).sum() + of_mean.sum() / 2

    def _blocks(self, layout: Layout) -> tuple[Array, Array]:
        """Return the degrees of freedom ``(...)`` and the scale ``(..., p, p)`` of each block."""
        df = jnp.broadcast_to(self.broadcastable_df(), self.scale.shape)
        return layout.blocks(df)[..., 0, 0], layout.blocks(self.scale)


def _gamma_arguments(df: Array, p: int) -> Array:
    """Return the arguments ``(..., p)`` of the gamma functions in the multivariate Γₚ(df / 2)."""
    return (df[..., None] - jnp.arange(p)) / 2


def _squared_distance(layout: Layout, params: Params, points: Array) -> tuple[Array, Array]:
    """Return each component's squared distance from its row of ``points (k, d)``, and log det Σ."""
    whitener, log_det = layout.whiten(layout.expand(params["cov"], points))
    white = layout.matmul(whitener, (params["mean"] - points)[..., None])
    return (white**2).sum(axis=(1, 2)), log_det
