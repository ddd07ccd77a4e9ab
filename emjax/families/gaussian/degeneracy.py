"""Tells a Gaussian component that has collapsed from one that is merely small or tight.

The likelihood is unbounded, so its highest maxima are often meaningless. No floor relative to the
data's overall variance can exclude them without also excluding tight, distant clusters. So each
component is judged by its own count and conditioning, and by the rounding of the data.
"""

import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.errors import USE_FLOAT64, Flaw, PrecisionLossWarning
from emjax.core.types import Array
from emjax.families.gaussian.covariance import Layout
from emjax.families.gaussian.whitening import Whitening

_PRIOR = "pass prior=em.priors.NormalInverseWishart() to the family"
_FEWER = f"Use fewer components, or {_PRIOR}"

REDUNDANT = Flaw(
    "the data does not vary in some direction, since a column is constant, duplicated or a "
    "combination of others, or there are more columns than rows",
    f"Drop such columns, or {_PRIOR}",
)
FEW = Flaw(
    "a component holds too few rows for its covariance, as on a single point or an outlier",
    f"Remove outliers, use fewer components, or {_PRIOR}",
)
TIED = Flaw("a component is narrower than the rounding of the data, on tied values", _FEWER)
SINGULAR = Flaw("a component's covariance is singular", _FEWER)
SINGULAR_IN_FLOAT32 = Flaw(
    "a component's covariance is singular as far as float32 can tell, as beside a far outlier",
    f"Remove outliers, {_PRIOR}, or {USE_FLOAT64}",
    PrecisionLossWarning,
)
ACCIDENT = Flaw("a component fits a few rows that happen to line up inside another", _FEWER)


def gaussian_flaws(
    layout: Layout, whitening: Whitening, mean: Array, cov: Array, counts: Array, judged: Array
) -> dict[Flaw, Array]:
    """The flaws of components with ``mean (k, d)``, expanded ``cov`` and ``counts (k,)``.

    Components that are not ``judged (k,)``, whose covariance is fixed or regularised, can only be
    singular.
    """
    eps = numerics.epsilon()
    blur = 8 * eps * layout.diagonal(cov) + (2 * eps * mean) ** 2
    floors = jnp.stack([0 * blur, blur, 0 * blur + whitening.quantisation_variance])
    whiteners, log_dets = layout.whiten(cov - layout.from_diagonal(floors))
    _, singular, tied = ~jnp.isfinite(log_dets)
    on_ties = judged & singular & _would_stay_singular(layout, whitening, mean, cov, counts, blur)
    return {
        REDUNDANT: (whitening.jitter != 0).any() & judged.any(),
        FEW: (judged & (counts < layout.rows_needed(mean.shape[1]) - 0.5)).any(),
        SINGULAR_IN_FLOAT32 if eps > 1e-10 else SINGULAR: (singular & ~on_ties).any(),
        TIED: (on_ties | (judged & tied)).any(),
        ACCIDENT: (judged & _accidents(layout, mean, cov, whiteners[0], counts)).any(),
    }


def _would_stay_singular(
    layout: Layout, whitening: Whitening, mean: Array, cov: Array, counts: Array, blur: Array
) -> Array:
    """Which singular components sit on tied values, so that more precision would not help.

    Either the arithmetic's error in the variances, ``blur (k, d)``, is finer than the rounding of
    the data. Or a component has no spread in some column, at a place where the arithmetic can
    resolve a hundredth of the spread that components typically have there.
    """
    variances, resolution = layout.diagonal(cov), (2 * numerics.epsilon() * mean) ** 2
    typical = numerics.matmul(counts / counts.sum(), variances)
    no_spread = (variances <= 2 * resolution) & (resolution < 1e-4 * typical)
    return (blur <= whitening.quantisation_variance).all(axis=1) | no_spread.any(axis=1)


def _accidents(layout: Layout, mean: Array, cov: Array, whitener: Array, counts: Array) -> Array:
    """Components that are small, thin and inside another. Any large sample holds such rows.

    All three must hold: a small cluster that stands apart is real, and so is a tight one with
    many rows.
    """
    k, d = mean.shape
    typical = numerics.einsum("k,k...->...", counts / counts.sum(), cov)
    thinness = layout.inner(layout.precision(whitener), typical)
    distances = (layout.apply(whitener, mean.T - mean[:, :, None]) ** 2).sum(axis=1)
    nearest = jnp.where(jnp.eye(k, dtype=bool), jnp.inf, distances).min(axis=0)
    inside = nearest < d + 5 * (2 * d) ** 0.5 + 10
    return (counts < 2 * d + 8) & (thinness > 50 + 2 * d) & inside
