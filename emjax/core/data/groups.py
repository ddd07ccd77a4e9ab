"""Rows in groups that each have one latent value, such as all the measurements of a subject.

Groups are packed into slots as sequences are. A slot then holds whole groups, so that streams,
shards and minibatches, which cut the data between slots, never split one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics
from emjax.core.data.containers import Rows, read_groups, to_device
from emjax.core.data.packing import Packed, pack, place, unpack_array
from emjax.core.errors import DataError
from emjax.core.types import Array, DataLike, HostArray


class PackedGroups(Packed):
    """The prepared data of a mixture with groups. Each group is packed as one sequence.

    A user's weight repeats a row within its group. ``steps.weights`` is the weight of the whole
    group, which is 1 until the groups are resampled, and 0 for padding.

    Attributes:
        repeats: ``(b, t)``, how many times each row occurs in its group.
        index: ``(b, t)``, each row's position in the user's data; -1 for padding.
    """

    repeats: Array
    index: Array

    @property
    def step_weights(self) -> Array:
        return super().step_weights * self.repeats

    def unpack(self) -> Rows:
        """Return the rows in the user's order, on the host, with a number for each group."""
        packed = jax.device_get(self)
        rows = packed.rows().replace(groups=packed.starts.cumsum() - 1)
        places = np.argsort(packed.index.ravel())[np.count_nonzero(packed.index < 0) :]
        return jax.tree.map(lambda leaf: leaf[places], rows)


class Grouping(NamedTuple):
    """Which rows belong together. The arrays stay on the host unless the labels are traced.

    Attributes:
        labels: ``(g,)``, the groups' labels in sorted order; None if they are traced.
        codes: ``(n,)``, the position of each row's group among them.
        order: ``(n,)``, the rows, group after group.
        sizes: ``(g,)``, the number of rows in each group. If the number of groups is hidden by
            tracing, there are ``n`` sizes, of which the last ones are zero.
    """

    labels: np.ndarray | None
    codes: HostArray
    order: HostArray
    sizes: HostArray

    @classmethod
    def read(cls, groups: DataLike, n: int | None = None) -> "Grouping":
        """Validate the user's ``groups``, of which there must be ``n`` if that is given."""
        labels: np.ndarray | None
        codes: HostArray
        sizes: HostArray
        if numerics.is_traced(groups):
            labels, flat = None, jnp.ravel(jnp.asarray(groups))
            codes = jnp.unique(flat, size=len(flat), return_inverse=True)[1]
            sizes = jnp.bincount(codes, length=len(flat))
        else:
            labels, codes = read_groups(groups)
            sizes = np.bincount(codes)
        if n is not None and len(codes) != n:
            raise DataError(f"groups has {len(codes)} labels; expected {n}, one for each row.")
        return cls(labels, codes, codes.argsort(stable=True), sizes)

    @property
    def first_rows(self) -> HostArray:
        """The position ``(n,)`` of the first row of each row's group."""
        return self.order[(self.sizes.cumsum() - self.sizes)[self.codes]]

    def present(self, weights: HostArray) -> frozenset[object]:
        """The labels of the groups that have any weight. If that is unknown, enough of them."""
        if self.labels is None or numerics.is_traced(weights):
            return frozenset(range(len(self.sizes)))
        return frozenset(self.labels[self._largest(weights > 0)].tolist())

    def check_constant(self, latent_covariates: HostArray | None) -> None:
        """Refuse latent covariates that differ between the rows of a group."""
        if latent_covariates is None or numerics.is_traced((self.codes, latent_covariates)):
            return
        differs = (latent_covariates != latent_covariates[self.first_rows]).any(axis=1)
        for row in np.flatnonzero(differs):
            raise DataError(
                f"latent_covariates differ between rows {self.first_rows[row]} and {row}, which "
                f"are both in {self._describe(row)}. A group has one component, so its latent "
                "covariates must be the same in all its rows."
            )

    def pack(self, rows: Rows) -> PackedGroups:
        """Pack the validated ``rows`` into the prepared data, on the device."""
        self.check_constant(rows.latent_covariates)
        rows = rows.replace(labels=self._spread_labels(rows))
        is_present = self._largest(rows.weights > 0)[self.codes]
        rows = jax.tree.map(lambda leaf: _take(leaf, self.order), rows)
        packed = pack(rows, self.sizes)
        places, shape = place(self.sizes, len(self.codes))
        rank = np.full(packed.starts.size, -1)
        rank[places] = np.arange(len(places))
        index = numerics.namespace(self.order).where(rank >= 0, _take(self.order, rank), -1)
        weights = _take(is_present, index) & (rank >= 0)
        groups = PackedGroups(
            steps=packed.steps.replace(weights=weights.reshape(shape).astype(packed.weights.dtype)),
            starts=packed.starts,
            weights=packed.weights,
            repeats=packed.steps.weights,
            index=index.reshape(shape).astype(np.int32),
        )
        return to_device(groups)

    def by_row(self, array: HostArray) -> Array:
        """Turn a packed ``array (b, t, ...)`` into ``(n, ...)``, in the user's order of rows."""
        in_order = unpack_array(array, self.sizes, len(self.codes))
        return to_device(_take(in_order, self.order.argsort()))

    def by_group(self, array: HostArray) -> Array:
        """Select from a packed ``array (b, t, ...)`` one entry for each group, ``(g, ...)``."""
        if self.labels is None:
            raise DataError(
                "The result has one entry for each group, so groups cannot be traced. Close over "
                "them instead of passing them to the jitted function."
            )
        return to_device(unpack_array(array, self.sizes, len(self.codes))[self.sizes.cumsum() - 1])

    def _spread_labels(self, rows: Rows) -> HostArray | None:
        """Give each row the label of its group, which any one of the group's rows may supply."""
        if rows.labels is None:
            return None
        xp = numerics.namespace(rows.labels, rows.weights)
        given = xp.where(rows.weights > 0, rows.labels, -1)
        labels = self._largest(given)[self.codes]
        if not numerics.is_traced(labels):
            for row in np.flatnonzero((given >= 0) & (given != labels)):
                raise DataError(
                    f"labels has both {given[row]} (in row {row}) and {labels[row]} in "
                    f"{self._describe(row)}, but a group has one component."
                )
        return labels

    def _largest(self, values: HostArray) -> HostArray:
        """The largest of ``values (n,)`` in each group."""
        if numerics.is_traced((values, self.codes)):
            return jax.ops.segment_max(jnp.asarray(values), self.codes, len(self.sizes))
        return np.maximum.reduceat(values[self.order], self.sizes.cumsum() - self.sizes)

    def _describe(self, row: int | np.integer) -> str:
        assert self.labels is not None
        return f"group {self.labels.tolist()[self.codes[row]]!r}"


def _take(array: HostArray, index: HostArray) -> HostArray:
    """Select rows of ``array``, in NumPy unless either argument is a JAX array."""
    return numerics.namespace(array, index).take(array, index, axis=0)
