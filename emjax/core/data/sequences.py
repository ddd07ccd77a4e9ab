"""Reads sequence data in every form that users give it, and returns results in that form."""

from collections.abc import Hashable, Iterable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from emjax.core import numerics
from emjax.core.data.caching import cached_read
from emjax.core.data.containers import (
    COVARIATE_FIELDS,
    Data,
    Rows,
    as_data,
    read_rows,
    read_weights,
    to_device,
)
from emjax.core.data.names import Match, is_frame
from emjax.core.data.packing import PackedSequences, mark_starts, pack, unpack_array
from emjax.core.data.table import Table, read_array
from emjax.core.errors import DataError, whole_number
from emjax.core.types import DataLike, HostArray

Form = Literal["flat", "stacked", "list"]

# A string that is longer than this is taken for a sequence of letters, and never for one word.
_LONGEST_WORD = 20


class Sequences(NamedTuple):
    """Validated sequences, one after another. Arrays stay on the host unless they are traced.

    Attributes:
        table: the values of all ``n`` steps.
        rows: their weights, labels and covariates. Each step has the weight of its sequence.
        lengths: ``(b,)``.
        form: whether the user gave one array of steps, an array ``(b, t, d)``, or a list.
    """

    table: Table
    rows: Rows
    lengths: Any
    form: Form

    def pack(self, values: HostArray) -> PackedSequences:
        """Pack the table's encoded ``values (n, d)`` into the prepared data, on the device."""
        return to_device(pack(self.rows.holding(values), self.lengths))

    def unweighted(self) -> "Sequences":
        """Set all weights to one, so that the states of a zero-weight sequence are inferred too."""
        return self._replace(
            rows=self.rows.replace(weights=read_weights(None, self.table.shape[0]))
        )

    def for_steps(self, values: HostArray) -> Any:
        """Repeat each sequence's entry of ``values (b,)`` for each of its steps."""
        starts = mark_starts(self.lengths, self.table.shape[0])
        return numerics.namespace(values, starts).take(values, starts.cumsum() - 1)

    def at_ends(self, steps: HostArray) -> Any:
        """Select from ``steps (n, ...)`` the last step of each sequence, giving ``(b, ...)``."""
        ends = self.lengths.cumsum() - 1
        return numerics.namespace(steps, ends).take(steps, ends, axis=0)

    def unpack(self, array: HostArray) -> Any:
        """Undo the packing of an ``array (b, t, ...)``, giving ``(n, ...)`` in the user's order.

        The array may be that of padded data, with more slots and steps.
        """
        return unpack_array(array, self.lengths, self.table.shape[0])

    def arrange(self, steps: HostArray) -> Any:
        """Split or reshape ``steps (n, ...)`` into the form in which the sequences were given."""
        steps = steps if numerics.is_traced(steps) else np.asarray(steps)
        if self.form == "list":
            return numerics.namespace(steps).split(steps, np.cumsum(self.lengths)[:-1])
        if self.form == "stacked":
            return steps.reshape(len(self.lengths), -1, *steps.shape[1:])
        return steps


def read_sequences(
    data: DataLike, n_labels: int | None = None, *, takes_latent_covariates: bool = False
) -> Sequences:
    """Validate the data of a sequence model.

    An array ``(t,)`` or ``(t, d)``, a frame or a string is one sequence. An array ``(b, t, d)`` or
    a list is several, and ``lengths`` cuts one array into several. Weights are one a sequence.
    Labels and both kinds of covariates are one a step, arranged as the values are or all in one
    array.

    Args:
        data: what the user gave. `PackedSequences` are read as one sequence for each slot,
            which is enough to summarise their steps.
        n_labels: how many labels there are, or None for a model that takes none.
        takes_latent_covariates: whether the model has a use for them. If not, they are refused.
    """
    if isinstance(data, PackedSequences):
        rows = data.rows()
        b, t = data.starts.shape
        rows = rows if numerics.is_traced(rows) else jax.device_get(rows)
        return Sequences(Table.read(rows.values), rows, np.full(b, t), "stacked")
    data = as_data(data)
    table, lengths, form = _read_values(data.values, cut=data.lengths is not None)
    n = table.shape[0]
    joined = {f: _join(getattr(data, f), f, lengths, form) for f in ("labels", *COVARIATE_FIELDS)}
    of_steps = Data(None, groups=data.groups, **joined)
    rows = read_rows(of_steps, n, n_labels, takes_latent_covariates=takes_latent_covariates)
    if data.lengths is not None:
        if len(lengths) > 1:
            raise DataError(
                f"lengths cuts one array into sequences, but data already holds {len(lengths)}. "
                "Leave lengths out; for padded sequences, pass a list of arrays without padding."
            )
        lengths, form = read_lengths(data.lengths, n), "flat"
    sequences = Sequences(table, rows, lengths, form)
    if data.weights is None:
        return sequences
    check_one_each("weights", data.weights, len(lengths))
    weights = sequences.for_steps(read_weights(data.weights, len(lengths)))
    return sequences._replace(rows=rows.replace(weights=weights))


def with_lags(values: DataLike, order: int, lengths: DataLike) -> Data:
    """Drop each sequence's first ``order`` steps, and make earlier steps the covariates."""
    order = whole_number("order", order)
    sequences = read_sequences(Data(values, lengths=lengths))
    cells, sizes = sequences.table.numeric(), np.asarray(sequences.lengths)
    for i in np.flatnonzero(sizes <= order):
        raise DataError(
            f"Sequence {i} has {sizes[i]} steps, so order={order} leaves none of it. Use a lower "
            "order, or leave the sequence out."
        )
    positions = np.arange(len(cells)) - (sizes.cumsum() - sizes).repeat(sizes)
    kept = np.flatnonzero(positions >= order)
    lags = range(1, order + 1)
    earlier = numerics.namespace(cells).concatenate([cells[kept - lag] for lag in lags], axis=1)

    shorter = sequences._replace(lengths=sizes - order)
    first = next(iter(values)) if sequences.form == "list" else values
    current = shorter.arrange(cells[kept, 0] if np.ndim(first) == 1 else cells[kept])
    covariates = shorter.arrange(earlier)
    if is_frame(first) and len(set(names := sequences.table.names or ())) == cells.shape[1]:
        # Keep the names, so that a fit can match the columns of later data to its own.
        def as_frames(steps: DataLike, names: Iterable[Hashable]) -> DataLike:
            if isinstance(steps, list):
                return [as_frames(one, names) for one in steps]
            return type(first)(dict(zip(names, steps.T, strict=True)))

        current = as_frames(current, names)
        covariates = as_frames(covariates, [f"{name}_lag{lag}" for lag in lags for name in names])
    return Data(current, covariates=covariates, lengths=None if lengths is None else sizes - order)


def check_one_each(argument: str, values: DataLike, b: int) -> None:
    """Refuse ``values`` unless there is one for each of ``b`` sequences."""
    if (found := len(list(values)) if np.iterable(values) else 1) != b:
        raise DataError(
            f"{argument} has {found} entries; expected {b}, one for each whole sequence."
        )


@cached_read
def read_lengths(lengths: DataLike, n: int) -> Any:
    """Validate the ``lengths (b,)`` of sequences that have ``n`` steps in all."""
    if numerics.is_traced(lengths):
        return jax.numpy.asarray(lengths, int)
    table = Table.read(lengths, "lengths")
    values = table.numeric()
    table.refuse(~(values >= 1) | (values % 1 != 0), "a whole number of at least 1")
    if values.shape[1] != 1:
        raise DataError(f"lengths has shape {values.shape}; expected (b,), one for each sequence.")
    values = values[:, 0].astype(np.int64)
    if values.sum() != n:
        raise DataError(f"lengths add up to {values.sum()}, but there are {n} steps.")
    return values


def first_steps(lengths: DataLike, n: int) -> Any:
    """Mark which of ``n`` steps begin a sequence. ``lengths`` of None means one sequence."""
    return mark_starts(np.array([n]) if lengths is None else read_lengths(lengths, n), n)


@cached_read
def _read_values(values: DataLike, *, cut: bool) -> tuple[Table, np.ndarray, Form]:
    """Return all steps as one table, the sequences' lengths, and the form in which they came.

    ``cut`` says that the user gave ``lengths``, so that a list is one array of steps.
    """
    if isinstance(values, str):
        values = np.array(list(values))
    if not cut and _is_several(values):
        _refuse_ambiguous(values)
        return *_concatenate(values, "data"), "list"
    if not is_frame(values) and not isinstance(values, Table):
        values = read_array(values, "data")
        if values.ndim > 3:
            raise DataError(
                f"data has shape {values.shape}; expected (t,) or (t, d) for one sequence, or "
                "(b, t, d) for several."
            )
        if values.ndim == 3:
            b, t, d = values.shape
            return Table.read(values.reshape(b * t, d)), np.full(b, t), "stacked"
    table = Table.read(values)
    return table, np.array([table.shape[0]]), "flat"


def _is_several(values: DataLike) -> bool:
    """Whether ``values`` is a collection of sequences, as opposed to an array of steps."""

    def is_sequence(item: object) -> bool:
        return isinstance(item, list | tuple) or len(getattr(item, "shape", ())) > 0

    if isinstance(values, list | tuple):
        if all(isinstance(item, str) for item in values):
            return any(len(item) > 1 for item in values)
    elif getattr(values, "dtype", None) != np.dtype(object) or len(values.shape) != 1:
        return False
    return is_sequence(next(iter(values), None))


def _refuse_ambiguous(values: DataLike) -> None:
    """Refuse lists that could as well be the steps of one sequence."""
    if all(isinstance(item, list | tuple) for item in values):
        first = next(iter(values))
        b, t = len(values), len(first)
        if t and all(len(item) == t for item in values) and np.ndim(first[0]) == 0:
            raise DataError(
                f"data is a list of {b} lists of {t} values, which can mean two things. For one "
                f"sequence of {b} steps, pass np.array(data). For {b} sequences of {t} steps, "
                "pass [np.array(s) for s in data]."
            )
    if all(isinstance(item, str) for item in values):
        words = set(values)
        letters = set("".join(words))
        # Strings that repeat often, or are few beside their alphabet, look like a vocabulary.
        few = len(words) < min(len(values), max(len(values) / 4, len(letters) / 2))
        if few and len(words) > 1 and max(map(len, words)) <= _LONGEST_WORD:
            raise DataError(
                f"data is a list of {len(values)} short strings, only {len(words)} of them "
                "different, which can mean two things. For one sequence of words, pass "
                "np.array(data). For sequences of letters, pass [np.array(list(s)) for s in data]."
            )


@cached_read
def _concatenate(items: DataLike, argument: str) -> tuple[Table, np.ndarray]:
    """Join the steps of several sequences into one table, and return it with their lengths."""
    tables: list[Table] = []
    for i, item in enumerate(items):
        table = Table.read(list(item) if isinstance(item, str) else item, f"{argument}[{i}]")
        first = tables[0] if tables else table
        if table.names and first.names and table.names != first.names:
            match = Match.of(table.names, first.names)
            if match.absent or match.renamed or match.extra:
                raise DataError(
                    f"{table.argument} has the columns {list(table.names)}; expected those of "
                    f"{first.argument}, {list(first.names)}."
                )
            table = table.select(match.positions)
        if table.shape[1] != first.shape[1]:
            raise DataError(
                f"{table.argument} has shape {table.shape} and {first.argument} has shape "
                f"{first.shape}. Every sequence needs the same columns, with one row a step."
            )
        tables.append(table)
    parts = [table.cells for table in tables]
    cells = numerics.namespace(parts).concatenate(parts)
    if cells.dtype == object:
        # Numeric sequences marked missing values with NaN, but a table of objects uses None.
        cells = read_array(cells, argument)
    return Table(cells, tables[0].names, argument), np.array([len(part) for part in parts])


def _join(values: DataLike, argument: str, lengths: np.ndarray, form: Form) -> Any:
    """Rearrange labels or covariates to one row for each step, from any form that they came in."""
    if values is None or form == "flat" or is_frame(values):
        return values
    if getattr(values, "shape", ())[:2] == (len(lengths), lengths[0]) and np.ptp(lengths) == 0:
        return read_array(values, argument).reshape(lengths.sum(), -1)
    if not _is_several(values) or len(values) != len(lengths):
        return values
    table, found = _concatenate(values, argument)
    for i in np.flatnonzero(found != lengths):
        raise DataError(f"{argument}[{i}] has {found[i]} steps, but data[{i}] has {lengths[i]}.")
    return table
