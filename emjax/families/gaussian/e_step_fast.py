"""The fast path of the Gaussian's E-step. It gives the same `Moments` as ``e_step.py``.

A Gaussian's log density is linear in the features [1, z, z zᵀ] of a row z. The features do not
depend on the parameters, so all components and restarts share them, and the E-step becomes two
large matrix products: one for the log densities, and one for the weighted sums.

The price is that a variance becomes a difference of raw moments, which cancels digits. Two things
guard against that. The rows are whitened first, z = L⁻¹ (x - centre), where L Lᵀ is the covariance
of the whole data. And a component that would still lose too many digits gets log densities of
NaN, which makes the engine repeat that restart on the stable path.
"""

from collections.abc import Callable

import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.family import Kernel
from emjax.core.numerics import LOG_2PI
from emjax.core.numerics.moments import Moments
from emjax.core.types import Array
from emjax.families.common.exponential_family import feature_kernel
from emjax.families.gaussian.covariance import FEW_COLUMNS, Layout
from emjax.families.gaussian.e_step import squared_distances
from emjax.families.gaussian.whitening import Whitening

# Beyond this many columns, building d²/2 features costs more than sharing them saves.
_MOST_DENSE_COLUMNS = 64

# How many times larger than their sum the terms of a squared distance may be. These limits leave
# a variance about eleven digits in float64 and four in float32. Three digits are enough in
# float32 if the log densities are computed from centred rows, and so do not share the loss.
_CANCELLATION_FLOAT64 = 1e5
_CANCELLATION_FLOAT32 = 1e3
_CANCELLATION_FLOAT32_CENTRED = 1e4


def is_worthwhile(layout: Layout, whitening: Whitening) -> bool:
    """Whether the fast path can handle this data, and is faster on it than the stable path."""
    if whitening.whitener is None:
        return False
    too_wide = len(whitening.centre) > _MOST_DENSE_COLUMNS
    return not (layout.dense and (too_wide or whitening.has_missing))


def kernel(layout: Layout, whitening: Whitening, mean: Array, cov: Array) -> Kernel:
    """Build the fast E-step for means ``(k, d)`` with one covariance each."""
    mean, cov = _whiten_parameters(layout, whitening, mean, cov)
    if whitening.has_missing:
        return _diagonal_with_missing(layout, whitening, mean, cov)
    return _complete_rows(layout, whitening, mean, cov)


def _complete_rows(layout: Layout, whitening: Whitening, mean: Array, cov: Array) -> Kernel:
    """Build the E-step on the features [1, z, z zᵀ], from a whitened ``mean`` and ``cov``."""
    assert whitening.factor is not None
    assert whitening.whitener is not None
    data_factor, data_whitener = whitening.factor, whitening.whitener
    d = mean.shape[1]
    squares = layout.squares(d)

    # log p(x) = log_peak - ½ μᵀ Σ⁻¹ μ + (Σ⁻¹ μ)ᵀ z - ½ zᵀ Σ⁻¹ z. The log density at the mean,
    # log_peak, includes the Jacobian of the whitening.
    whitener, log_det = layout.whiten(cov)
    precision = layout.precision(whitener)
    linear = layout.matmul(precision, mean[..., None])[..., 0]
    log_peak = -0.5 * (log_det + d * LOG_2PI) - jnp.log(layout.diagonal(data_factor)).sum()
    log_peak = jnp.where(_is_accurate(layout, whitening, mean, cov, precision), log_peak, jnp.nan)
    constant = log_peak - 0.5 * (linear * mean).sum(axis=1)
    natural = jnp.concatenate([constant[:, None], linear, -0.5 * layout.pack(precision)], axis=1)

    def whitened(rows: Rows) -> Array:
        offsets = (rows.values - whitening.centre).T
        if d > FEW_COLUMNS:
            return layout.matmul(data_whitener, offsets)
        # Use a real matrix product, which XLA does not fuse. It then stores z column by column,
        # and the later steps read memory in order.
        matrix = layout.matmul(data_whitener, jnp.eye(d, dtype=mean.dtype))
        return numerics.matmul(matrix, offsets)

    def features(rows: Rows) -> Array:
        z = whitened(rows)
        return jnp.concatenate([jnp.ones_like(z[:1]), z, squares(z)])

    def statistics(sums: Array) -> Moments:
        """Compute the moments of z, and convert them back to the data's coordinates."""
        count, first = sums[:, 0], sums[:, 1 : d + 1]
        second = layout.unpack(sums[:, d + 1 :], d)
        of_z = Moments.from_sums(jnp.zeros_like(first), count, first, second)
        offset = layout.matmul(data_factor, of_z.mean[..., None])[..., 0]
        scatter = layout.transform(data_factor, of_z.scatter)
        return Moments(count, whitening.centre + offset, scatter)

    def centred_log_densities(shift: Array | float) -> Callable[[Rows], Array]:
        peak = (log_peak + shift)[:, None]
        return lambda rows: peak - 0.5 * squared_distances(layout, whitener, mean, whitened(rows))

    fast = feature_kernel(natural, features, constant_first=True)._replace(statistics=statistics)
    if _centres_log_densities(whitening):
        return fast._replace(log_densities=centred_log_densities(0), shifted=centred_log_densities)
    return fast


def _diagonal_with_missing(layout: Layout, whitening: Whitening, mean: Array, cov: Array) -> Kernel:
    """Build the E-step on the features [1, observed, z, z²], from a whitened ``mean`` and ``cov``.

    The columns are independent, so a missing cell drops out when all its features are zero.
    """
    assert whitening.factor is not None
    assert whitening.whitener is not None
    data_scale, data_whitener = whitening.factor[None], whitening.whitener[:, None]
    constant = -0.5 * (mean**2 / cov + jnp.log(cov) + 2 * jnp.log(data_scale) + LOG_2PI)
    accurate = _is_accurate(layout, whitening, mean, cov, 1 / cov)
    zero_or_nan = jnp.where(accurate, 0 * constant[:, 0], jnp.nan)[:, None]
    natural = jnp.concatenate([zero_or_nan, constant, mean / cov, -0.5 / cov], axis=1)

    def features(rows: Rows) -> Array:
        observed = ~jnp.isnan(rows.values.T)
        z = jnp.where(observed, data_whitener * (rows.values - whitening.centre).T, 0)
        return jnp.concatenate([jnp.ones_like(z[:1]), observed, z, z**2])

    def statistics(sums: Array) -> Moments:
        count = sums[:, 0]
        n_observed, first, second = jnp.split(sums[:, 1:], 3, axis=1)
        # Each missing cell adds its expected z and z².
        n_missing = count[:, None] - n_observed
        first = first + n_missing * mean
        second = second + n_missing * (mean**2 + cov)
        of_z = Moments.from_sums(jnp.zeros_like(first), count, first, second)
        offset = data_scale * of_z.mean
        return Moments(count, whitening.centre + offset, data_scale**2 * of_z.scatter)

    return feature_kernel(natural, features, constant_first=True)._replace(statistics=statistics)


def _whiten_parameters(
    layout: Layout, whitening: Whitening, mean: Array, cov: Array
) -> tuple[Array, Array]:
    """Convert means and covariances to the coordinates z."""
    assert whitening.whitener is not None
    mean = layout.matmul(whitening.whitener, (mean - whitening.centre)[..., None])[..., 0]
    return mean, layout.transform(whitening.whitener, cov)


def _centres_log_densities(whitening: Whitening) -> bool:
    """Whether the log densities use z - μ, which with few columns is as fast as the product."""
    return len(whitening.centre) <= FEW_COLUMNS and not whitening.has_missing


# Round-off.


def rounding_error(layout: Layout, whitening: Whitening | None, mean: Array, cov: Array) -> Array:
    """Estimate the round-off in a row's log density under each component, ``(k,)``.

    Pass the ``whitening`` for the fast path, and None for the stable path.
    """
    eps = numerics.epsilon()
    # On either path, a mean can be stored only to the nearest floating-point number.
    from_storage = ((eps * mean) ** 2 / layout.diagonal(cov)).sum(axis=1)
    if whitening is None:
        mean = 0 * mean  # The stable path centres the rows on each mean.
    else:
        mean, cov = _whiten_parameters(layout, whitening, mean, cov)
    precision = layout.precision(layout.whiten(cov)[0])
    error = eps * _cancellation(layout, mean, cov, precision)
    if whitening is not None and _centres_log_densities(whitening):
        # Only the M-step loses those digits. Near a maximum, an error in the parameters changes
        # the log density by its square.
        error = error**2 + eps * _cancellation(layout, 0 * mean, cov, precision)
    return from_storage + error / 4


def _cancellation(layout: Layout, mean: Array, cov: Array, precision: Array) -> Array:
    """Return the size ``(k,)`` of the terms of a typical squared distance, whose sum is about d."""
    return (layout.diagonal(precision) * (mean**2 + layout.diagonal(cov))).sum(axis=1)


def _is_accurate(
    layout: Layout, whitening: Whitening, mean: Array, cov: Array, precision: Array
) -> Array:
    """Return whether each component keeps enough digits on the fast path, ``(k,)``."""
    if numerics.float_dtype() == jnp.float64:
        limit = _CANCELLATION_FLOAT64
    elif _centres_log_densities(whitening):
        limit = _CANCELLATION_FLOAT32_CENTRED
    else:
        limit = _CANCELLATION_FLOAT32
    return _cancellation(layout, mean, cov, precision) < mean.shape[1] * limit
