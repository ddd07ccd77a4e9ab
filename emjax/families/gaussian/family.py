"""Multivariate normal components: their parameters, Q and the M-step.

The log density and the weighted moments that Q is written in are computed in ``e_step.py``.
"""

from typing import Self

import jax
import jax.numpy as jnp

from emjax.constraints import Constraint
from emjax.core import numerics, parameters
from emjax.core.data.columns import Columns
from emjax.core.data.containers import Data, Rows
from emjax.core.data.table import Table
from emjax.core.errors import Flaw
from emjax.core.family import Family, Kernel
from emjax.core.numerics import LOG_2PI, linalg
from emjax.core.numerics.moments import Moments
from emjax.core.types import Array, Fixed, Key, Params, Scalar
from emjax.families.gaussian import e_step, e_step_fast, m_step
from emjax.families.gaussian.covariance import LAYOUTS, Layout
from emjax.families.gaussian.degeneracy import gaussian_flaws
from emjax.families.gaussian.prior import Wishart
from emjax.families.gaussian.start import starting_moments
from emjax.families.gaussian.structures import STRUCTURES, UNSTRUCTURED, Structure
from emjax.families.gaussian.whitening import Whitening
from emjax.priors import NormalInverseWishart

#: A summary of the columns, and whether any cell is missing (None if the data is traced).
Survey = tuple[Columns, bool | None]


class Gaussian(Family):
    """Normal components, N(x | mean, cov), for columns of real numbers.

    The E-step gives each component its weighted count N, mean x̄ and scatter S. With the scatter
    about μ written as S(μ) = S + N (x̄ - μ)(x̄ - μ)ᵀ, each component adds to Q the term

        -½ [N (d log 2π + log det Σ) + tr Σ⁻¹ S(μ)],

    which is largest at μ = x̄ and Σ = S / N. Missing cells are latent variables: x̄ and S are
    then expectations given the observed cells.

    Args:
        covariance: ``"full"`` for a ``cov`` of shape ``(k, d, d)``, ``"diag"`` for ``(k, d)``,
            ``"spherical"`` for ``(k,)``, or ``"tied"`` for one shared ``(d, d)``. Or one of
            mclust's 14 codes, whose letters say if the components' volume, shape and orientation
            are Equal, Vary, or are the Identity's. ``"EII"``, ``"VII"``, ``"EEI"``, ``"VEI"``,
            ``"EVI"`` and ``"VVI"`` have a ``cov`` of shape ``(k, d)``. ``"EEE"``, ``"VEE"``,
            ``"EVE"``, ``"VVE"``, ``"EEV"``, ``"VEV"``, ``"EVV"`` and ``"VVV"`` have ``(k, d, d)``.
        prior: a `priors.NormalInverseWishart`, or None for maximum likelihood.
        ridge: added to every variance in every M-step, in the data's squared units.

    Example:
        >>> import emjax as em
        >>> result = em.fit(em.Mixture(em.Gaussian(), 2), em.datasets.load("faithful"))
        >>> [round(float(minutes), 1) for minutes in result.params["mean"][:, 0]]
        [2.0, 4.3]
        >>> result.params["cov"].shape
        (2, 2, 2)

    References:
        McLachlan and Peel (2000), *Finite Mixture Models*, Wiley, chapter 3.

        Ghahramani and Jordan (1994), "Supervised learning from incomplete data via an EM
        approach", *Advances in Neural Information Processing Systems* 6.

        Celeux and Govaert (1995), "Gaussian parsimonious clustering models", *Pattern
        Recognition* 28.
    """

    has_own_checks = True
    additive = True
    location = "mean"
    #: What the components' covariances have in common, in one of mclust's models.
    structure: Structure | None = None

    def __init__(
        self,
        covariance: str = "full",
        prior: NormalInverseWishart | None = None,
        ridge: float = 0.0,
    ) -> None:
        types = [*LAYOUTS, *STRUCTURES, *UNSTRUCTURED]
        if not isinstance(covariance, str) or covariance not in types:
            raise ValueError(f"covariance must be one of {types}, not {covariance!r}.")
        if not numerics.is_traced(ridge) and not 0 <= ridge < float("inf"):
            raise ValueError(f"ridge must be zero or more, not {ridge!r}.")
        if not isinstance(prior, NormalInverseWishart | None):
            raise TypeError(
                f"prior must be em.priors.NormalInverseWishart(...) or None, not {prior!r}."
            )
        self.covariance = covariance
        if covariance in STRUCTURES:
            self.structure = STRUCTURES[covariance]
        self.prior = prior
        self.ridge = ridge if numerics.is_traced(ridge) else float(ridge)
        # A ridge moves the M-step off the maximum of Q, so the likelihood may then fall.
        self.monotone = not numerics.is_traced(ridge) and self.ridge == 0
        self.whitening: Whitening | None = None  # Set by `tailor`, from the data.
        self.raw_moments = False  # True on the fast path.

    # Parameters.

    @property
    def layout(self) -> Layout:
        """The matrix operations for this type of covariance."""
        if self.structure is not None:
            return self.structure.layout
        return LAYOUTS[UNSTRUCTURED.get(self.covariance, self.covariance)]

    @property
    def host_only(self) -> tuple[str, ...]:  # type: ignore[override]
        # Compiled code reads a structure and not its code, so that several codes share a program.
        return () if self.structure is None else ("covariance",)

    @property
    def constraints(self) -> dict[str, Constraint]:
        return {"cov": self.structure or self.layout.constraint}

    @property
    def shared(self) -> tuple[str, ...]:
        return ("cov",) if self.layout.shared else ()

    def unpack(self, params: Params) -> tuple[Array, Array]:
        """Return the means, and one covariance for each.

        Args:
            params: the parameters of one component or of all.

        Returns:
            ``mean``, and ``cov`` with a tied matrix repeated for every component and a spherical
            variance repeated for every column.
        """
        return params["mean"], self.layout.expand(params["cov"], params["mean"])

    # E-step.

    def kernel(self, params: Params) -> Kernel:
        mean, cov = self.unpack(params)
        if self.raw_moments and self.whitening is not None:
            return e_step_fast.kernel(self.layout, self.whitening, mean, cov)
        return e_step.centred(self.layout, mean, cov)

    # Q.

    def expected_log_prob(self, params: Params, stats: Moments, rows: Rows) -> Scalar:
        mean, cov = self.unpack(params)
        d = mean.shape[1]
        whitener, log_det = self.layout.whiten(cov)
        precision = self.layout.precision(whitener)  # Σ⁻¹
        trace = self.layout.trace_of_product(precision, self._scatter_about(mean, stats))
        return -0.5 * (stats.count * (d * LOG_2PI + log_det) + trace).sum()

    def _scatter_about(self, mean: Array, stats: Moments) -> Array:
        """Return S(μ) = S + N (x̄ - μ)(x̄ - μ)ᵀ for each component."""
        offset = stats.mean - mean
        scatter = self._with_ridge(stats).scatter
        return scatter + self.layout.outer(stats.count[:, None] * offset, offset)

    def total_log_prior(self, params: Params) -> Scalar:
        prior = self._prior_for(params)
        if prior is None:
            return jnp.zeros(())
        copies = 1 if self.structure is None else self.structure.copies(*params["mean"].shape)
        return prior.log_density(self.layout, params, copies)

    # M-step.

    def maximize(self, params: Params, stats: Moments, rows: Rows, fixed: Fixed) -> Params:
        return self.estimate(params, stats, stats.count, fixed)

    def estimate(self, params: Params, stats: Moments, count: Array, fixed: Fixed) -> Params:
        """Return the mean and the covariance that maximise Q plus the log prior.

        Args:
            params: the current parameters, which a component without rows keeps.
            stats: each component's N, x̄ and S.
            count: ``(k,)``, what the scatter is divided by. It is N for a Gaussian. A Student t
                rescales its rows' weights, and may pass the count from before that.
            fixed: values to keep, by parameter name, with NaN at the free entries.

        Returns:
            The new ``mean`` and ``cov``.
        """
        if self.structure is not None:
            prior, stats = self._prior_for(params), self._with_ridge(stats)
            return m_step.maximize_structured(self.structure, prior, params, stats, count, fixed)
        if self.prior is not None or fixed:
            prior, stats = self._prior_for(params), self._with_ridge(stats)
            return m_step.maximize(self.layout, prior, params, stats, count, fixed)

        # μ = x̄
        mean = jnp.where(stats.count[:, None] > 0, stats.mean, params["mean"])
        # Σ = S / N. Pooling leaves both as they are for a full or a diagonal covariance. It sums
        # both over the components for a tied one, and gives tr S and d N for a spherical one.
        scatter, count = self.layout.pool(self._scatter_about(mean, stats), count)
        cov = numerics.divide(scatter, count, params["cov"])
        return {"mean": mean, "cov": linalg.symmetrize(cov) if self.layout.dense else cov}

    def _with_ridge(self, stats: Moments) -> Moments:
        """Add N times the ridge to the diagonal of each scatter. By default this adds zero.

        With neither a ridge nor a prior, the data's jitter is added instead. That too is zero,
        except in directions in which the data does not vary at all.
        """
        extra = self.layout.from_diagonal(jnp.full_like(stats.mean[0], self.ridge))
        if self.whitening is not None and self._unregularised:
            extra = self.whitening.jitter
        extra = numerics.einsum("k,...->k...", stats.count, extra)
        return stats.replace(scatter=stats.scatter + extra)

    @property
    def _unregularised(self) -> bool:
        """Whether there is neither a ridge nor a prior."""
        return self.monotone and self.prior is None

    def _prior_for(self, params: Params) -> Wishart | None:
        """Return the prior, if any, with its arguments broadcast to the shapes of ``params``."""
        if self.prior is None:
            return None
        prior = Wishart.of(self.prior, self.layout, params["mean"])
        if self.structure is None:
            return prior
        # The variance of a sphere has the mean of the columns' scales, as a spherical one has.
        is_sphere = self.structure.sharing.sphere > 0
        return prior._replace(scale=jnp.where(is_sphere, prior.scale.mean(), prior.scale))

    # Reading the data, and starting values.

    def survey(self, table: Table, rows: Rows) -> Survey:
        has_missing = rows.holding(table.numeric()).missing
        return Columns.of(table, rows.weights, joint=self.layout.dense), has_missing

    def tailor(self, survey: Survey, n_components: int) -> Self:
        columns, has_missing = survey
        columns.check()
        # Adding the surveys of several batches turns the flag into a count.
        has_missing = None if has_missing is None else bool(has_missing)
        layout = LAYOUTS["spherical"] if self.covariance in ("EII", "VII") else self.layout
        whitening = Whitening.of(columns, layout, has_missing)
        prior = self.prior and self.prior.completed(columns, n_components, dense=self.layout.dense)
        return self.replace(whitening=whitening, prior=prior)

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        layout = self.layout
        variance = 1.0 if self.whitening is None else self.whitening.variance
        moments = starting_moments(layout, rows, responsibilities, variance)
        # A component without rows keeps these parameters, whose covariance is the identity.
        identity = layout.from_diagonal(jnp.ones_like(moments.mean))
        scatter, count = layout.pool(identity, jnp.ones(len(identity)))
        fallback = {"mean": moments.mean, "cov": scatter / count}
        # A model that has not seen the data is started too, to find its parameters' shapes. Its
        # prior may still lack the arguments that come from the data, so leave the prior out.
        family = self.replace(prior=None) if self.whitening is None else self
        return family.maximize(fallback, moments, rows, {})

    def init(self, key: Key, data: Data) -> Params:
        overall = self.start_alone(key, data)
        return overall | {"mean": self.draw(overall, key)}

    # Densities, samples and imputation.

    def log_prob(self, params: Params, x: Array) -> Scalar:
        mean, cov = self.unpack(params)
        kernel = e_step.centred(self.layout, mean[None], cov[None])
        return kernel.log_densities(Rows(x[None], missing=None))[0, 0]

    def draw(self, params: Params, key: Key) -> Array:
        mean, cov = self.unpack(params)
        noise = jax.random.normal(key, (len(mean), 1), mean.dtype)
        root = linalg.cholesky(cov) if self.layout.dense else jnp.sqrt(cov)
        return mean + self.layout.matmul(root, noise)[:, 0]

    def fill(self, params: Params, rows: Rows, posterior: Array) -> Array:
        return e_step.Normals.of(self.layout, *self.unpack(params)).impute(rows, posterior)

    # Degenerate components, the fast path and round-off.

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        if self.whitening is None:
            return {}
        mean, cov = self.unpack(params)
        is_fixed = self.layout.expand(parameters.is_fixed(fixed, "cov", params["cov"]), mean)
        can_collapse = ~is_fixed.reshape(len(mean), -1).any(axis=1) & self._unregularised
        return gaussian_flaws(
            self.layout, self.whitening, mean, cov, counts, can_collapse, self.structure
        )

    def shortcut(self) -> Self | None:
        if self.whitening is None or not e_step_fast.is_worthwhile(self.layout, self.whitening):
            return None
        return self.replace(raw_moments=True)

    def row_rounding(self, params: Params) -> Array:
        whitening = self.whitening if self.raw_moments else None
        return e_step_fast.rounding_error(self.layout, whitening, *self.unpack(params))
