"""Converts users' arrays, data frames and nested lists to tables, and words errors about cells."""

import math
import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from emjax.core import numerics
from emjax.core.data.caching import cached_read
from emjax.core.data.host_copies import host_copy
from emjax.core.data.names import Match, is_frame
from emjax.core.errors import USE_FLOAT64, DataError
from emjax.core.types import DataLike, HostArray


class Table:
    """Rows and columns as the user gave them, before anything is assumed of their type.

    A table, and every array that it returns, may be shared with the user or with other hooks, so
    none of them may be changed.

    Attributes:
        cells: ``(n, d)``. If every column is numeric these are floats, with NaN where a value is
            missing. Otherwise they are objects, with None where a value is missing.
        names: the columns' names, or None.
        argument: what a message calls the table, such as "data" or "covariates".
    """

    def __init__(self, cells: Any, names: Sequence[Hashable] | None, argument: str) -> None:
        self.cells = cells
        self.names = None if names is None else tuple(names)
        self.argument = argument
        # Several hooks read the same table, so `numeric` and `select` keep their results.
        self._numeric: dict[np.dtype, HostArray] = {}
        self._selections: dict[tuple[int, ...], Table] = {}

    @classmethod
    def read(cls, values: DataLike, argument: str = "data") -> "Table":
        """Read anything that has one row for each observation.

        Args:
            values: an array, a data frame or a nested list. A shape of ``(n,)`` means ``(n, 1)``.
            argument: what a message calls the table.

        Returns:
            The table.
        """
        return values if isinstance(values, Table) else _read_table(values, argument)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self.cells.shape

    def describe(self, column: int) -> str:
        """Name a column for a message.

        Args:
            column: the column's position.

        Returns:
            Text such as "column 'age'", or "column 2" if the table has no names.
        """
        return f"column {column if self.names is None else repr(self.names[column])}"

    def select(self, columns: Sequence[int]) -> "Table":
        """Select some columns.

        Args:
            columns: their positions.

        Returns:
            A table of those columns, in which messages keep their original names or positions.
        """
        key = tuple(columns)
        if key not in self._selections:
            names = [j if self.names is None else self.names[j] for j in columns]
            self._selections[key] = Table(self.cells[:, list(columns)], names, self.argument)
        return self._selections[key]

    def aligned(
        self, trained: Sequence[Hashable] | None, used: Sequence[int] | None = None
    ) -> "Table":
        """Put the columns in the order of the training data, matching them by name.

        Absent columns raise a ``DataError``, and renamed or extra ones cause a warning. A table
        without names is taken to be in order already, and gets the names if it is as wide.

        Args:
            trained: the names of the training data's columns, or None if it had none.
            used: the positions in ``trained`` of the columns that the model reads, if it ignores
                the others. The others may then be absent.

        Returns:
            The reordered table.
        """
        if not trained or self.names == tuple(trained):
            return self
        if self.names is None:
            fits = self.shape[1] == len(trained)
            return Table(self.cells, trained, self.argument) if fits else self
        match = Match.of(self.names, tuple(trained), used)
        match.report(f"{self.argument} of shape {self.shape}" if match.absent else self.argument)
        return self.select(match.positions)

    def numeric(self) -> Any:
        """Return the cells as floats ``(n, d)``, with NaN where a value is missing.

        Raises:
            DataError: if a cell is not a number, is infinite, or is too large for the precision.
        """
        if numerics.is_traced(self.cells):
            return self.cells
        precision = numerics.float_dtype()  # Which values are too large depends on it.
        if precision not in self._numeric:
            self._numeric[precision] = self._validate()
        return self._numeric[precision]

    def _validate(self) -> HostArray:
        """Convert the cells to floats, and refuse any that is not a finite number or missing."""
        cells = self.cells
        if cells.dtype == object:
            is_number = np.frompyfunc(_is_number_or_missing, 1, 1)(cells).astype(bool)
            if not is_number.all():
                self.refuse_words()
                self.refuse(~is_number, "a number. Convert the column to numbers, or leave it out")
            cells = cells.astype(np.float64)
        largest = np.finfo(numerics.float_dtype()).max
        if not -largest <= cells.min() <= cells.max() <= largest:
            self.refuse(np.isinf(cells), "a finite number. Use NaN for a missing value")
            self.refuse(np.abs(cells) > largest, f"a number that float32 holds; {USE_FLOAT64}")
        return cells

    def refuse_words(self) -> None:
        """Raise a ``DataError`` about the first cell that holds text which is not a number.

        One such cell makes a CSV reader keep its whole column as text. The other cells of that
        column are then text too, such as "3.5", but showing one of those would not help the user.
        """

        def is_word(cell: object) -> bool:
            return not (spells_number(cell) or _is_number_or_missing(cell))

        self.refuse(
            np.frompyfunc(is_word, 1, 1)(self.cells).astype(bool),
            "a number. Make the cell NaN if it is missing, drop the row if it is a header or a "
            "total, or leave the column out",
        )

    def refuse(self, wrong: HostArray, expected: str) -> None:
        """Raise a ``DataError`` that shows the first wrong cell, if there is one.

        Args:
            wrong: ``(n, d)``, true at each wrong cell. Nothing is checked if it is traced.
            expected: words that complete "expected ...", such as "a positive number".
        """
        if numerics.is_traced(wrong) or not np.any(wrong):
            return
        row, column = np.unravel_index(np.argmax(wrong), wrong.shape)
        value = self.cells[row, column]
        shown = value.item() if isinstance(value, np.number | np.str_) else value
        raise DataError(
            f"{self.argument} has {shown!r} in row {row}, {self.describe(int(column))}; "
            f"expected {expected}."
        )


@cached_read
def _read_table(values: DataLike, argument: str) -> Table:
    cells = read_array(values, argument)
    if cells.ndim not in (1, 2):
        found = f"has shape {cells.shape}" if cells.ndim else f"is a {type(values).__name__}"
        raise DataError(
            f"{argument} {found}; expected (n,) or (n, d), with one row an observation."
        )
    if 0 in cells.shape:
        empty = "columns" if len(cells) else "rows"
        raise DataError(f"{argument} has no {empty}: its shape is {cells.shape}.")
    names = list(values.columns) if is_frame(values) else None
    return Table(cells if cells.ndim == 2 else cells[:, None], names, argument)


def spells_number(cell: object) -> bool:
    """Whether ``cell`` is text that reads as a finite number."""
    try:
        return isinstance(cell, str) and math.isfinite(float(cell))
    except ValueError:
        return False


@cached_read
def read_array(values: DataLike, argument: str) -> Any:
    """Convert ``values`` to an array of any shape, with cells as in `Table`.

    The result may share memory with ``values``, so it must never be written to.
    """
    if numerics.is_traced(values):
        return jax.numpy.asarray(values, dtype=numerics.float_dtype())
    if isinstance(values, jax.Array):
        values = host_copy(values)
    if is_frame(values) and _has_one_numeric_dtype(values):
        # Going column by column would take many seconds for a very wide frame.
        values = np.ascontiguousarray(values.to_numpy())
    if is_frame(values):
        columns = values.get_columns() if hasattr(values, "get_columns") else None
        columns = columns or [values.iloc[:, j] for j in range(values.shape[1])]
        if not columns:
            return np.empty(values.shape)
        return np.stack([read_array(column, argument) for column in columns], axis=1)
    if hasattr(values, "toarray"):
        values = values.toarray()
    if isinstance(values, np.ma.MaskedArray):
        return _mark_missing(read_array(values.data, argument), np.ma.getmaskarray(values))
    array = _as_numpy(values, argument)
    if array.dtype.kind in "biuf" or jax.numpy.issubdtype(array.dtype, np.floating):
        return array if array.dtype == np.float32 else array.astype(np.float64, copy=False)
    if array.dtype.kind in "mM":
        array = array.astype(str)
    cells = array.astype(object)
    cells = _mark_missing(cells, np.asarray(np.frompyfunc(_is_missing, 1, 1)(cells), dtype=bool))
    return cells.astype(np.float64) if all(map(_is_number_or_missing, cells.flat)) else cells


def _has_one_numeric_dtype(frame: DataLike) -> bool:
    dtypes = set(frame.dtypes)
    return len(dtypes) == 1 and isinstance(dtype := dtypes.pop(), np.dtype) and dtype.kind in "biuf"


def _as_numpy(values: DataLike, argument: str) -> np.ndarray:
    """Call ``np.asarray``, but explain ragged rows, and unpack records into columns."""
    try:
        array = np.asarray(values)
    except DataError:
        raise
    except ValueError:
        lengths = [len(row) if hasattr(row, "__len__") else 1 for row in values]
        row = next((i for i, length in enumerate(lengths) if length != lengths[0]), 0)
        raise DataError(
            f"{argument} is ragged: row 0 has {lengths[0]} values and row {row} has "
            f"{lengths[row]}. Give every row the same shape, with NaN for a missing value."
        ) from None
    if array.dtype.names:
        return np.stack([read_array(array[name], argument) for name in array.dtype.names], axis=-1)
    # NumPy turns the numbers of a list into text if any of its items is text.
    if array.dtype.kind in "US" and isinstance(values, list | tuple):
        return np.asarray(values, dtype=object)
    return array


def _mark_missing(cells: np.ndarray, missing: np.ndarray) -> np.ndarray:
    blank: Any = None if cells.dtype == object else np.nan
    return np.where(missing, blank, cells)


def _is_missing(value: object) -> bool:
    if isinstance(value, float | np.floating):
        return bool(np.isnan(value))
    return value is None or type(value).__name__ in ("NAType", "NaTType", "MaskedConstant")


def _is_number_or_missing(value: object) -> bool:
    is_real = isinstance(value, numbers.Number | np.bool_) and not isinstance(value, complex)
    return value is None or is_real
