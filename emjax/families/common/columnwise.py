"""The values that a family can produce, and the check of data against them."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.data.columns import Columns
from emjax.core.data.containers import Rows
from emjax.core.data.table import Table
from emjax.core.family import Family
from emjax.core.types import Array, Key, Params, Scalar, Stats


class Support(NamedTuple):
    """A set of numbers that holds 1.

    Attributes:
        contains: NumPy's or JAX's values to whether each is a member; NaN is not.
        expected: how a message describes a member.
    """

    contains: Callable[[Any], Any]
    expected: str

    def read(self, table: Table) -> Any:
        """The table as floats with NaN where missing, or a ``DataError``."""
        values = table.numeric()
        table.refuse(~self.contains(values) & (values == values), self.expected)
        return values

    def split(self, x: Array) -> tuple[Array, Array, Array]:
        """Values that are safe to compute with, which are real, and what the rest contribute.

        A missing cell has a log density of zero. One outside the set, which only tracing lets
        past `read`, has -inf.
        """
        inside = self.contains(x)
        return jnp.where(inside, x, 1), inside, jnp.where(jnp.isnan(x), 0, -jnp.inf)

    def total(self, log_density: Callable[[Array], Array], x: Array) -> Array:
        """The sum of the ``log_density`` of each observed cell of rows ``x (..., d)``."""
        values, inside, otherwise = self.split(x)
        return jnp.where(inside, log_density(values), otherwise).sum(axis=-1)

    def shares(self, rows: Rows, responsibilities: Array) -> tuple[Array, Array]:
        """Safe values ``(d, n)``, and each component's share of each cell, ``(k, d, n)``."""
        values, inside, _ = self.split(rows.values.T)
        return values, responsibilities[:, None] * inside


COUNTS = Support(lambda x: (x >= 0) & (x == x.round()), "a count: a whole number of zero or more")
BINARY = Support(lambda x: (x == 0) | (x == 1), "0 or 1. For other values use em.Categorical")
NOT_NEGATIVE = Support(lambda x: x >= 0, "a number of zero or more")
POSITIVE = Support(lambda x: x > 0, "a number above zero")
REAL = Support(lambda x: x == x, "a number")


# What families of numeric columns that are independent given the component have in common.


class Columnwise(Family):
    """Independent columns, so that a missing cell just drops out of its row's log density.

    A subclass describes a cell by `log_density` and `expectation`, and writes its own `start`.

    Attributes:
        support: the values that a cell can take.
    """

    support: ClassVar[Support]

    def log_density(self, params: Params, x: Array) -> Array:
        """The log density of each cell of a row ``x (d,)`` that lies in the support."""
        raise NotImplementedError

    def expectation(self, params: Params) -> Array:
        """The mean of each column under each component, ``(k, d)``."""
        raise NotImplementedError

    def init(self, key: Key, data: Any) -> Params:
        return self.start_alone(key, data)

    def log_prob(self, params: Params, x: Array) -> Scalar:
        return self.support.total(lambda x: self.log_density(params, x), x)

    def encode(self, table: Table) -> Any:
        return self.support.read(table)

    def survey(self, table: Table, rows: Rows) -> Stats:
        self.encode(table)
        return Columns.of(table, rows.weights)

    def tailor(self, survey: Stats, n_components: int) -> Self:
        survey.check()
        return self

    def fill(self, params: Params, rows: Rows, posterior: Array) -> Array:
        return numerics.matmul(posterior.T, self.expectation(params))

    def averages(self, values: Array, responsibilities: Array) -> tuple[Array, Array]:
        """The means of the observed ``values (n, d)`` in each component, and in all together."""
        observed = ~jnp.isnan(values)
        total = numerics.matmul(responsibilities, jnp.where(observed, values, 0))
        count = numerics.matmul(responsibilities, observed.astype(total.dtype))
        overall = numerics.divide(total.sum(axis=0), count.sum(axis=0), 1.0)
        return numerics.divide(total, count, overall), overall
