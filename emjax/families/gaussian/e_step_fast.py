"""Two ways to do a Gaussian's share of an E-step: one that is fast, and one that is always right.

Both take ``mean (k, d)`` and an expanded ``cov``, and yield the same `Moments`.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.family import Kernel
from emjax.core.numerics import LOG_2PI
from emjax.core.numerics.moments import Moments
from emjax.core.types import Array
from emjax.families.common.exponential_family import feature_kernel
from emjax.families.gaussian.covariance import FEW_COLUMNS, Layout
from emjax.families.gaussian.e_step import Normals
from emjax.families.gaussian.whitening import Whitening

# Beyond this many columns, building d²/2 features costs more than sharing them saves.
_MOST_DENSE_COLUMNS = 64


def centred(layout: Layout, mean: Array, cov: Array) -> Kernel:
    """Works with x - mean for each component, so no digits cancel however far apart they are.

    It also takes rows with missing cells.
    """
    normals = Normals.of(layout, mean, cov)

    def log_densities(rows: Rows) -> Array:
        distances, log_det, n_observed = normals.measure(rows)
        return -0.5 * (distances + (n_observed * LOG_2PI + log_det))

    return Kernel(log_densities, normals.sums, normals.moments, width=2 * mean.shape[1])


def raw(layout: Layout, whitening: Whitening, mean: Array, cov: Array) -> Kernel:
    """Uses the features [1, z, z zᵀ] of the whitened data z, which all restarts share.

    A variance is then a difference of raw moments. Where that would cancel too many digits, the
    log densities are NaN. With few columns they are centred, since that costs no more.
    """
    assert whitening.factor is not None
    assert whitening.whitener is not None
    factor, whitener, d = whitening.factor, whitening.whitener, mean.shape[1]
    mean, cov = _whitened(layout, whitening, mean, cov)
    root, log_det = layout.whiten(cov)
    precision = layout.precision(root)
    linear = layout.apply(precision, mean[..., None])[..., 0]
    log_peak = -0.5 * (log_det + d * LOG_2PI) - jnp.log(layout.diagonal(factor)).sum()
    log_peak = jnp.where(_trusted(layout, whitening, mean, cov, precision), log_peak, jnp.nan)
    constant = log_peak - 0.5 * (linear * mean).sum(axis=1)
    natural = jnp.concatenate([constant[:, None], linear, -0.5 * layout.pack(precision)], axis=1)

    def white(rows: Rows) -> Array:
        offsets = (rows.values - whitening.centre).T
        if d > FEW_COLUMNS:
            return layout.apply(whitener, offsets)
        # A true product stores the columns, which all that follows can then read in order.
        return numerics.matmul(layout.apply(whitener, jnp.eye(d, dtype=mean.dtype)), offsets)

    def features(rows: Rows) -> Array:
        z = white(rows)
        return jnp.concatenate([jnp.ones_like(z[:1]), z, layout.squares(z)])

    def shifted(offset: Any) -> Callable[[Rows], Array]:
        peak = (log_peak + offset)[:, None]
        return lambda rows: peak - 0.5 * layout.distances(root, mean, white(rows))

    def statistics(sums: Array) -> Moments:
        count, first, second = sums[:, 0], sums[:, 1 : d + 1], layout.unpack(sums[:, d + 1 :], d)
        moments = Moments.from_sums(jnp.zeros_like(first), count, first, second)
        offset = layout.apply(factor, moments.mean[..., None])[..., 0]
        return Moments(count, whitening.centre + offset, layout.transform(factor, moments.scatter))

    kernel = feature_kernel(natural, features, constant_first=True)._replace(statistics=statistics)
    if _centres_densities(whitening):
        return kernel._replace(log_densities=shifted(0), shifted=shifted)
    return kernel


def raw_with_gaps(layout: Layout, whitening: Whitening, mean: Array, cov: Array) -> Kernel:
    """`raw` for independent columns with missing cells, on the features [observed, z, z²]."""
    assert whitening.factor is not None
    assert whitening.whitener is not None
    factor, whitener = whitening.factor[:, None], whitening.whitener[:, None]
    mean, cov = _whitened(layout, whitening, mean, cov)
    constant = -0.5 * (mean**2 / cov + jnp.log(cov) + 2 * jnp.log(factor.T) + LOG_2PI)
    trusted = _trusted(layout, whitening, mean, cov, 1 / cov)
    unknown = jnp.where(trusted, 0 * constant[:, 0], jnp.nan)[:, None]
    natural = jnp.concatenate([unknown, constant, mean / cov, -0.5 / cov], axis=1)

    def features(rows: Rows) -> Array:
        observed = ~jnp.isnan(rows.values.T)
        z = jnp.where(observed, whitener * (rows.values - whitening.centre).T, 0)
        return jnp.concatenate([jnp.ones_like(z[:1]), observed, z, z**2])

    def statistics(sums: Array) -> Moments:
        count, (observed, first, second) = sums[:, 0], jnp.split(sums[:, 1:], 3, axis=1)
        missing = count[:, None] - observed
        first, second = first + missing * mean, second + missing * (mean**2 + cov)
        white = Moments.from_sums(jnp.zeros_like(first), count, first, second)
        return Moments(count, whitening.centre + factor.T * white.mean, factor.T**2 * white.scatter)

    return feature_kernel(natural, features, constant_first=True)._replace(statistics=statistics)


def raw_pays(layout: Layout, whitening: Whitening) -> bool:
    """Whether `raw` can be used on this data, and is the faster."""
    too_wide = layout.dense and len(whitening.centre) > _MOST_DENSE_COLUMNS
    return (
        whitening.whitener is not None
        and not too_wide
        and not (layout.dense and whitening.has_missing)
    )


def rounding(layout: Layout, whitening: Whitening | None, mean: Array, cov: Array) -> Array:
    """The error in a row's log density, ``(k,)``: of `raw`, or with no whitening `centred`."""
    eps, variances = numerics.epsilon(), layout.diagonal(cov)
    coarseness = ((eps * mean) ** 2 / variances).sum(axis=1)
    mean, cov = (0 * mean, cov) if whitening is None else _whitened(layout, whitening, mean, cov)
    precision = layout.precision(layout.whiten(cov)[0])
    lost = eps * _cancellation(layout, mean, cov, precision)
    if whitening is not None and _centres_densities(whitening):
        # Only the M-step then loses those digits, and it misses a maximum by their square.
        lost = lost**2 + eps * _cancellation(layout, 0 * mean, cov, precision)
    return coarseness + lost / 4


def _centres_densities(whitening: Whitening) -> bool:
    return len(whitening.centre) <= FEW_COLUMNS and not whitening.has_missing


def _whitened(layout: Layout, whitening: Whitening, mean: Array, cov: Array) -> tuple[Array, Array]:
    assert whitening.whitener is not None
    mean = layout.apply(whitening.whitener, (mean - whitening.centre)[..., None])[..., 0]
    return mean, layout.transform(whitening.whitener, cov)


def _cancellation(layout: Layout, mean: Array, cov: Array, precision: Array) -> Array:
    """The size of the terms of a squared distance, whose sum is only about d."""
    return (layout.diagonal(precision) * (mean**2 + layout.diagonal(cov))).sum(axis=1)


def _trusted(
    layout: Layout, whitening: Whitening, mean: Array, cov: Array, precision: Array
) -> Array:
    """Whether a variance keeps about eleven digits in float64, and four in float32.

    Three are enough in float32 if the log densities do not share the loss.
    """
    limit = 1e5 if numerics.epsilon() < 1e-10 else 1e4 if _centres_densities(whitening) else 1e3
    return _cancellation(layout, mean, cov, precision) < mean.shape[1] * limit
