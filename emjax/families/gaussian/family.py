"""Multivariate normal components."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from emjax.core import numerics, parameters
from emjax.core.data.columns import Columns
from emjax.core.data.containers import Rows
from emjax.core.data.table import Table
from emjax.core.errors import Flaw
from emjax.core.family import Family, Kernel
from emjax.core.numerics import LOG_2PI, linalg
from emjax.core.numerics.moments import Moments
from emjax.core.types import Array, Fixed, Key, Params, Scalar
from emjax.families.gaussian import e_step_fast
from emjax.families.gaussian.covariance import LAYOUTS, Layout
from emjax.families.gaussian.degeneracy import gaussian_flaws
from emjax.families.gaussian.e_step import Normals, rough_moments
from emjax.families.gaussian.m_step import gaussian_maximum
from emjax.families.gaussian.prior import Wishart
from emjax.families.gaussian.whitening import Whitening
from emjax.priors import NormalInverseWishart


class Gaussian(Family):
    """Normal components, N(x | mean, cov).

    The statistics of a component are its weighted count N, mean x̄ and scatter S. With
    S(μ) = S + N (x̄ - μ)(x̄ - μ)ᵀ,

        Q = -½ Σ [N (d log 2π + log det Σ) + tr Σ⁻¹ S(μ)],

    which is largest at μ = x̄ and Σ = S(μ) / N, pooled as the layout requires. Missing cells are
    latent: x̄ and S take their expectation given the rest of the row.

    Args:
        covariance: ``"full"`` for a ``cov`` of shape ``(k, d, d)``, ``"diag"`` for ``(k, d)``,
            ``"spherical"`` for ``(k,)``, or ``"tied"`` for one shared ``(d, d)``.
        prior: a `priors.NormalInverseWishart`, or None for maximum likelihood.
        ridge: added to every variance in every M-step, in the data's squared units.
    """

    additive = True
    location = "mean"

    def __init__(
        self,
        covariance: str = "full",
        prior: NormalInverseWishart | None = None,
        ridge: float = 0.0,
    ) -> None:
        if not isinstance(covariance, str) or covariance not in LAYOUTS:
            raise ValueError(f"covariance must be one of {list(LAYOUTS)}, not {covariance!r}.")
        if not numerics.is_traced(ridge) and not 0 <= ridge < float("inf"):
            raise ValueError(f"ridge must be zero or more, not {ridge!r}.")
        if not isinstance(prior, NormalInverseWishart | None):
            raise TypeError(
                f"prior must be em.priors.NormalInverseWishart(...) or None, not {prior!r}."
            )
        self.covariance = covariance
        self.prior = prior
        self.ridge = ridge if numerics.is_traced(ridge) else float(ridge)
        self.monotone = not numerics.is_traced(ridge) and self.ridge == 0
        self.whitening: Whitening | None = None
        self.raw_moments = False

    @property
    def layout(self) -> Layout:
        """The arithmetic of this form of covariance."""
        return LAYOUTS[self.covariance]

    @property
    def constraints(self) -> dict[str, Any]:
        return {"cov": self.layout.constraint}

    @property
    def shared(self) -> tuple[str, ...]:
        return ("cov",) if self.layout.shared else ()

    def unpack(self, params: Params) -> tuple[Array, Array]:
        """The means, and one covariance for each."""
        return params["mean"], self.layout.expand(params["cov"], params["mean"])

    # One component.

    def init(self, key: Key, data: Any) -> Params:
        whole = self.start_alone(key, data)
        return whole | {"mean": self.draw(whole, key)}

    def log_prob(self, params: Params, x: Array) -> Scalar:
        rows = Rows(x[None], missing=None)
        kernel = e_step_fast.centred(self.layout, *(a[None] for a in self.unpack(params)))
        return kernel.log_densities(rows)[0, 0]

    def draw(self, params: Params, key: Key) -> Array:
        mean, cov = self.unpack(params)
        noise = jax.random.normal(key, (len(mean), 1), mean.dtype)
        root = linalg.cholesky(cov) if self.layout.dense else jnp.sqrt(cov)
        return mean + self.layout.apply(root, noise)[:, 0]

    # The data.

    def survey(self, table: Table, rows: Rows) -> tuple[Columns, Any]:
        gaps = rows.holding(table.numeric()).missing
        return Columns.of(table, rows.weights, joint=self.layout.dense), gaps

    def tailor(self, survey: tuple[Columns, Any], n_components: int) -> Self:
        columns, gaps = survey
        columns.check()
        whitening = Whitening.of(columns, self.layout, None if gaps is None else bool(gaps))
        prior = self.prior and self.prior.completed(columns, n_components, dense=self.layout.dense)
        return self.replace(whitening=whitening, prior=prior)

    # All components.

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        layout, variance = self.layout, 1.0 if self.whitening is None else self.whitening.variance
        moments = rough_moments(layout, rows, responsibilities, variance)
        # A little more variance keeps a start valid even where its rows lie in a plane.
        extra = 1e-3 * layout.diagonal(moments.scatter)
        moments = moments.replace(scatter=moments.scatter + layout.from_diagonal(extra))
        unit = layout.from_diagonal(jnp.ones_like(moments.mean))
        rough = {"mean": moments.mean, "cov": jnp.divide(*layout.pool(unit, jnp.ones(len(unit))))}
        # An unbound model starts too, if only to tell the shapes of its parameters.
        family = self.replace(prior=None) if self.whitening is None else self
        return family.maximize(rough, moments, rows, {})

    def kernel(self, params: Params) -> Kernel:
        if self.raw_moments and self.whitening is not None:
            raw = e_step_fast.raw_with_gaps if self.whitening.has_missing else e_step_fast.raw
            return raw(self.layout, self.whitening, *self.unpack(params))
        return e_step_fast.centred(self.layout, *self.unpack(params))

    def expected_log_prob(self, params: Params, stats: Moments, rows: Rows) -> Scalar:
        layout, (mean, cov) = self.layout, self.unpack(params)
        whitener, log_det = layout.whiten(cov)
        distance = layout.inner(layout.precision(whitener), self._padded(stats).about(mean))
        return -0.5 * (stats.count * (mean.shape[1] * LOG_2PI + log_det) + distance).sum()

    def total_log_prior(self, params: Params) -> Scalar:
        if self.prior is None:
            return jnp.zeros(())
        return Wishart.of(self.prior, self.layout, params["mean"]).log_density(self.layout, params)

    def maximize(self, params: Params, stats: Moments, rows: Rows, fixed: Fixed) -> Params:
        return self.estimate(params, stats, stats.count, fixed)

    def estimate(self, params: Params, stats: Moments, count: Array, fixed: Fixed) -> Params:
        """`maximize` for moments of ``count (k,)`` rows, whose precisions may have been scaled."""
        prior = None if self.prior is None else Wishart.of(self.prior, self.layout, params["mean"])
        return gaussian_maximum(self.layout, prior, params, self._padded(stats), count, fixed)

    def fill(self, params: Params, rows: Rows, posterior: Array) -> Array:
        return Normals.of(self.layout, *self.unpack(params)).expected_rows(rows, posterior)

    def _padded(self, stats: Moments) -> Moments:
        """The moments with what the ridge or the data's padding adds for each row."""
        extra = self.layout.from_diagonal(jnp.full_like(stats.mean[0], self.ridge))
        if self.whitening is not None and self._unregularised:
            extra = self.whitening.jitter
        extra = numerics.einsum("k,...->k...", stats.count, extra)
        return stats.replace(scatter=stats.scatter + extra)

    @property
    def _unregularised(self) -> bool:
        return self.monotone and self.prior is None

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        if self.whitening is None:
            return {}
        mean, cov = self.unpack(params)
        held = self.layout.expand(parameters.is_fixed(fixed, "cov", params["cov"]), mean)
        judged = ~held.reshape(len(mean), -1).any(axis=1) & self._unregularised
        return gaussian_flaws(self.layout, self.whitening, mean, cov, counts, judged)

    def shortcut(self) -> Self | None:
        if self.whitening is None or not e_step_fast.raw_pays(self.layout, self.whitening):
            return None
        return self.replace(raw_moments=True)

    def row_rounding(self, params: Params) -> Array:
        whitening = self.whitening if self.raw_moments else None
        return e_step_fast.rounding(self.layout, whitening, *self.unpack(params))
