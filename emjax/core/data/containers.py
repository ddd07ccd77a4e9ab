"""Observations and what goes with them: as given (`Data`), and validated (`Rows`)."""

from collections.abc import Iterable, Iterator, Sized
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics
from emjax.core.data.caching import cached_read
from emjax.core.data.host_copies import host_copy, original_of
from emjax.core.data.names import Match, Names, column_names, is_frame, take_columns
from emjax.core.data.table import Table, read_array
from emjax.core.errors import DataError
from emjax.core.types import DataLike, HostArray, PyTree

_FIELDS = ("values", "weights", "labels", "covariates", "lengths", "latent_covariates", "groups")
#: The fields that hold predictors, one row for each row of the values. All are read alike.
COVARIATE_FIELDS = ("covariates", "latent_covariates")


@jax.tree_util.register_pytree_node_class
class Data:
    """Observations together with their weights, labels, covariates, lengths or groups.

    Args:
        values: an array, data frame or nested list with one row an observation.
        weights: ``(n,)``, how many times each row counts.
        labels: ``(n,)``, each row's known component or state, or -1 where unknown.
        covariates: ``(n, p)``, predictors of what is observed, as in a regression.
        lengths: ``(b,)``, the lengths of the sequences into which ``values`` is cut.
        latent_covariates: ``(n, p)``, predictors of what is hidden: a mixture's component, or the
            next state of a sequence model. A move in time uses those of the row that it enters.
        groups: ``(n,)``, labels of any kind, in any order. In a `Mixture`, all the rows of a group
            come from one component.

    Example:
        A table of frequencies: each count of deaths, and on how many days it occurred.

        >>> import emjax as em
        >>> deaths, days = em.datasets.load("deaths").T
        >>> em.Data(deaths, weights=days)
        Data(values=(10,), weights=(10,))
    """

    # A `Data` that was pickled before these fields existed lacks them.
    latent_covariates: DataLike = None
    groups: DataLike = None

    def __init__(
        self,
        values: DataLike,
        *,
        weights: DataLike = None,
        labels: DataLike = None,
        covariates: DataLike = None,
        lengths: DataLike = None,
        latent_covariates: DataLike = None,
        groups: DataLike = None,
    ) -> None:
        self.values = values
        self.weights = weights
        self.labels = labels
        self.covariates = covariates
        self.lengths = lengths
        self.latent_covariates = latent_covariates
        self.groups = groups

    @staticmethod
    def lagged(values: DataLike, order: int, *, lengths: DataLike = None) -> "Data":
        """Make the data of an autoregression, in which each row's covariates are the rows before.

        Args:
            values: one sequence or several, in any form that a sequence model takes.
            order: how many earlier rows are covariates.
            lengths: ``(b,)``, the lengths of the sequences into which ``values`` is cut.

        Returns:
            Each sequence less its first ``order`` rows, arranged as ``values`` was. The covariates
            are the columns at lag 1, then those at lag 2, and so on. For a data frame they have
            names such as ``"price_lag1"``.

        Example:
            >>> import emjax as em
            >>> data = em.Data.lagged([1.0, 2.0, 4.0, 8.0], 2)
            >>> data.values.tolist(), data.covariates.tolist()
            ([4.0, 8.0], [[2.0, 1.0], [4.0, 2.0]])
        """
        from emjax.core.data.sequences import with_lags  # That module imports this one.

        return with_lags(values, order, lengths)

    def replace(self, **changes: DataLike) -> Self:
        """Make a copy with some fields changed.

        Args:
            **changes: the new values, by field.

        Returns:
            The copy.
        """
        if unknown := changes.keys() - {*_FIELDS, *vars(self)}:
            raise TypeError(f"{type(self).__name__} has no field {unknown.pop()!r}.")
        copy = object.__new__(type(self))
        vars(copy).update(vars(self) | changes)
        return copy

    def tree_flatten(self) -> tuple[list[Any], Any]:
        static = tuple(item for item in vars(self).items() if item[0] not in _FIELDS)
        return [getattr(self, name) for name in _FIELDS], static

    @classmethod
    def tree_unflatten(
        cls, static: Iterable[tuple[str, object]], children: Iterable[object]
    ) -> Self:
        self = object.__new__(cls)
        vars(self).update(zip(_FIELDS, children, strict=True), **dict(static))
        return self

    def __repr__(self) -> str:
        given = {name: value for name in _FIELDS if (value := getattr(self, name)) is not None}
        shapes = [f"{name}={getattr(value, 'shape', '...')}" for name, value in given.items()]
        return f"{type(self).__name__}({', '.join(shapes)})"


@jax.tree_util.register_pytree_node_class
class Rows(Data):
    """Validated data, as the hooks of a `Family` get it.

    Attributes:
        values: floats ``(n, d)``, with NaN where a value is missing.
        weights: ``(n,)``. These are ones if the user gave none.
        labels: integers ``(n,)``, or None.
        covariates: floats ``(n, p)``, or None.
        latent_covariates: floats ``(n, p)``, or None. They are the model's concern, not a family's.
        missing: whether any value is NaN, or None if tracing hides that. It is static, so that
            complete data compiles none of the code for missing values.
        padded: whether rows of weight zero may have been added at the end, to reach a common size.
    """

    def __init__(self, values: DataLike, *, missing: bool | None, **fields: DataLike) -> None:
        super().__init__(values, **fields)
        self.missing = missing
        self.padded = False

    def holding(self, values: HostArray) -> "Rows":
        """Make a copy with other values, and set `missing` to match them.

        Args:
            values: floats ``(n, d)``.

        Returns:
            The copy.
        """
        missing = None if numerics.is_traced(values) else bool(np.isnan(np.asarray(values).min()))
        return self.replace(values=values, missing=missing)


class AlignedBatches:
    """A stream's batches, with the columns of every frame in the order of the first batch's.

    It can be iterated many times, and warns only once about each kind of mismatch.
    """

    def __init__(self, batches: Iterable[DataLike]) -> None:
        self._batches = batches
        self._expected: dict[str, Names] = {}
        self._reported: set[tuple[object, ...]] = set()

    def __iter__(self) -> Iterator[Any]:
        for number, batch in enumerate(self._batches):
            values = self._align(as_data(batch).values, "data", number)
            if isinstance(batch, Data):
                aligned = {f: self._align(getattr(batch, f), f, number) for f in COVARIATE_FIELDS}
                yield batch.replace(values=values, **aligned)
            else:
                yield values

    def _align(self, values: DataLike, argument: str, number: int) -> Any:
        if not (names := column_names(values)):
            return values
        expected = self._expected.setdefault(argument, names)
        match = Match.of(names, expected)
        if match.absent or (argument, match.renamed, match.extra) not in self._reported:
            match.report(f"{argument} of batch {number}", "the stream began with")
            self._reported.add((argument, match.renamed, match.extra))
        return take_columns(values, match.positions, expected)


def as_data(data: DataLike) -> Data:
    """Wrap bare values in a `Data`. A `Data` is returned as it is."""
    return data if isinstance(data, Data) else Data(data)


def read_rows(
    data: Data, n: int, n_labels: int | None = None, *, takes_latent_covariates: bool = False
) -> Rows:
    """Validate the weights, labels and covariates of ``n`` rows, and keep them in NumPy.

    Args:
        data: the user's data. Its values are not read: add them later with `Rows.holding`.
        n: the number of rows.
        n_labels: how many different labels there are, or None for a model that takes no labels.
        takes_latent_covariates: whether the model has a use for them. If not, they are refused.
    """
    if data.lengths is not None:
        raise DataError("lengths is only for models of sequences; this model's rows stand alone.")
    if data.groups is not None:
        raise DataError(
            "groups were given, but this model takes none. They are for an em.Mixture of rows; "
            "a model of sequences takes lengths."
        )
    if data.latent_covariates is not None and not takes_latent_covariates:
        raise DataError(
            "latent_covariates were given, but this model takes none. They are for em.Mixture, "
            "em.HMM and em.StateSpace."
        )
    return Rows(
        None,
        weights=read_weights(data.weights, n),
        labels=_read_labels(data.labels, n, n_labels),
        missing=None,
        **{field: _read_covariates(getattr(data, field), field, n) for field in COVARIATE_FIELDS},
    )


@cached_read
def read_weights(weights: DataLike, n: int) -> Any:
    """Validate frequency weights and return them as ``(n,)``, or ones if none were given."""
    if weights is None:
        return np.ones(n, numerics.float_dtype())
    table = _read_with_n_rows(weights, "weights", n, single=True)
    values = table.numeric()
    table.refuse(~(values >= 0), "a frequency of zero or more")
    if not numerics.is_traced(values) and not values.any():
        raise DataError("weights are all zero, which leaves no rows.")
    return values[:, 0]


@cached_read
def read_groups(groups: DataLike) -> tuple[np.ndarray, np.ndarray]:
    """Validate the rows' group labels, which must not be traced.

    Returns:
        The distinct labels in sorted order, and each row's position ``(n,)`` among them.
    """
    cells = read_array(groups, "groups")
    if cells.ndim == 0 or cells.size != len(cells):
        raise DataError(f"groups has shape {cells.shape}; expected (n,), one label for each row.")
    cells = cells.reshape(-1, 1)
    is_missing = np.equal(cells, np.array(None)) if cells.dtype == object else np.isnan(cells)
    Table(cells, None, "groups").refuse(is_missing, "a label: every row needs a group")
    # `read_array` turns numbers into floats, which would merge long identifiers.
    labels = (cells if cells.dtype == object else np.asarray(groups)).ravel()
    try:
        return np.unique(labels, return_inverse=True)
    except TypeError:  # Labels of several types have no order, but their texts have.
        _, first, codes = np.unique(list(map(repr, labels)), return_index=True, return_inverse=True)
        return labels[first], codes


def to_device(tree: PyTree) -> PyTree:
    """Convert the leaves to JAX arrays, with floats in the working precision. Compiles nothing."""

    def convert(leaf: DataLike) -> Any:
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        is_float = jnp.issubdtype(array.dtype, np.floating)
        dtype = numerics.float_dtype() if is_float else array.dtype.newbyteorder("=")
        return original_of(array) if array.dtype == dtype else array.astype(dtype)

    leaves, structure = jax.tree.flatten(tree)
    arrays = list(map(convert, leaves))
    if all(
        new is old and isinstance(old, jax.Array) for new, old in zip(arrays, leaves, strict=True)
    ):
        return tree
    on_host = [a for a in arrays if not isinstance(a, jax.Array)]
    # One transfer of all the arrays is much cheaper than one for each.
    moved = iter(jax.device_put(on_host) if on_host else [])
    return jax.tree.unflatten(
        structure, [a if isinstance(a, jax.Array) else next(moved) for a in arrays]
    )


def as_arrays(data: PyTree) -> PyTree:
    """Convert the frames and lists of numbers in ``data`` to arrays, and keep its structure."""
    if isinstance(data, Data) and data.groups is not None:
        # Compiled code cannot hold labels such as names, so those are replaced by their ranks.
        is_numeric = numerics.is_traced(data.groups) or np.asarray(data.groups).dtype.kind in "biuf"
        data = data if is_numeric else data.replace(groups=read_groups(data.groups)[1])
    return to_device(jax.tree.map(_read_leaf, data, is_leaf=_is_one_array))


def _is_one_array(node: object) -> bool:
    """Whether a list or a tuple stands for one array, and not for a structure of several."""
    if not isinstance(node, list | tuple) or hasattr(node, "_fields"):
        return False
    # A tuple of arrays is a structure, as in (x, y). A list of equally long arrays is stacked.
    if isinstance(node, tuple) and not all(map(np.isscalar, node)):
        return False
    if any(isinstance(item, dict | Data) for item in node):
        return False
    lengths = {
        len(item) if getattr(item, "ndim", isinstance(item, Sized)) else None for item in node
    }
    return len(lengths) <= 1


def _read_leaf(leaf: DataLike) -> HostArray:
    """Convert one array of a user's own model's data, and validate its values."""
    if numerics.is_traced(leaf):
        return jnp.asarray(leaf)
    array = read_array(leaf, "data")
    if array.size == 0:
        raise DataError(f"data has no rows: its shape is {array.shape}.")
    cells = array.reshape(len(array) if array.ndim else 1, -1)
    Table(cells, leaf.columns if is_frame(leaf) else None, "data").numeric()
    # A frame or a list has no dtype to look at. Convert it again only if it may hold integers.
    if not hasattr(leaf, "dtype") and (array != np.rint(array)).any():
        return array
    original = host_copy(leaf) if isinstance(leaf, jax.Array) else np.asarray(leaf)
    if original.dtype.kind not in "biu" or np.isnan(array).any():
        return array
    # Integers may be indices, so they stay integers, unless they would overflow JAX's int32.
    return original if np.abs(array).max() < 2**31 else array


def _read_with_n_rows(values: DataLike, argument: str, n: int, *, single: bool = False) -> Table:
    """Read an argument that must have ``n`` rows, and only one column if ``single`` is true."""
    table = Table.read(values, argument)
    if table.shape[0] != n or (single and table.shape[1] != 1):
        expected = f"({n},)" if single else f"({n}, p)"
        raise DataError(
            f"{argument} has shape {np.shape(values)}; expected {expected}, to match the data's "
            f"{n} rows."
        )
    return table


@cached_read
def _read_labels(labels: DataLike, n: int, n_labels: int | None) -> Any:
    if labels is None:
        return None
    if n_labels is None:
        raise DataError("labels were given, but this model has no components or states to label.")
    table = _read_with_n_rows(labels, "labels", n, single=True)
    values = table.numeric()
    xp = numerics.namespace(values)
    values = xp.where(xp.isnan(values), -1, values)
    table.refuse(
        (values < -1) | (values >= n_labels) | (values % 1 != 0),
        f"a whole number from 0 to {n_labels - 1}, or -1 where unknown",
    )
    return values[:, 0].astype(np.int32)


@cached_read
def _read_covariates(covariates: DataLike, argument: str, n: int) -> Any:
    if covariates is None:
        return None
    table = _read_with_n_rows(covariates, argument, n)
    values = table.numeric()
    table.refuse(values != values, f"a number: {argument} cannot be missing. Drop or fill the row")
    return values
