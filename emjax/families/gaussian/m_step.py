"""A Gaussian's M-step, with or without a prior, given whatever is fixed."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics, parameters
from emjax.core.numerics import linalg
from emjax.core.numerics.moments import Moments
from emjax.core.types import Array, Fixed, Params
from emjax.families.gaussian.covariance import Layout
from emjax.families.gaussian.prior import Wishart

_SWEEPS = 64


def gaussian_maximum(
    layout: Layout,
    prior: Wishart | None,
    params: Params,
    stats: Moments,
    count: Array,
    fixed: Fixed,
) -> Params:
    """The maximum of -½ Σ [count log det Σ + tr Σ⁻¹ S(μ)] plus the log prior.

    The prior counts as ``shrinkage`` rows at its mean, and adds its scale to the scatter and
    df + p + 2 to the count of a p × p block. A component without rows or prior keeps ``params``.
    """
    if prior is not None:
        stats, count = prior.absorb(stats), count + 1

    def best_cov(mean: Array) -> Array:
        scatter, terms = layout.pool(stats.about(mean), count)
        if prior is not None:
            scatter += prior.scale
            terms = terms + prior.spread_df() + layout.blocks(scatter).shape[-1] + 1
        cov = numerics.divide(scatter, terms, params["cov"])
        cov = linalg.symmetrize(cov) if layout.dense else cov
        return parameters.impose({"cov": cov}, fixed, {})["cov"]

    mean = jnp.where(stats.count[:, None] > 0, stats.mean, params["mean"])
    if layout.dense and "mean" in fixed:
        mean = _partly_fixed(layout, mean, fixed["mean"], best_cov, params["cov"])
    mean = parameters.impose({"mean": mean}, fixed, {})["mean"]
    return {"mean": mean, "cov": best_cov(mean)}


def _partly_fixed(
    layout: Layout, centre: Array, given: Array, best_cov: Callable[[Array], Array], cov: Array
) -> Array:
    """The best means with the entries ``given``, for rows whose own mean is ``centre (k, d)``.

    Holding one entry away from the centre pulls those that correlate with it: the free entries
    are their regression on the held ones. With Σ free as well, det S(μ) is to be least, and that
    is the regression within the scatter about the centre.
    """
    held = ~jnp.isnan(given)
    whole = held.all(axis=1, keepdims=True)
    centre = jnp.where(whole, given, centre)
    held &= ~whole
    gap = jnp.where(held, given - centre, 0)[..., None]

    def best_mean(cov: Array) -> Array:
        cov = layout.expand(cov, centre)
        block = jnp.where(held[:, :, None] & held[:, None], cov, jnp.eye(centre.shape[1]))
        return jnp.where(
            held, given, centre + linalg.product(cov, linalg.solve(block, gap))[..., 0]
        )

    mean = best_mean(best_cov(centre))
    if not layout.shared:
        return mean

    def alternate() -> Array:
        # Components that share Σ but hold different entries are seemingly unrelated regressions,
        # which have no closed form. Alternating from the better of two starts never loses ground.
        starts = jnp.stack([mean, best_mean(cov)])
        log_dets = linalg.whiten(jnp.stack([best_cov(start) for start in starts]))[1]
        start = jnp.where(log_dets[0] <= log_dets[1], starts[0], starts[1])
        return lax.fori_loop(0, _SWEEPS, lambda _, mean: best_mean(best_cov(mean)), start)

    # The closed form holds if those that hold only some entries all hold the same ones.
    differ = held.any(axis=1, keepdims=True) & (held != held.any(axis=0))
    return lax.cond(numerics.anywhere(differ), alternate, lambda: mean)
