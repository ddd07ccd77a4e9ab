"""The conjugate prior of linear regressions with ``d`` responses and ``p`` covariates."""

from typing import NamedTuple

import jax.numpy as jnp

from emjax.core.numerics import LOG_2PI, linalg
from emjax.core.numerics.regression import Residuals
from emjax.core.types import Array, Scalar
from emjax.families.gaussian.covariance import LAYOUTS
from emjax.families.gaussian.prior import Wishart
from emjax.families.regression.base import Design
from emjax.priors import NormalInverseWishart


class RegressionPrior(NamedTuple):
    """A prior on the coefficients ``(k, d, 1 + p)`` and the noise covariances Σ ``(k, d, d)``.

    Σ and the line's value at the covariates' mean are normal-inverse-Wishart. The slopes of a
    covariate with variance v are N(0, Σ / (shrinkage v)).

    Attributes:
        wishart: the distribution of Σ and of the line's value at ``centre``.
        centre: ``(p,)``, the covariates' mean.
        variance: ``(p,)``, their variances, with 1 for a constant covariate.
    """

    wishart: Wishart
    centre: Array
    variance: Array

    @classmethod
    def of(
        cls, prior: NormalInverseWishart, design: Design | None, like: Array
    ) -> "RegressionPrior":
        """Broadcast the user's ``prior`` to coefficients that are shaped ``like``."""
        if design is None:
            raise ValueError(
                "The prior of LinearRegression is scaled to the data. Use the fitted model, "
                "result.model, or model.bind(data)."
            )
        variance = linalg.diagonal(design.cov)
        wishart = Wishart.of(prior, LAYOUTS["full"], like[..., 0])
        return cls(wishart, design.centre, jnp.where(variance > 0, variance, 1))

    def log_density(self, coefficients: Array, cov: Array) -> Scalar:
        """Return the log density, summed over the components."""
        slopes = coefficients[..., 1:]
        at_centre = coefficients[..., 0] + (slopes * self.centre).sum(axis=-1)
        of_centre = self.wishart.log_density(LAYOUTS["full"], {"mean": at_centre, "cov": cov})

        whitener, log_det = linalg.whiten(cov)
        precision = self.wishart.shrinkage[:, None] * self.variance
        distance = precision * (linalg.product(whitener, slopes) ** 2).sum(axis=1)
        normaliser = cov.shape[-1] * (jnp.log(precision) - LOG_2PI) - log_det[:, None]
        return of_centre + (normaliser - distance).sum() / 2

    # In the M-step, the prior acts as extra rows in every component.

    def pseudo_rows(self) -> Residuals:
        """Return the sums of the extra rows, which scatter about a flat line at the prior mean."""
        mean, shrinkage, _, scale = self.wishart
        (k, d), p = mean.shape, len(self.centre)
        return Residuals(
            origin=jnp.pad(mean[..., None], [(0, 0), (0, 0), (0, p)]),
            count=shrinkage,
            gram=shrinkage[:, None, None] * jnp.diag(jnp.append(1, self.variance)),
            cross=jnp.zeros((k, d, 1 + p)),
            squares=scale,
            centre=jnp.broadcast_to(jnp.append(0, self.centre), (k, 1 + p)),
        )

    def extra_count(self) -> Array:
        """Return what the prior adds to N: df + d + 1 for Σ, and 1 for each of 1 + p regressors."""
        return self.wishart.df + self.wishart.mean.shape[1] + len(self.centre) + 2
