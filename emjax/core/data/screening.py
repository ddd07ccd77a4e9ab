"""Finds what a file leaves in data by accident: row numbers, missing-value codes, stray text."""

import re
from collections import Counter
from collections.abc import Hashable, Iterator

import numpy as np

from emjax.core import numerics
from emjax.core.data.table import Table, spells_number
from emjax.core.errors import DataWarning, warn
from emjax.core.numerics.moments import Statistic
from emjax.core.types import HostArray

# Only conventional codes count. Any other value that is repeated and far from the rest, such as
# the zero of zero-inflated data or a censoring limit, is usually a real measurement.
_NINES = [10**digits - 1 for digits in range(2, 11)]
_EITHER_SIGN = [*_NINES, 997, 998, 9997, 9998, 99998, 888, 8888, 7777, 999.9, 9999.9, 99999.9]
_NEGATIVE = [9, 88, 98, 777, 99.9, 99.99, 999.99, 9999.99, 999.25, 32767, 32768]
_EXACT_CODES = np.array(_EITHER_SIGN + [-code for code in _EITHER_SIGN + _NEGATIVE])
# A fractional code may have passed through float32.
_CODES = np.union1d(_EXACT_CODES, _EXACT_CODES[_EXACT_CODES % 1 != 0].astype(np.float32))

# What pandas, polars, Arrow, Spark and R's readr call row labels that were saved without a name.
_UNNAMED = re.compile(r"|Unnamed: 0(\.\d+)*|__UNNAMED__0|__index_level_0__|_c0|\.\.\.1")
# What pandas, polars and R call row labels that they turn into a column.
_ROW_LABELS = re.compile(r"index|level_0|row_nr|row[._]?names?|rowid")
# Base R's and data.table's names for an unnamed first column, which real variables have too.
_AMBIGUOUS = re.compile(r"X(\.1)?|V1")

# Text that files use for a missing value, or that labels a row of totals.
_STRAY_TEXT = {"", "?", "-", ".", "na", "n/a", "#n/a", "nan", "null", "total", "sum"}

# A warning describes no more findings than this.
_MOST_FINDINGS = 6
# NumPy reduces a narrow array slowly, so this many rows are laid side by side first.
_ROWS_SIDE_BY_SIDE = 256


class Screening(Statistic):
    """The evidence in one table that some of it is not measurements. It adds over batches.

    Attributes:
        argument: what to call the table in a message.
        names: the columns' names, or None.
        low: ``(d,)``, each column's least value, leaving out missing-value codes at either end.
        high: ``(d,)``, the greatest.
        codes: how often each code occurs, by column and code.
        findings: sentences about row numbers and stray text.
    """

    argument: str
    names: tuple[Hashable, ...] | None
    low: np.ndarray
    high: np.ndarray
    codes: dict[tuple[int, float], float]
    findings: tuple[str, ...]

    @classmethod
    def of(cls, table: Table, weights: HostArray) -> "Screening":
        """Screen the rows of ``table`` whose ``weights (n,)`` are positive."""
        if numerics.is_traced((table.cells, weights)):
            return cls(table.argument, table.names, np.empty(0), np.empty(0), {}, ())
        values = _numbers(np.asarray(table.cells))
        weights = np.asarray(weights)
        findings = (*_row_numbers(table, values), *_stray_text(table, weights))
        if not weights.all():
            values, weights = values[weights > 0], weights[weights > 0]
        low, high = _extreme(np.fmin, values), _extreme(np.fmax, values)
        codes: dict[tuple[int, float], float] = {}
        for j in np.flatnonzero(np.isin(low, _CODES) | np.isin(high, _CODES)).tolist():
            column = values[:, j].astype(float)
            is_code = np.isin(column, _CODES)
            rest = column[~is_code]
            low[j], high[j] = (f.reduce(rest, initial=np.nan) for f in (np.fmin, np.fmax))
            found, counts = column[is_code], np.maximum(weights[is_code], 1)
            codes |= {(j, float(c)): float(counts[found == c].sum()) for c in np.unique(found)}
        return cls(table.argument, table.names, low, high, codes, findings)

    def __add__(self, other: "Screening") -> "Screening":
        if self.low.shape != other.low.shape:
            return self  # Whether batches may differ in width is for the model to say.
        return self.replace(
            low=np.fmin(self.low, other.low),
            high=np.fmax(self.high, other.high),
            codes=dict(Counter(self.codes) + Counter(other.codes)),
            findings=self.findings or other.findings,
        )

    def sentences(self) -> Iterator[str]:
        """Yield a sentence for the user about each finding."""
        yield from self.findings
        for (j, code), count in self.codes.items():
            low, high = self.low[j], self.high[j]
            # A negative code stands out among values that are never negative, however wide.
            is_far = max(low - code, code - high) > (high - low) / 2 or code < 0 <= low
            if count >= 2 and low < high and is_far:
                column = Table(None, self.names, self.argument).describe(j)
                shown = f"{code:.0f}" if code % 1 == 0 else f"{code:.7g}"
                yield (
                    f"{self.argument} has {shown} in {count:.0f} rows of {column}, whose other "
                    f"values run from {low:g} to {high:g}. If it is a code for a missing value, "
                    "replace it with NaN."
                )


def warn_of_findings(*screenings: Screening | None) -> None:
    """Give one ``DataWarning`` for all that the ``screenings`` found, if anything."""
    sentences = [text for found in screenings if found is not None for text in found.sentences()]
    if more := sentences[_MOST_FINDINGS:]:
        sentences[_MOST_FINDINGS:] = [f"There are {len(more)} more findings like these."]
    if sentences:
        warn(" ".join(sentences), DataWarning)


def _numbers(cells: np.ndarray) -> np.ndarray:
    """Convert the cells to floats. A column that holds anything but numbers becomes all NaN."""
    if cells.dtype != object:
        return cells
    values = np.full(cells.shape, np.nan, order="F")
    for j, column in enumerate(cells.T):
        try:
            values[:, j] = column.astype(float)
        except (TypeError, ValueError):
            continue
    return values


def _extreme(function: np.ufunc, values: np.ndarray) -> np.ndarray:
    """Reduce each column with ``np.fmin`` or ``np.fmax``, and return float64."""
    n, d = values.shape
    if values.flags.c_contiguous and (whole := n - n % _ROWS_SIDE_BY_SIDE):
        folded = function.reduce(values[:whole].reshape(-1, _ROWS_SIDE_BY_SIDE * d), axis=0)
        values = np.concatenate([folded.reshape(-1, d), values[whole:]])
    return function.reduce(values, axis=0, initial=np.nan).astype(float)


def _row_numbers(table: Table, values: np.ndarray) -> Iterator[str]:
    """Yield a sentence for each column whose name and values both suggest a saved index."""
    n, d = values.shape
    for j, name in enumerate(table.names or ()):
        if not isinstance(name, str):
            continue
        column = values[:, j]
        if _UNNAMED.fullmatch(name):
            is_index = (column == column.round()).all()
        elif _ROW_LABELS.fullmatch(name):
            is_index = (column == column.round()).all() and len(np.unique(column)) == n
        elif _AMBIGUOUS.fullmatch(name):
            is_index = j == 0 and d > 1 and (column == np.arange(1, n + 1)).all()
        else:
            continue
        if is_index:
            yield (
                f"In {table.argument}, {table.describe(j)} looks like row numbers that were saved "
                f"with the file ({column[0]:.0f} to {column[-1]:.0f}), and is being fitted as a "
                "variable. Drop the column."
            )


def _stray_text(table: Table, weights: np.ndarray) -> Iterator[str]:
    """Yield a sentence for each column where a repeated header or a marker became a category.

    A marker such as "?" that occurs more than once, or among words, may be an answer of its own.
    """
    if table.cells.dtype != object:
        return
    for j, column in enumerate(table.cells.T):
        texts = {cell for cell in set(column) if isinstance(cell, str)}
        words = [text for text in texts if not spells_number(text)]
        if len(words) != 1 or len(texts) < 3:
            continue
        rows = np.flatnonzero((column == words[0]) & (weights > 0))
        is_header = table.names is not None and words[0] == table.names[j]
        is_marker = words[0].strip().lower() in _STRAY_TEXT
        if (is_header and len(rows)) or (is_marker and len(rows) == 1):
            yield (
                f"{table.argument} has {words[0]!r} in row {rows[0]}, {table.describe(j)}, among "
                "numbers, and it is being fitted as a category. Drop the row, or make the cell NaN."
            )
