"""Summarising, validating and encoding a table of people's answers to items."""

import numpy as np

from emjax.core import numerics
from emjax.core.data.names import Names
from emjax.core.data.screening import Screening
from emjax.core.data.table import Table
from emjax.core.errors import DataError
from emjax.core.numerics.moments import Statistic
from emjax.core.types import Array, HostArray

# A column with more different scores than this is a measurement or an identifier, not an item.
_MAX_SCORES = 30
# A table is taken to be transposed if it has at least this many columns, and also this many times
# as many columns as rows. Real tests have more people than items.
_TRANSPOSED_COLUMNS = 100
_TRANSPOSED_RATIO = 20


class Answers(Statistic):
    """A summary of a table of answers. The summaries of batches of rows add up.

    Attributes:
        n_rows: the number of rows.
        names: the names of the columns, if the table is a data frame.
        items: how messages refer to each column.
        scores: the scores that occur in each column; None if the data is traced.
        screening: the search for suspect values, such as a missing-value code.
    """

    n_rows: int
    names: Names | None
    items: tuple[str, ...]
    scores: tuple[frozenset[float], ...] | None
    screening: Screening

    @classmethod
    def of(cls, table: Table, weights: Array, *, binary: bool) -> "Answers":
        """Summarise the rows of ``table`` that have a positive weight."""
        values, scores = table.numeric(), None
        if not numerics.is_traced(values):
            if not numerics.is_traced(weights) and not weights.all():
                values = values[weights > 0]
            if binary:
                # The lowest and highest answers are all the scores, and need no sorting to find.
                values = np.stack([np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)])
            answered = (column[~np.isnan(column)] for column in np.asarray(values).T)
            scores = tuple(frozenset(np.unique(column).tolist()) for column in answered)
        n, d = table.shape
        items = tuple(table.describe(j) for j in range(d))
        return cls(n, table.names, items, scores, Screening.of(table, weights))

    def __add__(self, other: "Answers") -> "Answers":
        pairs = zip(self.scores or (), other.scores or (), strict=True)
        scores = tuple(ours | theirs for ours, theirs in pairs) or None
        screening = self.screening + other.screening
        return self.replace(n_rows=self.n_rows + other.n_rows, scores=scores, screening=screening)

    def check(self) -> None:
        """Refuse a table from which the items cannot be learnt."""
        n, d = self.n_rows, len(self.items)
        if d < 2 or (d >= _TRANSPOSED_COLUMNS and d >= _TRANSPOSED_RATIO * n):
            raise DataError(
                f"data has shape {(n, d)}; expected a row for each person and a column for each of "
                f"two or more items. If {(d, n)} was meant, transpose it."
            )
        for item, scores in zip(self.items, self.scores or (), strict=False):
            if not scores:
                raise DataError(f"data has no answer in {item}. Leave the column out.")
            if len(scores) > _MAX_SCORES:
                raise DataError(
                    f"data has {len(scores)} different scores in {item}, over the limit of "
                    f"{_MAX_SCORES}. Group them, or leave the column out if it is not an item."
                )

    def unanimous(self) -> tuple[str, ...]:
        """Return the items to which everyone gave the same answer."""
        pairs = zip(self.items, self.scores or (), strict=False)
        return tuple(item for item, scores in pairs if len(scores) == 1)

    def lacking(self, sizes: tuple[int, ...]) -> tuple[str, ...]:
        """Return the items that have several scores here, but fewer than their ``sizes``."""
        found = zip(self.items, self.scores or (), sizes, strict=False)
        return tuple(item for item, scores, size in found if 1 < len(scores) < size)

    def levels(self) -> np.ndarray:
        """Return each item's scores in ascending order, ``(d, c)``, padded with NaN."""
        if self.scores is None:
            raise DataError(
                "The scores of a graded model cannot be read from traced data. Call "
                "model.bind(data) outside jit, vmap or grad, and solve the model that it returns."
            )
        width = max(2, *map(len, self.scores))
        return np.array([sorted(s) + [np.nan] * (width - len(s)) for s in self.scores])


def encode_binary(table: Table) -> HostArray:
    """Check that every answer is 0, 1 or NaN, and return the answers as floats ``(n, d)``."""
    values = table.numeric()
    answered = ~numerics.namespace(values).isnan(values)
    invalid = answered & (values != 0) & (values != 1)
    table.refuse(invalid, '0, 1, or NaN if unanswered. For ordered scores use em.IRT("graded")')
    return values


def encode_scores(table: Table, levels: HostArray) -> HostArray:
    """Return each score's rank among its item's ``levels (d, c)``, or NaN if it is missing."""
    values = table.numeric()
    if values.shape[1] != len(levels):
        raise DataError(
            f"data has shape {table.shape}; expected (n, {len(levels)}), as when it was fitted."
        )
    xp = np if not numerics.is_traced((values, levels)) else numerics.namespace(values, levels)
    values = xp.asarray(values, numerics.float_dtype())
    ranks = xp.full(values.shape, np.nan)
    for rank, level in enumerate(xp.asarray(levels, numerics.float_dtype()).T):
        ranks = xp.where(values == level, rank, ranks)
    table.refuse(xp.isnan(ranks) & ~xp.isnan(values), "a score that this item got in training")
    return ranks
