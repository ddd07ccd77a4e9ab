"""The size and variety of a table, which decide whether components can be fitted to it."""

from collections.abc import Sequence

import numpy as np

from emjax.core import numerics
from emjax.core.data.columns import Columns
from emjax.core.data.containers import Rows
from emjax.core.data.names import Names
from emjax.core.data.screening import Screening
from emjax.core.data.table import Table
from emjax.core.errors import DataError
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
        latent_covariates: the same for the latent covariates, or None.
        latent_columns: the latent covariates' means and covariance, or None.
        groups: for each batch, the labels of its groups. It is empty if there are no groups.
    """

    n_rows: int
    n_columns: int
    names: Names | None
    distinct: frozenset[str] | None
    screening: Screening
    covariates: Screening | None
    latent_covariates: Screening | None
    latent_columns: Columns | None
    groups: tuple[frozenset[object], ...] = ()

    @classmethod
    def of(
        cls,
        table: Table,
        rows: Rows,
        enough: int,
        covariates: Table | None = None,
        used: Sequence[int] | None = None,
        latent_covariates: Table | None = None,
    ) -> "DataSummary":
        """Summarise a table.

        Args:
            table: the values.
            rows: their weights and covariates.
            enough: the search for distinct rows stops when it has found this many.
            covariates: the covariates with their names, or None.
            used: the positions of the columns to screen, if the model ignores the others.
            latent_covariates: the latent covariates with their names, or None.
        """
        summaries = (
            Screening.of(table if used is None else table.select(used), rows.weights),
            covariates and Screening.of(covariates, rows.weights),
            latent_covariates and Screening.of(latent_covariates, rows.weights),
            latent_covariates and Columns.of(latent_covariates, rows.weights, joint=True),
        )
        if numerics.is_traced((table.cells, rows)):
            return cls(*table.shape, table.names, None, *summaries)
        distinct: set[str] = set()
        arrays = [
            a for a in (table.cells, rows.covariates, rows.latent_covariates) if a is not None
        ]
        for i in np.flatnonzero(rows.weights):
            distinct.add(repr([array[i].tolist() for array in arrays]))
            if len(distinct) >= enough:
                break
        return cls(*table.shape, table.names, frozenset(distinct), *summaries)

    def __add__(self, other: "DataSummary") -> "DataSummary":
        distinct = self.distinct and other.distinct and self.distinct | other.distinct
        optional = {}
        for name in ("covariates", "latent_covariates", "latent_columns"):
            ours, theirs = getattr(self, name), getattr(other, name)
            optional[name] = ours and theirs and ours + theirs
        return self.replace(
            n_rows=self.n_rows + other.n_rows,
            distinct=distinct,
            screening=self.screening + other.screening,
            groups=self.groups + other.groups,
            **optional,
        )

    def count_groups(self) -> int:
        """Count the groups, and refuse one that has rows in more than one batch."""
        seen: set[object] = set()
        for labels in self.groups:
            for label in seen & labels:
                raise DataError(
                    f"The group {label!r} has rows in two batches or processes. Keep each group's "
                    "rows together, and give different groups different labels."
                )
            seen |= labels
        return len(seen)
