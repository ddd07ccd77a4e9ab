"""The Gaussian's M-step with a prior, with fixed entries, or in one of mclust's models.

The plain M-step, μ = x̄ and Σ = S / N, is in ``family.py``. The one here reduces to it.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics, parameters
from emjax.core.numerics import linalg
from emjax.core.numerics.iteration import converge
from emjax.core.numerics.moments import Moments
from emjax.core.types import Array, Fixed, Params, Scalar
from emjax.families.gaussian.covariance import Layout
from emjax.families.gaussian.prior import Wishart
from emjax.families.gaussian.structures import Structure

# How often the mean and the covariance are updated in turn, in the one case with no closed form.
# Every round raises Q, so stopping short of the maximum still gives a generalised EM step.
_ALTERNATIONS = 64


def maximize(
    layout: Layout,
    prior: Wishart | None,
    params: Params,
    stats: Moments,
    count: Array,
    fixed: Fixed,
) -> Params:
    """Maximise -½ Σₖ [count log det Σ + tr Σ⁻¹ S(μ)] plus the log prior over the free entries.

    The prior acts like ``shrinkage`` extra rows at its own mean. With those rows included in x̄
    and S, and for a p × p block of the covariance,

        μ = x̄,    Σ = (S(μ) + scale) / (count + df + p + 2).

    A component that has neither rows nor a prior keeps its ``params``.
    """
    if prior is not None:
        stats = prior.add_pseudo_rows(stats)
        count = count + 1  # The prior on each mean has a factor det Σ^(-1/2), as a row has.

    def best_cov(mean: Array) -> Array:
        scatter, divisor = layout.pool(stats.about(mean), count)
        if prior is not None:
            p = layout.blocks(scatter).shape[-1]
            scatter = scatter + prior.scale
            divisor = divisor + prior.broadcastable_df() + p + 1
        cov = numerics.divide(scatter, divisor, params["cov"])
        cov = linalg.symmetrize(cov) if layout.dense else cov
        return parameters.impose({"cov": cov}, fixed, {})["cov"]

    mean = jnp.where(stats.count[:, None] > 0, stats.mean, params["mean"])
    if layout.dense and "mean" in fixed:
        mean = _partly_fixed_mean(layout, mean, fixed["mean"], best_cov, params["cov"])
    mean = parameters.impose({"mean": mean}, fixed, {})["mean"]
    return {"mean": mean, "cov": best_cov(mean)}


def _partly_fixed_mean(
    layout: Layout,
    sample_mean: Array,
    given: Array,
    best_cov: Callable[[Array], Array],
    current_cov: Array,
) -> Array:
    """Return the best means ``(k, d)`` that agree with ``given`` wherever that is not NaN.

    For a given Σ that is `_regress_free_entries`. If Σ is free too, the best μ minimises det S(μ).
    That is the same regression, with Σ estimated from the scatter about x̄.
    """
    is_fixed = ~jnp.isnan(given)
    # A mean that is fixed as a whole needs no regression. Take it as its component's centre.
    wholly_fixed = is_fixed.all(axis=1, keepdims=True)
    centre = jnp.where(wholly_fixed, given, sample_mean)
    is_fixed &= ~wholly_fixed

    def best_mean(cov: Array) -> Array:
        return _regress_free_entries(centre, given, layout.expand(cov, centre))

    mean = best_mean(best_cov(centre))
    if not layout.shared:
        return mean

    def alternate() -> Array:
        # Start from the closed form or from the current covariance, whichever has the higher Q.
        # The result is then at least as good as the current parameters.
        starts = jnp.stack([mean, best_mean(current_cov)])
        _, log_dets = linalg.whiten(jnp.stack([best_cov(start) for start in starts]))
        start = jnp.where(log_dets[0] <= log_dets[1], starts[0], starts[1])
        return lax.fori_loop(0, _ALTERNATIONS, lambda _, mean: best_mean(best_cov(mean)), start)

    # With a tied Σ, the closed form holds only if all partly fixed means fix the same entries.
    # Otherwise they are "seemingly unrelated regressions", which must be solved by iteration.
    patterns_differ = is_fixed.any(axis=1, keepdims=True) & (is_fixed != is_fixed.any(axis=0))
    return lax.cond(numerics.anywhere(patterns_differ), alternate, lambda: mean)


def _regress_free_entries(sample_mean: Array, given: Array, cov: Array) -> Array:
    """Return the best means that agree with ``given``, for the covariances ``cov (k, d, d)``.

    Fixing an entry away from the sample mean x̄ also moves the entries that correlate with it. The
    free entries u are their regression on the fixed entries v:

        μᵤ = x̄ᵤ + Σᵤᵥ Σᵥᵥ⁻¹ (μᵥ - x̄ᵥ).
    """
    is_fixed = ~jnp.isnan(given)
    offset = jnp.where(is_fixed, given - sample_mean, 0)[..., None]
    both_fixed = is_fixed[:, :, None] & is_fixed[:, None]
    fixed_block = jnp.where(both_fixed, cov, jnp.eye(given.shape[1]))
    shift = linalg.product(cov, linalg.solve(fixed_block, offset))[..., 0]
    return jnp.where(is_fixed, given, sample_mean + shift)


# mclust's covariance models.


def maximize_structured(
    structure: Structure,
    prior: Wishart | None,
    params: Params,
    stats: Moments,
    count: Array,
    fixed: Fixed,
) -> Params:
    """Do as `maximize` does, over the covariances that ``structure`` allows."""
    layout = structure.layout
    if prior is not None:
        stats = prior.add_pseudo_rows(stats)
        # A matrix or a variance that ``cov`` repeats has the prior once, shared among its copies.
        copies, p = structure.copies(*stats.mean.shape), layout.blocks(prior.scale).shape[-1]
        stats = stats.replace(scatter=stats.scatter + prior.scale / copies)
        count = count + 1 + (prior.df + p + 1) / copies
    stats = stats.replace(mean=jnp.where(stats.count[:, None] > 0, stats.mean, params["mean"]))

    inputs = structure, stats, count, fixed
    if layout.dense and "mean" in fixed:
        mean = _regress_free_entries(stats.mean, fixed["mean"], params["cov"])
        return converge(_update_cov_and_mean, inputs, {"mean": mean, "cov": params["cov"]})
    mean = parameters.impose({"mean": stats.mean}, fixed, {})["mean"]
    return {"mean": mean, "cov": _structured_cov(inputs, mean, params["cov"])}


#: A structure, the moments, what their scatter is divided by, and the fixed values.
_Inputs = tuple[Structure, Moments, Array, Fixed]


def _structured_cov(inputs: _Inputs, mean: Array, current: Array) -> Array:
    """Return the best covariances for the given means."""
    structure, stats, count, fixed = inputs
    cov = structure.maximize(stats.about(mean), count, current)
    return parameters.impose({"cov": cov}, fixed, {})["cov"]


def _update_cov_and_mean(inputs: _Inputs, params: Params) -> tuple[Params, Scalar]:
    """Update the covariances and then the partly fixed means. Also return about what those gain."""
    _, stats, _, fixed = inputs
    cov = _structured_cov(inputs, params["mean"], params["cov"])
    mean = _regress_free_entries(stats.mean, fixed["mean"], cov)
    return {"mean": mean, "cov": cov}, ((mean - params["mean"]) ** 2 / linalg.diagonal(cov)).max()
