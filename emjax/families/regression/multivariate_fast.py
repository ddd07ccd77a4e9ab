"""The fast path of a regression with several responses. It gives the stable path's statistics.

Let z be a row's covariates and responses, whitened over the whole data. Covariates and residuals
are both linear in z, so their sums follow from those of the features [1, z, z zᵀ]. All components
and restarts share the features, and their weighted sums are one matrix product.

The price is that the residuals' scatter becomes a difference of larger terms. A component that
would lose too many digits gets log densities of NaN, which makes the engine repeat that restart on
the stable path. The log densities are otherwise those of the stable path.
"""

from typing import TYPE_CHECKING

import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.family import Kernel
from emjax.core.numerics import linalg
from emjax.core.numerics.moments import Moments
from emjax.core.numerics.regression import Residuals
from emjax.core.types import Array, Params
from emjax.families.gaussian.covariance import LAYOUTS
from emjax.families.regression.least_squares import coefficients

if TYPE_CHECKING:
    from emjax.families.regression.linear import LinearRegression

_FULL = LAYOUTS["full"]
# How many times larger than their sum the terms of a squared residual may be. These limits leave
# a variance about eleven digits in float64 and four in float32.
_CANCELLATION_FLOAT64 = 1e5
_CANCELLATION_FLOAT32 = 1e3


def kernel(family: "LinearRegression", params: Params, stable: Kernel) -> Kernel:
    """Replace the sums of the ``stable`` E-step, for data without missing responses."""
    whitening, (k, d, p) = family.whitening, params["coef"].shape
    assert whitening is not None
    assert whitening.factor is not None
    assert whitening.whitener is not None
    centre, factor, data_whitener = whitening.centre, whitening.factor, whitening.whitener

    # A row is centre + factor z, so its residuals are offset + loadings z.
    offset = centre[p:] - family.predictor(params, centre[:p])
    loadings = factor[p:] - linalg.product(params["coef"], factor[:p])
    is_accurate = _is_accurate(params["cov"], offset, loadings)

    def log_densities(rows: Rows) -> Array:
        # In a `Product`, the rows are marked as incomplete if another part lacks a cell.
        complete = rows.replace(missing=False)
        return stable.log_densities(complete) + jnp.where(is_accurate, 0, jnp.nan)[:, None]

    def sums(rows: Rows, responsibilities: Array) -> Array:
        assert rows.covariates is not None
        columns = jnp.concatenate([rows.covariates, rows.values], axis=1)
        z = numerics.matmul(data_whitener, (columns - centre).T)
        features = jnp.concatenate([jnp.ones_like(z[:1]), z, _FULL.squares(p + d)(z)])
        return linalg.weighted_sums(responsibilities, features)

    def statistics(sums: Array) -> Residuals:
        """Compute the moments of z, and convert them to those of the covariates and residuals."""
        count, first = sums[:, 0], sums[:, 1 : 1 + p + d]
        second = _FULL.unpack(sums[:, 1 + p + d :], p + d)
        of_z = Moments.from_sums(jnp.zeros_like(first), count, first, second)
        origin = jnp.concatenate([jnp.broadcast_to(centre[:p], (k, p)), offset], axis=1)
        matrix = jnp.concatenate([jnp.broadcast_to(factor[:p], (k, p, p + d)), loadings], axis=1)
        mean = origin + linalg.product(matrix, of_z.mean[..., None])[..., 0]
        moments = Moments(count, mean, _FULL.transform(matrix, of_z.scatter))
        return Residuals.from_moments(coefficients(params), moments)

    return Kernel(log_densities, sums, statistics, width=2 * d)


def _is_accurate(cov: Array, offset: Array, loadings: Array) -> Array:
    """Return whether each component keeps enough digits on the fast path, ``(k,)``."""
    limit = (
        _CANCELLATION_FLOAT64 if numerics.float_dtype() == jnp.float64 else _CANCELLATION_FLOAT32
    )
    precision = linalg.diagonal(_FULL.precision(linalg.whiten(cov)[0]))
    # The size of the terms of a typical squared distance, whose sum is about d.
    size = (precision * (offset**2 + (loadings**2).sum(axis=2))).sum(axis=1)
    return size < cov.shape[-1] * limit
