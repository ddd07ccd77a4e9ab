"""What censored and truncated regressions have in common."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from emjax import constraints
from emjax.core import numerics, parameters
from emjax.core.data.columns import Columns
from emjax.core.data.containers import Data, Rows, as_data, read_rows, to_device
from emjax.core.data.screening import Screening, warn_of_findings
from emjax.core.data.table import Table, read_array
from emjax.core.errors import USE_FLOAT64, DataError, Flaw, whole_number
from emjax.core.model import read_key
from emjax.core.module import for_device
from emjax.core.numerics import matmul
from emjax.core.numerics.chunks import chunk_rows, sum_over_chunks
from emjax.core.types import Array, Fixed, Key, Params, PyTree, Scalar
from emjax.models.censored.design import Design
from emjax.models.censored.restricted import Restricted
from emjax.models.common.arguments import NamedModel, in_order, read_shaped

PERFECT_FIT = Flaw(
    "the regression agrees with every row exactly, so the best scale is zero",
    f"Use more rows or fewer covariates, or fix scale. If the noise is only tiny, {USE_FLOAT64}",
)


@jax.tree_util.register_pytree_node_class
class Limited(Rows):
    """Prepared data. ``values (n, 3)`` holds a finite value, then the ends of an interval.

    A row whose response is missing has a weight of zero, and ``covariates`` may have no columns.
    """


class Survey(NamedTuple):
    """Summaries of the finite values and of the covariates, if there are any."""

    response: Columns
    covariates: Columns | None
    screenings: tuple[Screening, ...]


class LimitedRegression(NamedModel):
    """A latent response N(intercept + x · coef, scale²), seen only in part.

    Attributes:
        columns: how messages refer to the training data's covariates, once bound.
        response_names: the names of the response's columns, once bound to a data frame.
    """

    constraints = {"scale": constraints.positive}
    default_restarts = 1
    host_only = ("columns", "response_names")
    response_names = cast(Any, None)

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        self.lower, self.upper = _read_limit("lower", lower), _read_limit("upper", upper)
        self.design: Design | None = None
        self.columns: tuple[str, ...] | None = None
        low, high = self.limits(max(np.size(self.lower), np.size(self.upper)))
        if not numerics.is_traced((low, high)) and not (low < high).all():
            raise ValueError(f"lower must be below upper, but they are {lower} and {upper}.")

    def init(self, key: Key, data: Any, *, given: Fixed | None = None) -> Params:
        """Least squares on the values as they stand, with a little noise."""
        rows = jax.lax.stop_gradient(self.prepare(data))
        design, weights, y = self.design_of(rows), rows.weights, rows.values[:, 0]
        z, count = design.rows(rows.covariates), weights.sum()
        gram = matmul(z.T * weights, z)
        params = {"intercept": (weights * y).sum() / count, "coef": jnp.zeros(z.shape[1] - 1)}
        params = parameters.impose(params, given, {})
        residuals = y - design.mean(params, rows.covariates)
        change = design.solve(gram, matmul(weights * residuals, z), given)
        variance = (weights * (residuals - matmul(z, change)) ** 2).sum() / count
        # Values that all lie on the line, such as one shared threshold, still need a scale.
        size = (weights * y**2).sum() / count
        scale = jnp.sqrt(jnp.where(variance > 0, variance, jnp.where(size > 0, size, 1)))
        noise = 0.1 * jax.random.normal(key, (len(gram) + 1,))
        change += design.solve(gram, matmul(gram, scale * noise[1:]), given) / len(gram) ** 0.5
        return design.moved(params, change, given) | {"scale": scale * jnp.exp(abs(noise[0]))}

    def predict(self, params: Params, data: Any) -> Array:
        """The mean of the latent response, intercept + x · coef, ``(n,)``.

        Only the covariates are read, so ``em.Data(None, covariates=x)`` will do.
        """
        data = as_data(data)
        n = Table.read(data.values if data.covariates is None else data.covariates).shape[0]
        return self._read_mean(params, n, data.covariates)[0]

    def sample(
        self, params: Params, key: Any, n: int, *, covariates: Any = None, lengths: Any = None
    ) -> Array:
        """``n`` random responses ``(n,)`` as they would be seen, for ``covariates (n, p)``."""
        mean, scale = self._read_mean(params, n, covariates, lengths)
        return _draw(for_device(self), read_key(key), mean, scale, *to_device(self.limits(n)))

    # Hooks.

    def summarize(self, data: Any) -> Survey:
        rows = data if isinstance(data, Limited) else self._read(as_data(data))
        rows = rows if numerics.is_traced(rows) else jax.device_get(rows)
        response = Columns.of(Table.read(rows.values[:, 0]), rows.weights)
        response = response.replace(names=("the response",))
        screenings = () if isinstance(data, Limited) else (self._screen_response(data, rows),)
        if not rows.covariates.shape[1]:
            return Survey(response, None, screenings)
        table = self._read_covariates(as_data(data).covariates)
        covariates = Columns.of(table, rows.weights, joint=True)
        return Survey(response, covariates, (*screenings, Screening.of(table, rows.weights)))

    def adapt(self, summary: Survey) -> Self:
        summary.response.check()
        warn_of_findings(*summary.screenings)
        names = next((s.names for s in summary.screenings if s.argument == "data"), None)
        bound = self.replace(response_names=names or self.response_names)
        if (covariates := summary.covariates) is None:
            return bound
        named = covariates.replace(names=tuple(f"covariates' {name}" for name in covariates.names))
        named.check()
        return bound.replace(design=Design.of(named), columns=covariates.names)

    def prepare(self, data: Any) -> Limited:
        return data if isinstance(data, Limited) else to_device(self._read(as_data(data)))

    def rounding(self, params: Params, data: Limited) -> Scalar:
        # A residual is a difference, and keeps only the absolute precision of its terms.
        terms = abs(params["intercept"]) + matmul(abs(data.covariates), abs(params["coef"]))
        blur = (data.weights * (numerics.epsilon() * terms / params["scale"]) ** 2).sum()
        return jnp.sqrt(blur) + blur

    # For subclasses.

    def draw(self, key: Key, mean: Array, scale: Scalar, lower: Array, upper: Array) -> Array:
        """One response for each latent ``mean (n,)``."""
        raise NotImplementedError

    def read_response(self, table: Table) -> tuple[Any, Any, Any]:
        """Each row's value, or NaN if it says nothing, and the two ends of its interval."""
        raise NotImplementedError

    def limits(self, n: int, values: Any = None) -> tuple[Any, Any]:
        """``lower`` and ``upper`` for each of ``n`` rows, infinite where there is none.

        They are rounded as ``values`` are, so that a float32 value that was clipped at a limit
        such as 0.1 still equals it.
        """
        xp, ends = numerics.namespace(self.lower, self.upper), []
        dtype = None if values is None else values.dtype
        for name, limit, absent in (("lower", self.lower, -np.inf), ("upper", self.upper, np.inf)):
            if np.ndim(limit) and len(limit) != n:
                raise DataError(f"{name} has {len(limit)} entries, but there are {n} rows.")
            ends.append(xp.broadcast_to(xp.asarray(absent if limit is None else limit, dtype), n))
        return ends[0], ends[1]

    def design_of(self, rows: Rows) -> Design:
        """The bound design, if it is one for covariates like those of ``rows``."""
        p = rows.covariates.shape[1]
        return self.design if self.design and len(self.design.centre) == p else Design.plain(p)

    def restricted(self, params: Params, rows: Limited) -> Restricted:
        """The distribution of the latent response within each row's interval."""
        mean = self.design_of(rows).mean(params, rows.covariates)
        return Restricted.of(mean, params["scale"], rows.values[:, 1], rows.values[:, 2])

    def sum_over(self, function: Callable[[Limited], PyTree], rows: Limited) -> PyTree:
        """The sum of ``function`` over chunks of ``rows``."""
        return sum_over_chunks(function, rows, chunk_rows(64 + rows.covariates.shape[1]))

    def _read_mean(
        self, params: Params, n: int, covariates: Any, lengths: Any = None
    ) -> tuple[Array, Scalar]:
        """The door of methods that take no response: ``n`` rows' latent means, and the scale."""
        rows = self._read_rows(
            Data(None, covariates=covariates, lengths=lengths), whole_number("n", n)
        )
        p, expected = rows.covariates.shape[1], np.size(parameters.as_dict(params).get("coef", ()))
        if p != expected:
            found = "no covariates" if covariates is None else f"covariates of shape {(n, p)}"
            raise DataError(f"Found {found}; expected shape {(n, expected)}, to match coef.")
        params = read_shaped({"coef": [], **params}, {"intercept": (), "coef": (p,), "scale": ()})
        return self.design_of(rows).mean(params, to_device(rows.covariates)), params["scale"]

    def fits_perfectly(self, params: Params, rows: Limited, gaps: Array, fixed: Fixed) -> Array:
        """Whether scale is free, and ``gaps (n,)`` between the fit and the rows are rounding."""
        size = jnp.where(rows.weights > 0, abs(rows.values[:, 0]), 0).max()
        size += abs(params["intercept"])
        close = (abs(gaps) <= 4 * numerics.epsilon() * size) | (rows.weights == 0)
        return close.all() & ~parameters.is_fixed(fixed, "scale", params["scale"])

    def _read(self, data: Data) -> Limited:
        value, low, high = self.read_response(self._response_table(data))
        rows = self._read_rows(data, len(value))
        xp = numerics.namespace(value, low, high, rows.weights)
        known = ~xp.isnan(value)
        weights = rows.weights * known
        if not numerics.is_traced(weights) and not weights.any():
            raise DataError("data has no observed value in any row of positive weight.")
        ends = xp.where(known, low, -np.inf), xp.where(known, high, np.inf)
        values = xp.stack([xp.where(known, value, 0), *ends], axis=1)
        return Limited(values, weights=weights, covariates=rows.covariates, missing=False)

    def _screen_response(self, data: Any, rows: Limited) -> Screening:
        """Screen the response as given, except for values at a limit, which are meant to repeat."""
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

    def _read_covariates(self, covariates: Any) -> Table:
        return in_order(Table.read(covariates, "covariates"), self.columns)


@jax.jit
def _draw(model: LimitedRegression, *arguments: Array) -> Array:
    return model.draw(*arguments)


def _read_limit(name: str, limit: Any) -> Any:
    if limit is None or numerics.is_traced(limit):
        return limit
    values = read_array(limit, name)
    if values.dtype == object or values.ndim > 1 or np.isnan(values).any():
        raise ValueError(f"{name} must be a number, one for each row, or None, not {limit!r}.")
    return values if values.ndim else float(values)
