"""What censored and truncated regressions have in common: their data, starts and predictions.

Both have a latent response y* ~ N(intercept + x · coef, scale²), and give each row an interval. For
a censored row, y* is known to lie in the interval. For a truncated row, y* is seen exactly, and the
row would be absent from the data if y* were outside the interval.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from emjax import constraints
from emjax.core import numerics, parameters
from emjax.core.data.columns import Columns
from emjax.core.data.containers import Data, Rows, as_data, read_rows, to_device
from emjax.core.data.padding import per_row
from emjax.core.data.screening import Screening, warn_of_findings
from emjax.core.data.table import Table, read_array
from emjax.core.errors import USE_FLOAT64, DataError, Flaw, whole_number
from emjax.core.model import read_arguments, read_key
from emjax.core.module import for_device
from emjax.core.numerics import matmul
from emjax.core.numerics.chunks import chunk_rows, map_over_chunks, sum_over_chunks
from emjax.core.runtime.compilation import jit
from emjax.core.runtime.settings import entry_point
from emjax.core.types import Array, DataLike, Fixed, HostArray, Key, KeyLike, Params, PyTree, Scalar
from emjax.models.censored.design import Design
from emjax.models.censored.truncated_normal import TruncatedNormal
from emjax.models.common.arguments import NamedModel, in_order, read_shaped

PERFECT_FIT = Flaw(
    "the regression agrees with every row exactly, so the best scale is zero",
    f"Use more rows or fewer covariates, or fix scale. If the noise is only tiny, {USE_FLOAT64}",
)

#: About how many numbers a row holds during quadrature. It sets the size of a chunk of rows.
QUADRATURE_WIDTH = 64
# Starts differ by about this share of the scale. One start is usually enough, so it stays close
# to the least-squares fit.
_START_NOISE = 0.1
# A residual within this many rounding errors of the largest response counts as zero.
_ROUNDING_ERRORS = 4

#: A validated limit: one number, one for each row, or None for no limit.
Limit: TypeAlias = float | HostArray | None


@jax.tree_util.register_pytree_node_class
class IntervalRows(Rows):
    """The prepared data of a censored or truncated regression.

    ``values (n, 3)`` holds a finite response, then the lower and upper ends of the row's interval.
    For a censored row the response is a point of its interval, and serves only starts and checks.
    A row whose response is missing has a weight of zero. ``covariates`` is always an array, which
    may have no columns.
    """

    covariates: Array


class Summary(NamedTuple):
    """Summaries of the response and of any covariates, and a search of both for suspect values."""

    response: Columns
    covariates: Columns | None
    screenings: tuple[Screening, ...]


class LimitedRegression(NamedModel):
    """A regression with a limited dependent variable: a normal response that is seen only in part.

    Attributes:
        design: the whitening of the training data's covariates, once bound to data that has some.
        columns: how messages refer to the training data's covariates, once bound.
        response_names: the names of the response's columns, once bound to a data frame.
    """

    constraints = {"scale": constraints.positive}
    default_restarts = 1
    host_only = ("columns", "response_names")
    response_names = cast(Any, None)

    def __init__(self, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        self.lower = _read_limit("lower", lower)
        self.upper = _read_limit("upper", upper)
        self.design: Design | None = None
        self.columns: tuple[str, ...] | None = None
        sizes = [np.size(limit) for limit in (self.lower, self.upper) if limit is not None]
        low, high = self.limits(max(sizes, default=1))
        if not numerics.is_traced((low, high)) and not (low < high).all():
            raise ValueError(f"lower must be below upper, but they are {lower} and {upper}.")

    def init(self, key: Key, data: DataLike, *, given: Fixed | None = None) -> Params:
        """Start at the least-squares fit that ignores the limits, plus a little noise."""
        rows = jax.lax.stop_gradient(self.prepare(data))
        design = self.design_of(rows)
        y, z, weights = rows.values[:, 0], design.matrix(rows.covariates), rows.weights
        count = weights.sum()
        gram = matmul(z.T * weights, z)

        params = {"intercept": (weights * y).sum() / count, "coef": jnp.zeros(z.shape[1] - 1)}
        params = parameters.impose(params, given, {})
        residuals = y - design.mean(params, rows.covariates)
        change = design.solve(gram, matmul(weights * residuals, z), given)

        # The scale must be positive even if the line fits exactly, as it does when all rows are
        # censored at one threshold. The size of the response then takes the variance's place.
        variance = (weights * (residuals - matmul(z, change)) ** 2).sum() / count
        mean_square = (weights * y**2).sum() / count
        fallback = jnp.where(mean_square > 0, mean_square, 1)
        scale = jnp.sqrt(jnp.where(variance > 0, variance, fallback))

        # Passing the noise through `solve` keeps it away from the coefficients that are given.
        noise = _START_NOISE * jax.random.normal(key, (len(gram) + 1,))
        change += design.solve(gram, matmul(gram, scale * noise[1:]), given) / len(gram) ** 0.5
        line = design.apply_change(params, change, given)
        return line | {"scale": scale * jnp.exp(abs(noise[0]))}

    # Using a fit.

    @entry_point
    def predict(self, params: Params, data: DataLike) -> Array:
        """Return the mean of the latent response, which ignores the limits.

        Args:
            params: the parameters, such as ``result.params``.
            data: the rows. Only covariates are read, so ``em.Data(None, covariates=x)`` will do.

        Returns:
            intercept + x · coef for each row, ``(n,)``.
        """
        data = as_data(data)
        n = Table.read(data.values if data.covariates is None else data.covariates).shape[0]
        mean, _ = self._read_mean_and_scale(params, n, data.covariates)
        return mean

    @entry_point
    def pointwise_log_likelihood(self, params: Params, data: DataLike) -> Array:
        """Compute each row's log density, or the log probability of a censored row's interval.

        Args:
            params: the parameters, such as ``result.params``.
            data: the responses and covariates, as for fitting. Weights are ignored.

        Returns:
            ``(n,)``, in nats, with zero where the response is missing.
        """
        # Without the user's weights, a weight of zero can only mark a missing response.
        if isinstance(data, Data) and not isinstance(data, IntervalRows):
            data = data.replace(weights=None)
        return _pointwise_log_likelihood(*read_arguments(self, params, data))

    @entry_point
    def sample(
        self,
        params: Params,
        key: KeyLike,
        n: int,
        *,
        covariates: DataLike = None,
        lengths: ArrayLike | None = None,
    ) -> Array:
        """Simulate responses as they would be observed.

        Args:
            params: the parameters, such as ``result.params``.
            key: a seed or a JAX key.
            n: the number of rows.
            covariates: ``(n, p)``, needed unless ``coef`` is empty.
            lengths: must be None, since the rows are not sequences.

        Returns:
            The responses, ``(n,)``. Censored ones are clipped at the limits, and truncated ones
            are drawn between the limits.
        """
        mean, scale = self._read_mean_and_scale(params, n, covariates, lengths)
        return _draw(for_device(self), read_key(key), mean, scale, *to_device(self.limits(n)))

    # Hooks that the engine calls.

    def summarize(self, data: DataLike) -> Summary:
        rows = data if isinstance(data, IntervalRows) else self._read(as_data(data))
        rows = rows if numerics.is_traced(rows) else jax.device_get(rows)
        response = Columns.of(Table.read(rows.values[:, 0]), rows.weights)
        response = response.replace(names=("the response",))
        screenings = () if isinstance(data, IntervalRows) else (self._screen_response(data, rows),)
        if not rows.covariates.shape[1]:
            return Summary(response, None, screenings)
        table = self._read_covariates(as_data(data).covariates)
        covariates = Columns.of(table, rows.weights, joint=True)
        return Summary(response, covariates, (*screenings, Screening.of(table, rows.weights)))

    def adapt(self, summary: Summary) -> Self:
        summary.response.check()
        warn_of_findings(*summary.screenings)
        names = next((s.names for s in summary.screenings if s.argument == "data"), None)
        bound = self.replace(response_names=names or self.response_names)
        if (covariates := summary.covariates) is None:
            return bound
        named = covariates.replace(names=tuple(f"covariates' {name}" for name in covariates.names))
        named.check()
        return bound.replace(design=Design.of(named), columns=covariates.names)

    def prepare(self, data: DataLike) -> IntervalRows:
        return data if isinstance(data, IntervalRows) else to_device(self._read(as_data(data)))

    def rounding(self, params: Params, data: IntervalRows) -> Scalar:
        # A residual is a difference, so its error is that of the terms of the mean. The errors
        # move the log-likelihood at random to first order, and always lower it to second order.
        terms = abs(params["intercept"]) + matmul(abs(data.covariates), abs(params["coef"]))
        squared_error = (data.weights * (numerics.epsilon() * terms / params["scale"]) ** 2).sum()
        return jnp.sqrt(squared_error) + squared_error

    # What a subclass defines.

    def _log_probs(self, latent: TruncatedNormal, scale: Scalar, rows: IntervalRows) -> Array:
        """Return each row's log-likelihood ``(n,)``. ``latent`` is from `within_intervals`."""
        raise NotImplementedError

    def draw(self, key: Key, mean: Array, scale: Scalar, lower: Array, upper: Array) -> Array:
        """Draw one observed response for each latent ``mean (n,)``."""
        raise NotImplementedError

    def read_response(self, table: Table) -> tuple[HostArray, HostArray, HostArray]:
        """Return each row's response, which is NaN if missing, and the two ends of its interval."""
        raise NotImplementedError

    # What a subclass uses.

    def limits(self, n: int, like: HostArray | None = None) -> tuple[HostArray, HostArray]:
        """Return ``lower`` and ``upper`` for each of ``n`` rows, infinite where there is no limit.

        The limits get the dtype of the responses ``like``. A float32 response that was clipped at
        a limit such as 0.1 then still equals that limit.
        """
        xp = numerics.namespace(self.lower, self.upper)
        dtype = None if like is None else like.dtype

        def for_each_row(name: str, limit: Limit, default: float) -> HostArray:
            if limit is not None and np.ndim(limit) and np.size(limit) != n:
                raise DataError(f"{name} has {np.size(limit)} entries, but there are {n} rows.")
            return xp.broadcast_to(xp.asarray(default if limit is None else limit, dtype), n)

        return for_each_row("lower", self.lower, -np.inf), for_each_row("upper", self.upper, np.inf)

    def design_of(self, rows: Rows) -> Design:
        """Return the bound design, or the identity if none fits the covariates of ``rows``."""
        p = jnp.shape(rows.covariates)[1]
        return self.design if self.design and len(self.design.centre) == p else Design.identity(p)

    def within_intervals(self, params: Params, rows: IntervalRows) -> TruncatedNormal:
        """Return the distribution of the latent response, given that it is in its interval."""
        mean = self.design_of(rows).mean(params, rows.covariates)
        return TruncatedNormal.of(mean, params["scale"], rows.values[:, 1], rows.values[:, 2])

    def sum_over(self, function: Callable[[IntervalRows], PyTree], rows: IntervalRows) -> PyTree:
        """Add up ``function`` over chunks of ``rows``, which bounds the memory that it needs."""
        width = QUADRATURE_WIDTH + rows.covariates.shape[1]
        return sum_over_chunks(function, rows, chunk_rows(width))

    def fits_perfectly(
        self, params: Params, rows: IntervalRows, residuals: Array, fixed: Fixed
    ) -> Array:
        """Return whether the scale is free, and all ``residuals (n,)`` are zero up to rounding."""
        size = jnp.where(rows.weights > 0, abs(rows.values[:, 0]), 0).max()
        size += abs(params["intercept"])
        tolerance = _ROUNDING_ERRORS * numerics.epsilon() * size
        fitted = (abs(residuals) <= tolerance) | (rows.weights == 0)
        return fitted.all() & ~parameters.is_fixed(fixed, "scale", params["scale"])

    # Input validation.

    def _read_mean_and_scale(
        self, params: Params, n: int, covariates: DataLike, lengths: ArrayLike | None = None
    ) -> tuple[Array, Scalar]:
        """Validate the arguments of a method that needs no response.

        Return the latent means ``(n,)`` and the scale.
        """
        data = Data(None, covariates=covariates, lengths=lengths)
        rows = self._read_rows(data, whole_number("n", n))
        p = jnp.shape(rows.covariates)[1]
        expected = np.size(parameters.as_dict(params).get("coef", ()))
        if p != expected:
            found = "no covariates" if covariates is None else f"covariates of shape {(n, p)}"
            raise DataError(f"Found {found}; expected shape {(n, expected)}, to match coef.")
        params = read_shaped({"coef": [], **params}, {"intercept": (), "coef": (p,), "scale": ()})
        return _mean(for_device(self), params, to_device(rows)), params["scale"]

    def _read(self, data: Data) -> IntervalRows:
        value, low, high = self.read_response(self._response_table(data))
        rows = self._read_rows(data, len(value))
        xp = numerics.namespace(value, low, high, rows.weights)
        known = ~xp.isnan(value)
        weights = rows.weights * known
        if not numerics.is_traced(weights) and not weights.any():
            raise DataError("data has no observed value in any row of positive weight.")
        low = xp.where(known, low, -np.inf)
        high = xp.where(known, high, np.inf)
        values = xp.stack([xp.where(known, value, 0), low, high], axis=1)
        return IntervalRows(values, weights=weights, covariates=rows.covariates, missing=False)

    def _screen_response(self, data: DataLike, rows: IntervalRows) -> Screening:
        """Look for suspect responses, such as a missing-value code that repeats.

        Responses at a limit are left out, since they are meant to repeat.
        """
        table = self._response_table(as_data(data))
        cells = read_array(table.cells, "data")
        lower, upper = (limit[:, None] for limit in self.limits(len(cells), cells))
        xp = numerics.namespace(cells, lower, upper)
        cells = xp.where((cells == lower) | (cells == upper) | xp.isinf(cells), np.nan, cells)
        return Screening.of(Table(cells, table.names, "data"), rows.weights)

    def _response_table(self, data: Data) -> Table:
        return Table.read(data.values).aligned(self.response_names)

    def _read_rows(self, data: Data, n: int) -> Rows:
        if data.covariates is None:
            return read_rows(data, n).replace(covariates=np.zeros((n, 0), numerics.float_dtype()))
        return read_rows(data.replace(covariates=self._read_covariates(data.covariates)), n)

    def _read_covariates(self, covariates: DataLike) -> Table:
        return in_order(Table.read(covariates, "covariates"), self.columns)


@per_row
@jit
def _mean(model: LimitedRegression, params: Params, rows: Rows) -> Array:
    return model.design_of(rows).mean(params, rows.covariates)


@per_row
@jit
def _pointwise_log_likelihood(
    model: LimitedRegression, params: Params, rows: IntervalRows
) -> Array:
    def of_chunk(rows: IntervalRows) -> Array:
        log_probs = model._log_probs(model.within_intervals(params, rows), params["scale"], rows)
        return jnp.where(rows.weights > 0, log_probs, 0)

    return map_over_chunks(of_chunk, rows, chunk_rows(QUADRATURE_WIDTH))


@jit
def _draw(model: LimitedRegression, *arguments: Array) -> Array:
    return model.draw(*arguments)


def _read_limit(name: str, limit: Any) -> Limit:
    if limit is None or numerics.is_traced(limit):
        return limit
    values = read_array(limit, name)
    if values.dtype == object or values.ndim > 1 or np.isnan(values).any():
        raise ValueError(f"{name} must be a number, one for each row, or None, not {limit!r}.")
    return values if values.ndim else float(values)
