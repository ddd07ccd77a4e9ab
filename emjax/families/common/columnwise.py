"""The base class of families whose columns are independent given the component.

A `Support` is the set of values that such a family can produce. It checks the data on entry, and
masks the missing cells in the steps.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.data.columns import Columns
from emjax.core.data.containers import Data, Rows
from emjax.core.data.table import Table
from emjax.core.family import Family
from emjax.core.types import Array, HostArray, Key, Params, Scalar, Stats


class Support(NamedTuple):
    """The set of values that a cell can take. It must contain 1, which fills the masked cells.

    Attributes:
        contains: takes a NumPy or a JAX array, and says which values are in the set. NaN is not.
        expected: how an error message describes a valid value.
    """

    contains: Callable[[Any], Any]
    expected: str

    def read(self, table: Table) -> HostArray:
        """Return the table as floats with NaN where missing, or raise a ``DataError``."""
        values = table.numeric()
        observed = values == values  # False for NaN, in both NumPy and JAX.
        table.refuse(~self.contains(values) & observed, self.expected)
        return values

    def split(self, x: Array) -> tuple[Array, Array, Array]:
        """Mask the cells that are missing or outside the set.

        Returns:
            The values with 1 in the masked cells, whether each cell is in the set, and the log
            density to use for the masked cells. That is zero for a missing cell, and -inf for a
            value outside the set. Such a value gets past `read` only if the data is traced.
        """
        inside = self.contains(x)
        return jnp.where(inside, x, 1), inside, jnp.where(jnp.isnan(x), 0, -jnp.inf)

    def total(self, log_density: Callable[[Array], Array], x: Array) -> Array:
        """Sum ``log_density`` over the observed cells of each row of ``x (..., d)``."""
        values, inside, otherwise = self.split(x)
        return jnp.where(inside, log_density(values), otherwise).sum(axis=-1)

    def shares(self, rows: Rows, responsibilities: Array) -> tuple[Array, Array]:
        """Return the masked values ``(d, n)``, and a responsibility for each cell, ``(k, d, n)``.

        A masked cell's responsibility is zero.
        """
        values, inside, _ = self.split(rows.values.T)
        return values, responsibilities[:, None] * inside


COUNTS = Support(lambda x: (x >= 0) & (x == x.round()), "a count: a whole number of zero or more")
BINARY = Support(lambda x: (x == 0) | (x == 1), "0 or 1. For other values use em.Categorical")
NOT_NEGATIVE = Support(lambda x: x >= 0, "a number of zero or more")
POSITIVE = Support(lambda x: x > 0, "a number above zero")
REAL = Support(lambda x: x == x, "a number")


class Columnwise(Family):
    """A family with independent columns, so that a missing cell drops out of its row's density.

    A subclass describes one cell by `log_density` and `expectation`, and writes its own `start`.

    Attributes:
        support: the values that a cell can take.
    """

    support: ClassVar[Support]

    def log_density(self, params: Params, x: Array) -> Array:
        """Return the log density of each cell of a row ``x (d,)`` that lies in the support."""
        raise NotImplementedError

    def expectation(self, params: Params) -> Array:
        """Return the mean of each column under each component, ``(k, d)``."""
        raise NotImplementedError

    def init(self, key: Key, data: Data) -> Params:
        return self.start_alone(key, data)

    def log_prob(self, params: Params, x: Array) -> Scalar:
        return self.support.total(lambda x: self.log_density(params, x), x)

    def encode(self, table: Table) -> HostArray:
        return self.support.read(table)

    def survey(self, table: Table, rows: Rows) -> Stats:
        self.encode(table)  # Raises if a value is outside the support.
        return Columns.of(table, rows.weights)

    def tailor(self, survey: Stats, n_components: int) -> Self:
        survey.check()
        return self

    def fill(self, params: Params, rows: Rows, posterior: Array) -> Array:
        return numerics.matmul(posterior.T, self.expectation(params))

    def averages(self, values: Array, responsibilities: Array) -> tuple[Array, Array]:
        """Return the weighted means of the observed ``values (n, d)``.

        Returns:
            Each component's means ``(k, d)``, and the overall means ``(d,)``. A component that
            has observed nothing in a column gets the overall mean.
        """
        observed = ~jnp.isnan(values)
        total = numerics.matmul(responsibilities, jnp.where(observed, values, 0))
        count = numerics.matmul(responsibilities, observed.astype(total.dtype))
        overall = numerics.divide(total.sum(axis=0), count.sum(axis=0), 1.0)
        return numerics.divide(total, count, overall), overall
