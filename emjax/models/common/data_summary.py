"""The size and variety of a table, which decide whether components can be fitted to it."""

from collections.abc import Sequence

import numpy as np

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.data.names import Names
from emjax.core.data.screening import Screening
from emjax.core.data.table import Table
from emjax.core.numerics.moments import Statistic


class DataSummary(Statistic):
    """What a model checks about a table before fitting it. The summaries of batches add up.

    Attributes:
        n_rows: the number of rows.
        n_columns: the number of columns.
        names: the columns' names, or None for an array.
        distinct: a few distinct rows, as text; None if the data is traced.
        screening: the evidence of likely mistakes in the values, such as missing-value codes.
        covariates: the same for the covariates, or None.
    """

    n_rows: int
    n_columns: int
    names: Names | None
    distinct: frozenset[str] | None
    screening: Screening
    covariates: Screening | None

    @classmethod
    def of(
        cls,
        table: Table,
        rows: Rows,
        enough: int,
        covariates: Table | None = None,
        used: Sequence[int] | None = None,
    ) -> "DataSummary":
        """Summarise a table.

        Args:
            table: the values.
            rows: their weights and covariates.
            enough: the search for distinct rows stops when it has found this many.
            covariates: the covariates with their names, or None.
            used: the positions of the columns to screen, if the model ignores the others.
        """
        screenings = (
            Screening.of(table if used is None else table.select(used), rows.weights),
            covariates and Screening.of(covariates, rows.weights),
        )
        if numerics.is_traced((table.cells, rows)):
            return cls(*table.shape, table.names, None, *screenings)
        distinct: set[str] = set()
        for i in np.flatnonzero(rows.weights):
            predictors = None if rows.covariates is None else rows.covariates[i].tolist()
            distinct.add(repr((table.cells[i].tolist(), predictors)))
            if len(distinct) >= enough:
                break
        return cls(*table.shape, table.names, frozenset(distinct), *screenings)

    def __add__(self, other: "DataSummary") -> "DataSummary":
        distinct = self.distinct and other.distinct and self.distinct | other.distinct
        return self.replace(
            n_rows=self.n_rows + other.n_rows,
            distinct=distinct,
            screening=self.screening + other.screening,
            covariates=self.covariates and other.covariates and self.covariates + other.covariates,
        )
