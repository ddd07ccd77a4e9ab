"""What a mixture assigns to its components: single rows, or whole groups of rows.

A mixture's code is written for single rows. For groups, a row's log density becomes that of its
whole group, so all its rows get the same responsibilities and the family needs no change. Only
the weights and the log-likelihood must then count each group once, and not once a row.
"""

import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.data.groups import PackedGroups
from emjax.core.family import Family, Kernel
from emjax.core.types import Array, Params
from emjax.models.common.components import restrict_to_labels
from emjax.models.common.flaws import coinciding, coinciding_on_rows
from emjax.models.starts.matching import bounded

# Every so many restarts, one clusters the rows themselves and not the means of their groups. It
# can find components that differ only in their spread.
_RESTARTS_PER_START_BY_ROWS = 3


class SingleRows:
    """Rows that each have a component of their own.

    Attributes:
        rows: all ``n`` rows, with the weights that the family should give them.
        weights: ``(n,)``, the units' weights. A unit of several rows has its weight at the first.
    """

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.weights = rows.weights

    @property
    def firsts(self) -> Rows:
        """The rows with the units' `weights`, so that each unit is represented by its first row."""
        return self.rows.replace(weights=self.weights)

    def pooled(self, kernel: Kernel) -> Kernel:
        """Make a family's ``kernel`` give each row the log density of its whole unit."""
        return kernel

    def once(self, responsibilities: Array) -> Array:
        """Scale the rows' weighted ``responsibilities (k, n)``, so that each unit counts once."""
        return responsibilities

    def chunk_size(self, n_rows: int) -> int:
        """How many entries along the prepared data's first axis hold about ``n_rows`` rows."""
        return n_rows

    def unflatten(self, values: Array) -> Array:
        """Give ``values (n, ...)`` the leading axes of the prepared data."""
        return values

    def listed(self, log_joint: Array) -> Array:
        """Keep each unit's ``log_joint (k, n)`` at one row, and make its other rows certain."""
        return log_joint

    def spread(self, posterior: Array) -> Array:
        """Copy the ``posterior (k, n)`` of each `listed` row to all the rows of its unit."""
        return posterior

    def points(self, family: Family, index: Array, sample: Rows, restart: Array | None) -> Array:
        """Choose the points that a start clusters, for the ``sample`` of rows at ``index``."""
        return family.embed(sample)

    def row_shares(self, family: Family, params: Params, shares: Array) -> Array:
        """Estimate each component's share of the rows from its share of the units, ``(k,)``."""
        return shares

    def coinciding(self, family: Family, params: Params, shares: Array) -> Array:
        """Find the pairs ``(k, k)`` of components that give their units the same densities."""
        return coinciding_on_rows(family, params, self.rows, shares)


class WholeGroups(SingleRows):
    """Groups of rows that share a component. The ``n`` rows are the steps of the packed slots."""

    def __init__(self, packed: PackedGroups) -> None:
        self._packed = packed
        self._repeats, self._firsts = packed.repeats.ravel(), packed.starts.ravel()
        self.rows = packed.rows()
        self.weights = packed.start_weights.ravel()

    def pooled(self, kernel: Kernel) -> Kernel:
        def log_densities(rows: Rows) -> Array:
            return self._packed.totals(numerics.weigh(self._repeats, kernel.log_densities(rows)))

        return kernel._replace(log_densities=log_densities, counts=None, shifted=None)

    def once(self, responsibilities: Array) -> Array:
        return numerics.divide(responsibilities, self._packed.totals(self._repeats))

    def chunk_size(self, n_rows: int) -> int:
        return max(n_rows // self._packed.starts.shape[1], 1)

    def unflatten(self, values: Array) -> Array:
        values = jnp.where(self._packed.index.ravel() >= 0, values.T, 0).T
        return values.reshape(*self._packed.starts.shape, *values.shape[1:])

    def listed(self, log_joint: Array) -> Array:
        # A row that is certain of component 0 adds nothing to an entropy or a free energy.
        certain = jnp.where(jnp.arange(len(log_joint)) == 0, 0, -jnp.inf)
        return jnp.where(self.weights > 0, log_joint, certain[:, None])

    def spread(self, posterior: Array) -> Array:
        return self._packed.totals(posterior * self._firsts)

    def points(self, family: Family, index: Array, sample: Rows, restart: Array | None) -> Array:
        points = family.embed(self.rows).T
        repeats = jnp.where(jnp.isnan(points), 0, self._repeats)
        sums = self._packed.totals(numerics.weigh(repeats, points))
        means = numerics.divide(sums, self._packed.totals(repeats), jnp.nan)
        by_rows = restart is not None and (restart + 1) % _RESTARTS_PER_START_BY_ROWS == 0
        return jnp.where(by_rows, points[:, index], means[:, index]).T

    def row_shares(self, family: Family, params: Params, shares: Array) -> Array:
        log_joint = self._log_densities(family, params) + numerics.safe_log(shares)[:, None]
        weights = self.rows.weights / self.rows.weights.sum()
        return numerics.softmax(restrict_to_labels(log_joint, self.rows), None, weights)[0].sum(1)

    def coinciding(self, family: Family, params: Params, shares: Array) -> Array:
        pairs = coinciding(self._log_densities(family, params), self.weights, shares)
        return pairs & (self.rows.labels is None)

    def _log_densities(self, family: Family, params: Params) -> Array:
        """The groups' log densities ``(k, n)`` less their largest; finite even in a collapse."""
        logs = self.pooled(family.kernel(params)).log_densities(self.rows)
        return bounded(logs - jnp.nanmax(logs, axis=0))


def units_of(data: Rows | PackedGroups) -> SingleRows:
    """Return the units of a mixture's prepared ``data``."""
    return WholeGroups(data) if isinstance(data, PackedGroups) else SingleRows(data)
