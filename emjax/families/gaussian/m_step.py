"""The Gaussian's M-step when there is a prior, or some entries are fixed.

The plain M-step, μ = x̄ and Σ = S / N, is in ``family.py``. The one here reduces to it.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics, parameters
from emjax.core.numerics import linalg
from emjax.core.numerics.moments import Moments
from emjax.core.types import Array, Fixed, Params
from emjax.families.gaussian.covariance import Layout
from emjax.families.gaussian.prior import Wishart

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

    Fixing an entry away from the sample mean x̄ also moves the entries that correlate with it.
    For a given Σ, the free entries u are their regression on the fixed entries v:

        μᵤ = x̄ᵤ + Σᵤᵥ Σᵥᵥ⁻¹ (μᵥ - x̄ᵥ).

    If Σ is free too, the best μ minimises det S(μ). That is the same regression, with Σ
    estimated from the scatter about x̄.
    """
    is_fixed = ~jnp.isnan(given)
    # A mean that is fixed as a whole needs no regression. Take it as its component's centre.
    wholly_fixed = is_fixed.all(axis=1, keepdims=True)
    centre = jnp.where(wholly_fixed, given, sample_mean)
    is_fixed &= ~wholly_fixed
    offset = jnp.where(is_fixed, given - centre, 0)[..., None]

    def best_mean(cov: Array) -> Array:
        cov = layout.expand(cov, centre)
        both_fixed = is_fixed[:, :, None] & is_fixed[:, None]
        fixed_block = jnp.where(both_fixed, cov, jnp.eye(centre.shape[1]))
        shift = linalg.product(cov, linalg.solve(fixed_block, offset))[..., 0]
        return jnp.where(is_fixed, given, centre + shift)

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
