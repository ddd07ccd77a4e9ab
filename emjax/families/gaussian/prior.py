"""The normal-inverse-Wishart distribution over all components, in any covariance layout."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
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
        """The prior of components whose means are shaped ``like (k, d)``."""
        if not prior.is_complete:
            raise ValueError(
                "This prior is scaled to the data, which the model has not seen. Use "
                "result.model or model.bind(data), or give the prior a mean, df and scale."
            )
        (k, d), scale = like.shape, jnp.asarray(prior.scale, like.dtype)
        if scale.ndim < 2:
            scale = layout.from_diagonal(jnp.broadcast_to(scale, (d,)))
        elif not layout.dense:
            scale = linalg.diagonal(scale)
        scale, components = layout.narrow(scale), () if layout.shared else (k,)
        return cls(
            mean=jnp.full_like(like, jnp.asarray(prior.mean)),
            shrinkage=jnp.full(k, prior.shrinkage, like.dtype),
            df=jnp.full(components, prior.df, like.dtype),
            scale=jnp.broadcast_to(scale, components + scale.shape),
        )

    def absorb(self, stats: Moments) -> Moments:
        """The moments of the rows together with the ``shrinkage`` rows at ``mean``."""
        return stats + Moments(self.shrinkage, self.mean, jnp.zeros_like(stats.scatter))

    def update(self, layout: Layout, stats: Moments) -> "Wishart":
        """The posterior, given rows with these moments."""
        both = self.absorb(stats)
        scatter, count = layout.pool(both.scatter, stats.count)
        scatter = linalg.symmetrize(scatter) if layout.dense else scatter
        df = self.df + count.reshape(self.df.shape)
        return Wishart(both.mean, both.count, df, self.scale + scatter)

    def spread_df(self) -> Array:
        """``df`` with axes added so that it broadcasts against ``scale``."""
        return self.df.reshape(self.df.shape + (1,) * (self.scale.ndim - self.df.ndim))

    def typical(self) -> Params:
        """The expected means, and the inverses of the expected precisions."""
        return {"mean": self.mean, "cov": self.scale / self.spread_df()}

    def log_density(self, layout: Layout, params: Params) -> Scalar:
        """The log density at a Gaussian's parameters."""
        (df, scale), d = self._blocks(layout), self.mean.shape[1]
        p = scale.shape[-1]
        whitener, log_det = linalg.whiten(layout.blocks(params["cov"]))
        trace = (linalg.product(whitener, scale) * whitener).sum(axis=(-2, -1))
        of_cov = df * (linalg.whiten(scale)[1] - p * np.log(2).item()) - (df + p + 1) * log_det
        of_cov = (of_cov - trace) / 2 - gammaln(_halves(df, p)).sum(axis=-1)
        of_cov -= p * (p - 1) / 4 * np.log(np.pi).item()
        distance, log_det = _distance(layout, params, self.mean)
        of_mean = d * (jnp.log(self.shrinkage) - LOG_2PI) - log_det - self.shrinkage * distance
        return of_cov.sum() + of_mean.sum() / 2

    def shortfall(self, layout: Layout) -> Array:
        """E log N(x | μ, Σ) - log N(x | `typical`), ``(k,)``, which is the same for every x."""
        d = self.mean.shape[1]
        halves = _halves(self.df, d if layout.dense else 1)
        log_det = d * (log_gap(halves) + jnp.log(halves / halves[..., :1])).mean(axis=-1)
        return (log_det - d / self.shrinkage) / 2

    def divergence(self, layout: Layout, other: "Wishart") -> Scalar:
        """The Kullback–Leibler divergence KL(self ‖ other)."""
        (df, scale), (other_df, other_scale) = self._blocks(layout), other._blocks(layout)
        d, p = self.mean.shape[1], scale.shape[-1]
        whitener, log_det = linalg.whiten(scale)
        trace = (linalg.product(whitener, other_scale) * whitener).sum(axis=(-2, -1))
        ours, theirs = _halves(df, p), _halves(other_df, p)
        of_cov = (shape_divergence(ours, theirs) - theirs * jnp.log(ours / theirs)).sum(axis=-1)
        of_cov += (other_df * (log_det - linalg.whiten(other_scale)[1] - p) + df * trace) / 2
        ratio = other.shrinkage / self.shrinkage
        distance, _ = _distance(layout, self.typical(), other.mean)
        of_mean = d * (ratio - 1 - jnp.log(ratio)) + other.shrinkage * distance
        # An extrapolated df may be positive and still too small for a distribution.
        return jnp.where(df > p - 1, of_cov, jnp.nan).sum() + of_mean.sum() / 2

    def _blocks(self, layout: Layout) -> tuple[Array, Array]:
        """The degrees of freedom ``(...)`` and the scale ``(..., p, p)`` of each block."""
        df = jnp.broadcast_to(self.spread_df(), self.scale.shape)
        return layout.blocks(df)[..., 0, 0], layout.blocks(self.scale)


def _halves(df: Array, p: int) -> Array:
    """The arguments ``(..., p)`` of the gamma functions in the multivariate Γₚ(df / 2)."""
    return (df[..., None] - jnp.arange(p)) / 2


def _distance(layout: Layout, params: Params, points: Array) -> tuple[Array, Array]:
    """Each component's squared distance from its one of ``points (k, d)``, and its log det."""
    whitener, log_det = layout.whiten(layout.expand(params["cov"], points))
    white = layout.apply(whitener, (params["mean"] - points)[..., None])
    return (white**2).sum(axis=(1, 2)), log_det
