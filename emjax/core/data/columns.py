"""Summarises the numeric columns of a table: their means, variances and rounding."""

import functools
import math
from typing import Any

import jax
import numpy as np

from emjax.core import numerics
from emjax.core.data.table import Table
from emjax.core.errors import USE_FLOAT64, DataError, PrecisionWarning, warn
from emjax.core.numerics import moments
from emjax.core.numerics.moments import Moments, Statistic
from emjax.core.runtime.host import host_memory
from emjax.core.types import Array, HostArray

# A large table is summarised in blocks of this many cells, whose float64 copies fit in the cache.
_CELLS_AT_ONCE = 2**17
# Finding a column's step means sorting it, so only about this many evenly spaced rows are used.
_ROWS_FOR_STEP = 4096
# A column's spread must lie between the precision's extremes to this power. At 0.5 the variance
# would only just fit; the margin leaves room for sums and products of variances.
_SPREAD_EXPONENT = 0.4
# Summing and factorising a scatter matrix holds about eight float64 copies of it at once.
_BYTES_PER_ENTRY = 8 * 8


class Columns(Statistic):
    """A summary of numeric columns, in float64 unless the data is traced.

    Attributes:
        marginal: each column's observed cells, with ``count (d,)`` and ``mean (d, 1)``.
        joint: the complete rows, with a full scatter matrix; None unless asked for.
        step: ``(d,)``, the smallest difference between two unequal values, which shows how
            coarsely the column was rounded. It is infinite for a constant column.
        n_rows: how many rows have a positive weight.
        names: how messages refer to the columns.
    """

    marginal: Moments
    joint: Moments | None
    step: Array
    n_rows: Array
    names: tuple[str, ...]

    @classmethod
    def of(cls, table: Table, weights: Array, *, joint: bool = False) -> "Columns":
        """Summarise a table with row ``weights (n,)``. ``joint`` asks for the covariances too."""
        if joint:
            check_width(table)
        values = table.numeric()
        n, d = values.shape
        if numerics.is_traced((values, weights)):
            values, weights = map(jax.numpy.asarray, (values, weights))
            parts = [(values.T, weights)]
        else:
            size = max(_CELLS_AT_ONCE // d, 1)
            parts = (  # type: ignore[assignment]
                (
                    values[i : i + size].T.astype(float, order="C"),
                    weights[i : i + size].astype(float),
                )
                for i in range(0, n, size)
            )
        summaries = ((_marginal(*part), _joint(*part) if joint else None) for part in parts)
        marginal, complete_rows = functools.reduce(moments.add, summaries)
        stride = -(-n // _ROWS_FOR_STEP)
        return cls(
            marginal=marginal,
            joint=complete_rows,
            step=_smallest_difference(values[::stride], weights[::stride]),
            n_rows=numerics.namespace(weights).asarray((weights > 0).sum()),
            names=tuple(table.describe(j) for j in range(d)),
        )

    @property
    def mean(self) -> Array:
        """Each column's mean, ``(d,)``."""
        return self.marginal.mean[:, 0]

    @property
    def variance(self) -> Array:
        """Each column's variance ``(d,)``, with the total weight as the divisor."""
        return numerics.divide(self.marginal.scatter[:, 0], self.marginal.count)

    def __add__(self, other: "Columns") -> "Columns":
        return self.replace(
            marginal=self.marginal + other.marginal,
            joint=self.joint and other.joint and self.joint + other.joint,
            step=np.minimum(self.step, other.step),
            n_rows=np.asarray(self.n_rows + other.n_rows),
        )

    def check(self) -> None:
        """Refuse empty or extremely scaled columns, and warn if one loses digits to its offset."""
        if numerics.is_traced(self):
            return
        for name in self._first_name(self.marginal.count == 0):
            raise DataError(f"data has no observed value in {name}. Leave the column out.")
        info = np.finfo(numerics.float_dtype())
        spread = np.sqrt(self.variance)
        or_float64 = f", or {USE_FLOAT64}" if info.bits == 32 else ""
        smallest, largest = (float(limit) ** _SPREAD_EXPONENT for limit in (info.tiny, info.max))
        variance_fits = (spread > smallest) & (spread < largest)
        for name in self._first_name((spread > 0) & ~variance_fits):
            raise DataError(
                f"The spread of {name} is too extreme for {info.dtype} to hold its variance. "
                f"Rescale the column{or_float64}."
            )
        for name in self._first_name((spread > 0) & (info.eps * np.abs(self.mean) > spread / 100)):
            warn(
                f"The values in {name} are so far from zero, for their spread, that {info.dtype} "
                f"keeps under two digits of their differences. Subtract an offset{or_float64}.",
                PrecisionWarning,
            )

    def _first_name(self, marked: HostArray) -> list[str]:
        """Return a list of the first marked column's name, or an empty list if none is marked."""
        return [self.names[j] for j in np.flatnonzero(marked)[:1]]


def check_width(table: Table) -> None:
    """Refuse a table with too many columns for their covariance matrix to fit in memory."""
    n, d = table.shape
    memory = host_memory()
    if d > (limit := math.isqrt(memory // _BYTES_PER_ENTRY)):
        raise DataError(
            f"{table.argument} has shape {(n, d)}. A full covariance matrix of {d:,} columns takes "
            f"about {_BYTES_PER_ENTRY * d**2 / 2**30:,.0f} GiB to estimate, and the limit in this "
            f"machine's {memory / 2**30:.3g} GiB of memory is {limit:,} columns. Use fewer "
            'columns, or a model without that matrix, such as em.Gaussian("diag") or '
            f"em.FactorAnalysis. Rows are observations; if {(d, n)} was meant, transpose it."
        )


def _marginal(columns: Array, weights: Array) -> Moments:
    """Compute the moments of each of ``columns (d, n)`` over its own observed cells."""
    xp = numerics.namespace(columns)
    if xp is np and weights.all() and not np.isnan(columns.min()):
        return _marginal_of_complete(columns, weights)
    weights = xp.where(xp.isnan(columns), 0, weights)
    # Subtract one of the column's own values first, so that a constant column gets exactly zero.
    origin = xp.where(weights > 0, columns, -xp.inf).max(axis=1, keepdims=True)
    origin = xp.where(xp.isfinite(origin), origin, 0)
    offsets = xp.where(weights > 0, columns - origin, 0)
    count = weights.sum(axis=1)
    shift = numerics.divide((weights * offsets).sum(axis=1), count)[:, None]
    return Moments(count, origin + shift, (weights * (offsets - shift) ** 2).sum(1, keepdims=True))


def _marginal_of_complete(columns: Any, weights: Any) -> Moments:
    """Do as `_marginal` does, in fewer passes, for NumPy data with no NaN and no zero weight."""
    count = np.full(len(columns), weights.sum())
    offsets = columns - columns[:, :1]
    shift = (np.einsum("jn,n->j", offsets, weights) / count)[:, None]
    offsets -= shift
    scatter = np.einsum("jn,jn,n->j", offsets, offsets, weights)
    return Moments(count, columns[:, :1] + shift, scatter[:, None])


def _joint(columns: Array, weights: Array) -> Moments:
    """Compute the joint moments of ``columns (d, n)`` over the rows that have no missing cell."""
    xp = numerics.namespace(columns)
    weights = xp.where(xp.isnan(columns).any(axis=0), 0, weights)
    origin = xp.nan_to_num(columns[:, weights.argmax(), None])
    offsets = xp.where(weights > 0, columns - origin, 0)
    count = xp.asarray(weights.sum())
    shift = numerics.divide((weights * offsets).sum(axis=1, keepdims=True), count)
    offsets = offsets - shift
    product = np.matmul if xp is np else numerics.matmul
    return Moments(count, (origin + shift)[:, 0], product(weights * offsets, offsets.T))


def _smallest_difference(values: Array, weights: Array) -> Array:
    xp = numerics.namespace(values, weights)
    differences = xp.diff(xp.sort(xp.where(weights > 0, values.T, xp.nan), axis=1), axis=1)
    return xp.where(differences > 0, differences, xp.inf).min(axis=1, initial=xp.inf)
