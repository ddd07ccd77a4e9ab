"""Converts between the category labels in a table and the integer codes that the steps use.

A label is a whole number or a string. Each column has its own categories, and a label's code is
its position among them. Codes are stored as floats, so that NaN can mark a missing cell.
"""

import numbers
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from emjax.core import numerics
from emjax.core.data.table import Table, spells_number
from emjax.core.errors import DataError
from emjax.core.numerics.moments import Statistic
from emjax.core.types import HostArray

# An error message lists at most this many categories.
_SHOWN = 12

#: For each column, its categories in the order of their codes.
Categories = tuple[tuple[int | str, ...], ...]


class Seen(Statistic):
    """The labels that occur in some data. Adding two of these gives the labels of both.

    Attributes:
        columns: each column's set of labels.
        names: how error messages refer to the columns.
    """

    columns: tuple[frozenset[int | str], ...]
    names: tuple[str, ...]

    @classmethod
    def of(cls, table: Table) -> "Seen":
        """Collect the labels in a table.

        Fractions are refused, since they are far more often measurements than labels.
        """
        found = [{_label(value) for value in _distinct(cells)} for cells in table.cells.T]
        if any(isinstance(label, float) for labels in found for label in labels):
            fractions = np.frompyfunc(lambda value: isinstance(_label(value), float), 1, 1)
            table.refuse(
                fractions(table.cells).astype(bool),
                "a category: a whole number or text. Convert other labels to text",
            )
        names = tuple(table.describe(j) for j in range(len(found)))
        return cls(tuple(frozenset(labels - {None}) for labels in found), names)

    def __add__(self, other: "Seen") -> "Seen":
        pairs = zip(self.columns, other.columns, strict=True)
        return self.replace(columns=tuple(ours | theirs for ours, theirs in pairs))

    def categories(self, n_categories: int | None) -> Categories:
        """Return each column's categories in ascending order, with integers before strings.

        If ``n_categories`` is given, a column of integers has the categories 0 to
        ``n_categories`` - 1, whether or not all of them occur.
        """
        ordered = []
        for labels, name in zip(self.columns, self.names, strict=True):
            if not labels:
                raise DataError(f"data has no observed value in {name}. Leave the column out.")
            if n_categories is not None and all(isinstance(label, int) for label in labels):
                labels = frozenset(range(n_categories))
            if n_categories is not None and len(labels) > n_categories:
                raise DataError(
                    f"data has {len(labels)} categories in {name}, more than "
                    f"n_categories={n_categories}. Leave n_categories out."
                )
            ordered.append(tuple(sorted(labels, key=lambda x: (isinstance(x, str), x))))
        return tuple(ordered)


def to_codes(table: Table, categories: Categories) -> HostArray:
    """Return each cell's code, ``(n, d)``, or raise a ``DataError`` for an unknown label."""
    if table.shape[1] != len(categories):
        n, d = table.shape
        raise DataError(
            f"data has shape {(n, d)}; expected {(n, len(categories))}, as in training."
        )
    columns = [_codes(cells, known) for cells, known in zip(table.cells.T, categories, strict=True)]
    codes = numerics.namespace(columns).stack(columns, axis=1)
    if not numerics.is_traced(codes) and (unseen := codes < 0).any():
        column = int(np.argmax(unseen) % len(categories))
        known = categories[column]
        if all(isinstance(label, int) for label in known) and table.cells.dtype == object:
            _refuse_stray_word(table.select([column]))
        shown = ", ".join(map(repr, known[:_SHOWN])) + (", ..." if len(known) > _SHOWN else "")
        table.refuse(unseen, f"one of the categories {shown}")
    return codes


def from_codes(codes: HostArray, categories: Categories) -> HostArray:
    """Return the labels of ``codes (n, d)``, none of which may be missing.

    A JAX array cannot hold text, so traced codes are returned unchanged if any label is a string.
    """
    kinds = {type(label) for known in categories for label in known}
    if numerics.is_traced(codes):
        if str in kinds:
            return codes
        pairs = zip(categories, codes.T.astype(int), strict=True)
        return jnp.stack([jnp.asarray(known)[index] for known, index in pairs], axis=1)
    dtype = kinds.pop() if len(kinds) == 1 else object
    pairs = zip(categories, np.asarray(codes).T.astype(int), strict=True)
    return np.stack([np.array(known, dtype)[index] for known, index in pairs], axis=1)


def _refuse_stray_word(column: Table) -> None:
    """If one word made a column of numbers be read as text, raise an error that shows it."""
    if any(map(spells_number, column.cells.flat)):
        column.refuse_words()


def _codes(cells: HostArray, known: tuple[int | str, ...]) -> HostArray:
    """Return one column's codes, with NaN where missing and -1 for a label not in ``known``."""
    if cells.dtype == object:
        place: dict[Any, float] = {None: np.nan} | {label: i for i, label in enumerate(known)}
        code = {value: place.get(_label(value), -1) for value in _distinct(cells)}
        return np.fromiter(map(code.get, cells), float, len(cells))
    xp = numerics.namespace(cells)
    # Numeric cells can match only the integer categories. Those come first and are sorted, so a
    # binary search finds the code. The final infinity keeps the array from being empty.
    whole = xp.asarray([*(label for label in known if isinstance(label, int)), np.inf])
    index = xp.minimum(xp.searchsorted(whole, cells), len(whole) - 1)
    found = (whole[index] == cells) & xp.isfinite(cells)
    return xp.where(xp.isnan(cells), xp.nan, xp.where(found, index, -1))


def _distinct(cells: HostArray) -> Iterable[object]:
    return set(cells) if cells.dtype == object else np.unique(cells).tolist()


def _label(value: object) -> Any:
    """Convert a cell to an int or a string. A missing cell gives None, and a fraction a float."""
    if value is None or value != value:
        return None
    if isinstance(value, numbers.Real | np.bool_):
        return int(value) if float(value).is_integer() else float(value)  # type: ignore[arg-type]
    return str(value)
