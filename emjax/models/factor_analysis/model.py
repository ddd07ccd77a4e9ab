"""Factor analysis and probabilistic PCA."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp

from emjax.core import numerics, parameters
from emjax.core.data.columns import Columns
from emjax.core.data.containers import Rows, to_device
from emjax.core.data.screening import warn_of_findings
from emjax.core.data.table import Table
from emjax.core.errors import DataError, Flaw, whole_number
from emjax.core.model import Model, read_arguments, read_key
from emjax.core.numerics import LOG_2PI, linalg
from emjax.core.numerics.chunks import map_over_chunks
from emjax.core.types import Array, Fixed, Key, Params, Scalar
from emjax.models.common.arguments import as_given, read_table, refuse_extras
from emjax.models.common.data_summary import DataSummary
from emjax.models.factor_analysis import axes
from emjax.models.factor_analysis.inference import Factors, Loadings
from emjax.models.factor_analysis.noise import NOISES, DiagonalNoise
from emjax.models.factor_analysis.regressions import Regressions

HEYWOOD = Flaw(
    "a column's best noise variance is zero (a Heywood case), so the estimate is on a boundary",
    "Use fewer factors, or hold the noise that is least for its column's variance with fixed=",
    fatal=False,
)
NOISELESS = Flaw(
    "a noise variance is too small to tell from zero, as when a column is constant, duplicated or "
    "a combination of others",
    "Drop such columns, use fewer factors, or hold their noise with fixed=. If the noise is real, "
    "use float64",
)


class FactorAnalysis(Model):
    """x = mean + loadings z + e, with factors z ~ N(0, I) and independent noise e.

    The parameters are ``mean (d,)``, ``loadings (d, f)`` and the variances ``noise (d,)``. The
    E-step finds the normal posterior of each row's factors. Over the observed cells,

        Q = -½ Σᵢⱼ (log 2π noiseⱼ + E[(xᵢⱼ - meanⱼ - loadingsⱼ zᵢ)²] / noiseⱼ),

    so the M-step regresses each column on the factors. An iteration is linear in ``d``.

    Args:
        n_factors: ``f``, fewer than the number of columns.
        noise: ``"diag"`` for a variance for each column, or ``"spherical"`` for one that all
            share, which is probabilistic PCA.

    Attributes:
        floor: once bound, the least noise ``(d,)`` that the precision can tell from zero. A
            smaller one counts as this.
        columns: the names of the training data's columns, once bound to a data frame.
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
        self.columns: tuple[Any, ...] | None = None

    @property
    def form(self) -> DiagonalNoise:
        """The arithmetic of this form of noise."""
        return NOISES[self.noise]

    @property
    def constraints(self) -> dict[str, Any]:
        return {"noise": self.form.constraint}

    def unpack(self, params: Params) -> Loadings:
        """The parameters, with a noise that is never zero."""
        loadings, noise, floor = params["loadings"], params["noise"], self.floor
        if floor is None:
            floor = jnp.where(noise > 0, 0, _least_noise() * (loadings**2).sum(axis=1))
        return Loadings(params["mean"], loadings, jnp.where(noise >= floor, noise, floor))

    # The steps.

    def init(self, key: Key, data: Any) -> Params:
        return axes.principal_start(key, self.prepare(data), self.n_factors, self.form)

    def e_step(self, params: Params, data: Any) -> tuple[Regressions, Scalar]:
        return self.unpack(params).expect(self.prepare(data))

    def q(self, params: Params, stats: Regressions, data: Any) -> Scalar:
        mean, loadings, noise = self.unpack(params)
        squares = stats.about(jnp.column_stack([mean, loadings])).squares
        return -0.5 * (stats.count * (LOG_2PI + jnp.log(noise)) + squares / noise).sum()

    def m_step(
        self, params: Params, stats: Regressions, data: Any, *, fixed: Fixed | None = None
    ) -> Params:
        given, names = None, ("mean", "loadings")
        if fixed and fixed.keys() & set(names):
            parts = [fixed.get(name, jnp.full_like(params[name], jnp.nan)) for name in names]
            given = jnp.column_stack(parts)
        best = stats.least_squares(given)
        noise = self.form.pool(stats.about(best).squares, stats.count, params["noise"])
        noise = jnp.maximum(noise, 0 if self.floor is None else self.floor)
        new = {"mean": best[:, 0], "loadings": best[:, 1:], "noise": noise}
        return parameters.impose(new, fixed, self.constraints)

    # Using a fit.

    def posterior(self, params: Params, data: Any) -> Factors:
        """Each row's factors given its observed cells: ``mean (n, f)`` and ``cov (n, f, f)``."""
        return Factors(*(_by_row(*read_arguments(self, params, data), p) for p in Factors._fields))

    def predict(self, params: Params, data: Any) -> Array:
        """Each row's factor scores ``(n, f)``, the means of its `posterior`."""
        return _by_row(*read_arguments(self, params, data), "mean")

    def impute(self, params: Params, data: Any) -> Array:
        """The data ``(n, d)`` with each missing cell at its mean given the rest of its row."""
        return as_given(_impute(*read_arguments(self, params, data)), data, self.columns)

    def sample(
        self, params: Params, key: Any, n: int, *, covariates: Any = None, lengths: Any = None
    ) -> Array:
        """``n`` random rows, ``(n, d)``."""
        refuse_extras(self, covariates=covariates, lengths=lengths)
        d = len(parameters.as_dict(params).get("mean", ()))
        like = Rows(jnp.zeros((1, max(d, self.n_factors + 1))), weights=jnp.ones(1), missing=False)
        return _sample(read_arguments(self, params, like)[1], read_key(key), whole_number("n", n))

    # Hooks.

    def _read(self, data: Any) -> tuple[Table, Rows]:
        """The values as a table, in the training data's order of columns, and the rest as rows."""
        table, rows = read_table(self, data, self.columns)
        if table.shape[1] <= self.n_factors:
            raise DataError(
                f"data has shape {table.shape}; n_factors={self.n_factors} needs more columns than "
                "factors. Use fewer factors."
            )
        return table, rows

    def summarize(self, data: Any) -> tuple[DataSummary, Columns]:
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
        variance = self.form.finest(columns.variance)
        variance = xp.where(variance > 0, variance, xp.maximum(columns.mean**2, 1))
        floor = _least_noise() * variance
        floor = jax.lax.stop_gradient(floor) if numerics.is_traced(floor) else floor
        return self.replace(floor=floor, columns=data_summary.names)

    def prepare(self, data: Any) -> Rows:
        if isinstance(data, Rows):
            return data
        table, rows = self._read(data)
        return to_device(rows.holding(table.numeric()))

    def n_parameters(self, params: Params, fixed: Fixed | None = None) -> Any:
        loadings, d = params["loadings"], len(params["mean"])
        held = (
            parameters.is_fixed(fixed, "loadings", loadings)
            if "loadings" in (fixed or {})
            else None
        )
        free = super().n_parameters(params, fixed) - axes.n_rotations(loadings, held)
        # However many factors there are, they describe no more than a covariance matrix.
        of_mean = (~parameters.is_fixed(fixed, "mean", params["mean"])).sum()
        return jnp.minimum(free, of_mean + min(d * (d + 1) // 2, 2**30))

    def canonical(self, params: Params, data: Any) -> Params:
        _, loadings, noise = self.unpack(params)
        return params | {"loadings": axes.unrotated(loadings, noise), "noise": noise}

    def flaws(self, params: Params, data: Rows, fixed: Fixed) -> dict[Flaw, Array]:
        _, loadings, noise = self.unpack(params).triangular()[0]
        stats, free = self.e_step(params, data)[0], ~parameters.is_fixed(fixed, "noise", noise)
        # A method may stop short of zero, so see where the likelihood in one noise peaks.
        # That is EM's step over the square of the share of the noise that the row gives away.
        share = self.form.pool(1 - _leverage(loadings, noise), jnp.ones_like(noise), 1.0)
        step = self.form.pool(stats.squares, stats.count, noise) / noise - 1
        vanishing = (share < 1e-3) | (step < -0.9 * share**2)
        at_floor = noise <= 2 * (0 if self.floor is None else self.floor)
        # If the covariance of a row turns singular without the noises at the floor, their shares
        # add up to 1 or more, and the likelihood has no bound. Otherwise they add up to nearly 0.
        unbounded = (free & at_floor).any() & (jnp.where(at_floor, share, 0).sum() > 0.5)
        return {HEYWOOD: (free & (vanishing | at_floor)).any() & ~unbounded, NOISELESS: unbounded}

    def rounding(self, params: Params, data: Rows) -> Scalar:
        mean, loadings, noise = self.unpack(params)
        eps, signal = numerics.epsilon(), (loadings**2).sum(axis=1)
        of_cells = eps * jnp.sqrt(signal / noise) + eps**2 * mean**2 / noise
        return data.weights.sum() * (of_cells.sum() + eps * self.n_factors)


def _least_noise() -> float:
    """The smallest noise, relative to a column's variance, that leaves the E-step some digits."""
    return numerics.epsilon() ** (2 / 3)


def _leverage(loadings: Array, noise: Array) -> Array:
    """The weight of each cell in its own fitted value, ``(d,)``, in a complete row."""
    precision = jnp.eye(loadings.shape[1]) + numerics.matmul(loadings.T / noise, loadings)
    return (numerics.matmul(loadings, linalg.whiten(precision)[0].T) ** 2).sum(axis=1) / noise


@functools.partial(jax.jit, static_argnames="part")
def _by_row(model: FactorAnalysis, params: Params, rows: Rows, part: str) -> Array:
    loadings, rotation = model.unpack(params).triangular()

    def over(rows: Rows) -> Array:
        mean, cov = loadings.infer(rows.values, gaps=rows.missing is not False)[0]
        mean, cov = numerics.matmul(mean, rotation.T), numerics.matmul(cov, rotation.T)
        found = getattr(Factors(mean, numerics.matmul(rotation, cov)), part)
        return jnp.broadcast_to(found, (len(rows.values), *found.shape[1:]))

    return map_over_chunks(over, rows, loadings.chunk_size())


@jax.jit
def _impute(model: FactorAnalysis, params: Params, rows: Rows) -> Array:
    fitted = numerics.matmul(_by_row(model, params, rows, "mean"), params["loadings"].T)
    return jnp.where(jnp.isnan(rows.values), params["mean"] + fitted, rows.values)


@functools.partial(jax.jit, static_argnames="n")
def _sample(params: Params, key: Key, n: int) -> Array:
    d, f = params["loadings"].shape
    factors, noise = jnp.split(jax.random.normal(key, (n, f + d)), [f], axis=1)
    signal = numerics.matmul(factors, params["loadings"].T)
    return params["mean"] + signal + noise * jnp.sqrt(params["noise"])
