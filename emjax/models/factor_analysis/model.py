"""Factor analysis and probabilistic PCA."""

from collections.abc import Hashable
from typing import Self

import jax
import jax.numpy as jnp

from emjax.constraints import Constraint
from emjax.core import numerics, parameters
from emjax.core.data.columns import Columns
from emjax.core.data.containers import Rows, to_device
from emjax.core.data.padding import per_row
from emjax.core.data.screening import warn_of_findings
from emjax.core.data.table import Table
from emjax.core.errors import DataError, Flaw, whole_number
from emjax.core.model import Model, read_arguments, read_key
from emjax.core.numerics import LOG_2PI, linalg
from emjax.core.numerics.chunks import map_over_chunks
from emjax.core.numerics.regression import Residuals
from emjax.core.runtime.compilation import Effort, jit
from emjax.core.runtime.settings import entry_point
from emjax.core.types import Array, DataLike, Fixed, Key, KeyLike, Params, Scalar
from emjax.models.common.arguments import as_given, read_table, refuse_extras
from emjax.models.common.data_summary import DataSummary
from emjax.models.factor_analysis import axes
from emjax.models.factor_analysis.e_step import Factors, Loadings, e_step
from emjax.models.factor_analysis.noise import NOISES, DiagonalNoise

HEYWOOD = Flaw(
    "a column's best noise variance is zero (a Heywood case), so the estimate is on a boundary",
    "Use fewer factors, or give the noise that is least for its column's variance in fixed=",
    fatal=False,
)
NOISELESS = Flaw(
    "a noise variance is too small to tell from zero, as when a column is constant, duplicated or "
    "a combination of others",
    "Drop such columns, use fewer factors, or give their noise in fixed=. If the noise is real, "
    "use float64",
)
TOO_MANY_FACTORS = Flaw(
    "there are more free parameters than the covariance matrix of the columns can identify, so "
    "other estimates fit equally well",
    "Use fewer factors or more columns, or give some loadings or noise variances in fixed=",
    fatal=False,
)

# A noise counts as zero if less than this share of it remains in its column's residuals, the rest
# being taken up by the factor scores.
_LEAST_RESIDUAL_SHARE = 1e-3
# It also counts as zero if the likelihood, in that noise alone, peaks at least this share lower.
_FALL_TO_ZERO = 0.9
# Larger covariance matrices count as having this many entries. That exceeds any number of
# parameters, and fits an int32.
_MOST_ENTRIES = 2**30


class FactorAnalysis(Model):
    """Explains correlated columns by a few hidden factors.

        x = mean + loadings z + e,    z ~ N(0, I),    e ~ N(0, diag(noise))

    The parameters are ``mean (d,)``, ``loadings (d, f)`` and the variances ``noise (d,)``. The
    E-step finds the normal posterior of each row's factors. Over the observed cells,

        Q = -½ Σᵢⱼ (log 2π noiseⱼ + E[(xᵢⱼ - meanⱼ - loadingsⱼ zᵢ)²] / noiseⱼ),

    so the M-step regresses each column on the factors. An iteration is linear in ``d``.

    Args:
        n_factors: ``f``, fewer than the number of columns.
        noise: ``"diag"`` for a variance for each column, or ``"spherical"`` for one that all
            share, which is probabilistic PCA.

    Attributes:
        floor: once bound, the least noise ``(d,)`` that the working precision can tell from zero.
            A smaller noise counts as this value.
        columns: the names of the training data's columns, once bound to a data frame.

    Example:
        >>> import emjax as em
        >>> ratings = em.datasets.load("attitude")
        >>> result = em.fit(em.FactorAnalysis(2), ratings)
        >>> round(float(result.log_likelihood))
        -751
        >>> result.model.predict(result.params, ratings).shape
        (30, 2)

    References:
        Rubin and Thayer (1982). EM algorithms for ML factor analysis. Psychometrika 47.

        Tipping and Bishop (1999). Probabilistic principal component analysis. Journal of the Royal
        Statistical Society B 61.
    """

    additive = True
    default_restarts = 8
    variances_may_vanish = True
    host_only = ("columns",)

    def __init__(self, n_factors: int, noise: str = "diag") -> None:
        if not isinstance(noise, str) or noise not in NOISES:
            raise ValueError(f"noise must be one of {list(NOISES)}, not {noise!r}.")
        self.n_factors = whole_number("n_factors", n_factors)
        self.noise = noise
        self.floor: Array | None = None
        self.columns: tuple[Hashable, ...] | None = None

    @property
    def form(self) -> DiagonalNoise:
        """The object that estimates this form of noise, diagonal or spherical."""
        return NOISES[self.noise]

    @property
    def constraints(self) -> dict[str, Constraint]:
        return {"noise": self.form.constraint}

    def unpack(self, params: Params) -> Loadings:
        """Collect the parameters, with each noise raised to at least its floor.

        Args:
            params: ``mean``, ``loadings`` and ``noise``.

        Returns:
            A named tuple of those three arrays.
        """
        loadings, noise, floor = params["loadings"], params["noise"], self.floor
        if floor is None:
            # An unbound model has seen no data, so it takes the scale from the loadings.
            floor = jnp.where(noise > 0, 0, _least_noise() * (loadings**2).sum(axis=1))
        return Loadings(params["mean"], loadings, jnp.where(noise >= floor, noise, floor))

    # The start, the E-step, Q and the M-step.

    def init(self, key: Key, data: DataLike) -> Params:
        return axes.principal_start(key, self.prepare(data), self.n_factors, self.form)

    def e_step(self, params: Params, data: DataLike) -> tuple[Residuals, Scalar]:
        return e_step(self.unpack(params), self.prepare(data))

    def q(self, params: Params, stats: Residuals, data: DataLike) -> Scalar:
        model = self.unpack(params)
        squares = stats.about(model.coefficients).squares[:, 0, 0]
        return -0.5 * (stats.count * (LOG_2PI + jnp.log(model.noise)) + squares / model.noise).sum()

    def m_step(
        self, params: Params, stats: Residuals, data: DataLike, *, fixed: Fixed | None = None
    ) -> Params:
        free, names = None, ("mean", "loadings")
        if fixed and not fixed.keys().isdisjoint(names):
            parts = [fixed.get(name, jnp.full_like(params[name], jnp.nan)) for name in names]
            given = jnp.column_stack(parts)[:, None]
            free = jnp.isnan(given)
            stats = stats.about(jnp.where(free, stats.origin, given))
        best = stats.least_squares(free)
        squares = stats.about(best).squares[:, 0, 0]
        noise = self.form.estimate(squares, stats.count, params["noise"])
        noise = jnp.maximum(noise, 0 if self.floor is None else self.floor)
        new = {"mean": best[:, 0, 0], "loadings": best[:, 0, 1:], "noise": noise}
        return parameters.impose(new, fixed, self.constraints)

    # Using a fit.

    @entry_point
    def posterior(self, params: Params, data: DataLike) -> Factors:
        """Find the distribution of each row's factors, given its observed cells.

        Args:
            params: the parameters, such as ``result.params``.
            data: rows ``(n, d)``, with NaN for missing cells.

        Returns:
            A named tuple of ``mean (n, f)`` and ``cov (n, f, f)``.
        """
        arguments = read_arguments(self, params, data)
        return Factors(_posterior(*arguments, "mean"), _posterior(*arguments, "cov"))

    @entry_point
    def predict(self, params: Params, data: DataLike) -> Array:
        """Find each row's factor scores, which are the means of its `posterior`.

        Args:
            params: the parameters, such as ``result.params``.
            data: rows ``(n, d)``, with NaN for missing cells.

        Returns:
            The scores, ``(n, f)``.
        """
        return _posterior(*read_arguments(self, params, data), "mean")

    @entry_point
    def pointwise_log_likelihood(self, params: Params, data: DataLike) -> Array:
        """Compute the log density of each row's observed cells.

        Args:
            params: the parameters, such as ``result.params``.
            data: rows ``(n, d)``, with NaN for missing cells. Weights are ignored.

        Returns:
            ``(n,)``, in nats.
        """
        return _pointwise_log_likelihood(*read_arguments(self, params, data))

    @entry_point
    def impute(self, params: Params, data: DataLike) -> Array:
        """Fill each missing cell with its mean given the rest of its row.

        Args:
            params: the parameters, such as ``result.params``.
            data: rows ``(n, d)``, with NaN for missing cells.

        Returns:
            The filled rows ``(n, d)``, with the columns in the order given.
        """
        return as_given(_impute(*read_arguments(self, params, data)), data, self.columns)

    @entry_point
    def sample(
        self, params: Params, key: KeyLike, n: int, *, covariates: None = None, lengths: None = None
    ) -> Array:
        """Draw random rows.

        Args:
            params: the parameters, such as ``result.params``.
            key: a seed or a JAX key.
            n: how many rows to draw.
            covariates: must be None, since this model has no covariates.
            lengths: must be None, since the rows are independent.

        Returns:
            The rows, ``(n, d)``.
        """
        refuse_extras(self, covariates=covariates, lengths=lengths)
        # The shapes of the parameters are checked against data, so make one row of their width.
        d = len(parameters.as_dict(params).get("mean", ()))
        row = Rows(jnp.zeros((1, max(d, self.n_factors + 1))), weights=jnp.ones(1), missing=False)
        _, params, _ = read_arguments(self, params, row)
        return _sample(params, read_key(key), whole_number("n", n))

    # Reading data.

    def _read(self, data: DataLike) -> tuple[Table, Rows]:
        """Return the values, with columns in the training data's order, and the rows' weights."""
        table, rows = read_table(self, data, self.columns)
        if table.shape[1] <= self.n_factors:
            raise DataError(
                f"data has shape {table.shape}; n_factors={self.n_factors} needs more columns than "
                "factors. Use fewer factors."
            )
        return table, rows

    def summarize(self, data: DataLike) -> tuple[DataSummary, Columns]:
        table, rows = self._read(data)
        return DataSummary.of(table, rows, self.n_factors + 2), Columns.of(table, rows.weights)

    def adapt(self, summary: tuple[DataSummary, Columns]) -> Self:
        data_summary, columns = summary
        n, d = data_summary.n_rows, data_summary.n_columns
        found = n if data_summary.distinct is None else len(data_summary.distinct)
        if found < self.n_factors + 2:
            raise DataError(
                f"data has shape {(n, d)} and {found} distinct row{'s' * (found != 1)}, which "
                f"n_factors={self.n_factors} would fit exactly. Use fewer factors. Rows are "
                f"observations; if {(d, n)} was meant, transpose it."
            )
        columns.check()
        warn_of_findings(data_summary.screening)
        xp = numerics.namespace(columns)
        variance = self.form.reference_variance(columns.variance)
        # A constant column has no variance to compare its noise with, so its size serves instead.
        variance = xp.where(variance > 0, variance, xp.maximum(columns.mean**2, 1))
        floor = _least_noise() * variance
        floor = jax.lax.stop_gradient(floor) if numerics.is_traced(floor) else floor
        return self.replace(floor=floor, columns=data_summary.names)

    def prepare(self, data: DataLike) -> Rows:
        if isinstance(data, Rows):
            return data
        table, rows = self._read(data)
        return to_device(rows.holding(table.numeric()))

    # Checks of a finished fit, and rounding errors.

    def n_parameters(self, params: Params, fixed: Fixed | None = None) -> Array:
        free, identifiable = self._count_parameters(params, fixed)
        return jnp.minimum(free, identifiable)

    def _count_parameters(self, params: Params, fixed: Fixed | None) -> tuple[Array, Array]:
        """Count the free parameters less the rotations, and the most that data could identify."""
        loadings, d = params["loadings"], len(params["mean"])
        is_fixed = None
        if fixed and "loadings" in fixed:
            is_fixed = parameters.is_fixed(fixed, "loadings", loadings)
        free = super().n_parameters(params, fixed) - axes.n_rotations(loadings, is_fixed)
        # However many factors there are, they describe no more than a covariance matrix.
        free_means = (~parameters.is_fixed(fixed, "mean", params["mean"])).sum()
        return free, free_means + min(d * (d + 1) // 2, _MOST_ENTRIES)

    def canonical(self, params: Params, data: DataLike) -> Params:
        _, loadings, noise = self.unpack(params)
        return params | {"loadings": axes.unrotated(loadings, noise), "noise": noise}

    def flaws(self, params: Params, data: Rows, fixed: Fixed) -> dict[Flaw, Array]:
        _, loadings, noise = self.unpack(params).triangular()[0]
        stats, _ = self.e_step(params, data)
        is_free = ~parameters.is_fixed(fixed, "noise", noise)

        # A method may stop short of zero, so find where the likelihood peaks in each noise alone.
        # The relative change to that peak is EM's relative step divided by share², where share is
        # the part of the noise that remains in the column's residuals.
        share = self.form.estimate(1 - _leverage(loadings, noise), jnp.ones_like(noise), 1.0)
        em_step = self.form.estimate(stats.squares[:, 0, 0], stats.count, noise) / noise - 1
        vanishing = (share < _LEAST_RESIDUAL_SHARE) | (em_step < -_FALL_TO_ZERO * share**2)

        # Suppose that the noises at the floor were zero. If the covariance of a row would then be
        # singular, the likelihood has no bound, and their shares add up to 1 or more. Otherwise
        # their shares add up to nearly 0.
        at_floor = noise <= 2 * (0 if self.floor is None else self.floor)
        unbounded = (is_free & at_floor).any() & (jnp.where(at_floor, share, 0).sum() > 0.5)

        n_free, n_identifiable = self._count_parameters(params, fixed)
        return {
            HEYWOOD: (is_free & (vanishing | at_floor)).any() & ~unbounded,
            NOISELESS: unbounded,
            TOO_MANY_FACTORS: jnp.asarray(n_free > n_identifiable),
        }

    def rounding(self, params: Params, data: Rows) -> Scalar:
        # A residual is a difference of values, so its error is eps times the size of the signal
        # and the mean. The mean's error is the same in every row, and has no first-order effect.
        mean, loadings, noise = self.unpack(params)
        eps = numerics.epsilon()
        signal = (loadings**2).sum(axis=1)
        of_cells = eps * jnp.sqrt(signal / noise) + eps**2 * mean**2 / noise
        return data.weights.sum() * (of_cells.sum() + eps * self.n_factors)


def _least_noise() -> float:
    """Return the least noise, as a share of a column's variance, that the E-step can resolve."""
    return numerics.epsilon() ** (2 / 3)


def _leverage(loadings: Array, noise: Array) -> Array:
    """Return the weight ``(d,)`` that each cell of a complete row has in its own fitted value."""
    precision = jnp.eye(loadings.shape[1]) + numerics.matmul(loadings.T / noise, loadings)
    whitener, _ = linalg.whiten(precision)
    return (numerics.matmul(loadings, whitener.T) ** 2).sum(axis=1) / noise


@per_row
@jit(static_argnames="part")
def _posterior(model: FactorAnalysis, params: Params, rows: Rows, part: str) -> Array:
    """Return the ``"mean"`` or the ``"cov"`` of each row's factors."""
    rotated, rotation = model.unpack(params).triangular()

    def of_chunk(rows: Rows) -> Array:
        factors, _, _ = rotated.infer(rows.values, has_missing=rows.missing is not False)
        if part == "mean":
            return numerics.matmul(factors.mean, rotation.T)
        cov = numerics.matmul(rotation, numerics.matmul(factors.cov, rotation.T))
        return jnp.broadcast_to(cov, (len(rows.values), *cov.shape[1:]))

    return map_over_chunks(of_chunk, rows, rotated.chunk_size())


@per_row
@jit
def _pointwise_log_likelihood(model: FactorAnalysis, params: Params, rows: Rows) -> Array:
    rotated, _ = model.unpack(params).triangular()

    def of_chunk(rows: Rows) -> Array:
        return rotated.infer(rows.values, has_missing=rows.missing is not False)[2]

    return map_over_chunks(of_chunk, rows, rotated.chunk_size())


@per_row
@jit
def _impute(model: FactorAnalysis, params: Params, rows: Rows) -> Array:
    fitted = numerics.matmul(_posterior(model, params, rows, "mean"), params["loadings"].T)
    return jnp.where(jnp.isnan(rows.values), params["mean"] + fitted, rows.values)


@jit(static_argnames="n", effort=Effort.SOME)
def _sample(params: Params, key: Key, n: int) -> Array:
    d, f = params["loadings"].shape
    factors, noise = jnp.split(jax.random.normal(key, (n, f + d)), [f], axis=1)
    signal = numerics.matmul(factors, params["loadings"].T)
    return params["mean"] + signal + noise * jnp.sqrt(params["noise"])
