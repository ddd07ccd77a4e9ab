"""Tells a Gaussian component that has collapsed from one that is merely small or tight.

The likelihood is unbounded, so its highest maxima are often meaningless. No floor relative to the
data's overall variance can exclude them without also excluding tight, distant clusters. So each
component is tested on its own count and conditioning, and against the rounding of the data.
"""

import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.errors import USE_FLOAT64, Flaw, PrecisionLossWarning
from emjax.core.types import Array
from emjax.families.common.spurious import is_spurious
from emjax.families.gaussian.covariance import Layout
from emjax.families.gaussian.structures import Structure
from emjax.families.gaussian.whitening import Whitening

# The relative error that computing a variance leaves in it, in units of the machine epsilon.
_VARIANCE_ERROR = 8
# A variance of zero is blamed on the data, and not on the precision, if the arithmetic could have
# resolved this share of a typical component's variance: a hundredth of its standard deviation.
_RESOLVABLE_SHARE = 1e-4

_USE_PRIOR = "pass prior=em.priors.NormalInverseWishart() to the family"
_USE_FEWER = f"Use fewer components, or {_USE_PRIOR}"

REDUNDANT_COLUMNS = Flaw(
    "the data does not vary in some direction, since a column is constant, duplicated or a "
    "combination of others, or there are more columns than rows",
    f"Drop such columns, or {_USE_PRIOR}",
)
TOO_FEW_ROWS = Flaw(
    "a component holds too few rows for its covariance, as on a single point or an outlier",
    f"Remove outliers, use fewer components, or {_USE_PRIOR}",
)
ON_TIED_VALUES = Flaw(
    "a component is narrower than the rounding of the data, on tied values", _USE_FEWER
)
SINGULAR = Flaw("a component's covariance is singular", _USE_FEWER)
SINGULAR_IN_FLOAT32 = Flaw(
    "a component's covariance is singular as far as float32 can tell, as beside a far outlier",
    f"Remove outliers, {_USE_PRIOR}, or {USE_FLOAT64}",
    PrecisionLossWarning,
)
SPURIOUS = Flaw("a component fits a few rows that happen to line up inside another", _USE_FEWER)


def gaussian_flaws(
    layout: Layout,
    whitening: Whitening,
    mean: Array,
    cov: Array,
    counts: Array,
    can_collapse: Array,
    structure: Structure | None = None,
) -> dict[Flaw, Array]:
    """Return, for each flaw, whether any component has it.

    Args:
        layout: how the matrices are stored.
        whitening: the summary of the whole data.
        mean: ``(k, d)``.
        cov: one covariance for each component.
        counts: ``(k,)``, how many rows each component holds.
        can_collapse: ``(k,)``, false where the covariance is fixed or regularised. Such a
            component is tested only for being singular.
        structure: what the covariances have in common, in one of mclust's models.
    """
    round_off = _VARIANCE_ERROR * numerics.epsilon() * layout.diagonal(cov) + _resolution(mean)
    # A covariance is below a floor in some direction if subtracting the floor leaves it without a
    # Cholesky factor. One batched factorisation tests both floors, and whitens cov itself.
    zero = 0 * round_off
    floors = jnp.stack([zero, round_off, zero + whitening.quantisation_variance])
    whiteners, log_dets = layout.whiten(cov - layout.from_diagonal(floors))
    _, singular, below_quantisation = ~jnp.isfinite(log_dets)

    caused_by_ties = _singular_in_any_precision(layout, whitening, mean, cov, counts, round_off)
    singular_on_ties = can_collapse & singular & caused_by_ties
    rows_needed = (structure or layout).rows_needed(mean.shape[1])
    # Counts are fractional. A component with no rows at all is for the model to report as empty.
    too_few_rows = (counts > 0) & (counts < rows_needed - 0.5)
    spurious = _is_spurious(layout, mean, cov, whiteners[0], counts, structure)
    singular_flaw = SINGULAR if numerics.float_dtype() == jnp.float64 else SINGULAR_IN_FLOAT32
    return {
        REDUNDANT_COLUMNS: (whitening.jitter != 0).any() & can_collapse.any(),
        TOO_FEW_ROWS: (can_collapse & too_few_rows).any(),
        singular_flaw: (singular & ~singular_on_ties).any(),
        ON_TIED_VALUES: (singular_on_ties | (can_collapse & below_quantisation)).any(),
        SPURIOUS: (can_collapse & spurious).any(),
    }


def _resolution(mean: Array) -> Array:
    """Return the least variance that floating-point numbers as large as ``mean`` can show."""
    return (2 * numerics.epsilon() * mean) ** 2


def _singular_in_any_precision(
    layout: Layout, whitening: Whitening, mean: Array, cov: Array, counts: Array, round_off: Array
) -> Array:
    """Return which components, if singular, sit on tied values, so that float64 would not help.

    There are two signs of that. The ``round_off (k, d)`` in the variances may already be finer
    than the data was recorded. Or a component may have no spread in some column, although the
    arithmetic can resolve far less than the spread that components typically have there.
    """
    variances, resolution = layout.diagonal(cov), _resolution(mean)
    typical = numerics.matmul(counts / counts.sum(), variances)
    no_spread = (variances <= 2 * resolution) & (resolution < _RESOLVABLE_SHARE * typical)
    return (round_off <= whitening.quantisation_variance).all(axis=1) | no_spread.any(axis=1)


def _is_spurious(
    layout: Layout,
    mean: Array,
    cov: Array,
    whitener: Array,
    counts: Array,
    structure: Structure | None,
) -> Array:
    """Apply the rule for spurious components, with a Gaussian's thinness and distance.

    Thinness is tr(Σ⁻¹ Σ̄), where Σ̄ is the components' average covariance. That is the ratio of
    their variances, summed over d directions. Distances are Mahalanobis distances.
    """
    d = mean.shape[1]
    average_cov = numerics.einsum("k,k...->...", counts / counts.sum(), cov)
    thinness = layout.trace_of_product(layout.precision(whitener), average_cov)
    if structure is not None:
        # With equal volumes, a thin component is long too, and its density is no higher for it.
        thinness = jnp.where(structure.sharing.volume > 0, 0, thinness)
    # Entry [j, i] is the distance of mean i under component j.
    distances = (layout.matmul(whitener, mean.T - mean[:, :, None]) ** 2).sum(axis=1)
    return is_spurious(
        counts, thinness[:, None], distances.T, d, (structure or layout).rows_needed(d)
    )
