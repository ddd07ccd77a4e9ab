"""Simulates data like the user's from a fitted model, for the parametric bootstrap."""

import contextlib
from typing import Protocol, cast, runtime_checkable

import jax
import numpy as np

from emjax.analysis.resampling import Sequential
from emjax.core.data.containers import COVARIATE_FIELDS, Data, as_data
from emjax.core.data.names import is_frame
from emjax.core.data.sequences import Sequences, read_sequences
from emjax.core.data.table import Table, read_array
from emjax.core.errors import DataError
from emjax.core.model import Model, parameter_shapes, read_key
from emjax.core.module import is_built_in
from emjax.core.protocols import Sampleable
from emjax.core.types import DataLike, Key, KeyLike, Params, Prepared

# Weights are turned into at most this many rows. A replicate then takes up to a few gigabytes.
_MOST_ROWS = 10**7


@runtime_checkable
class ReadsSequences(Protocol):
    """A model that cuts data into sequences in a way of its own, as a grammar does with text."""

    def _read_sequences(self, data: DataLike) -> Sequences: ...


def generator_for(key: Key, number: int) -> np.random.Generator:
    """Return the source of randomness of the replicate ``number``."""
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)).tolist(), number])


class Simulator:
    """Draws new values for data, and keeps its size, lengths, covariates, groups and weights.

    Args:
        model: the bound model, which has a ``sample`` method.
        data: the user's data, which has no labels.
        prepared: what the model's `Model.prepare` makes of ``data``.
    """

    def __init__(self, model: Model, data: DataLike, prepared: Prepared) -> None:
        self._model = cast(Sampleable, model)
        given = as_data(data)
        # Prepared rows have their covariates' columns in the order that the model knows.
        if isinstance(prepared, Sequential):
            lengths = _sequences_of(model, given).lengths
            rows: Data = jax.device_get(prepared).unpack(lengths).replace(lengths=lengths)
            self._size = len(rows.values)
        else:
            rows = prepared if isinstance(prepared, Data) else given
            self._size = model.n_rows(prepared) if given.groups is None else len(given.groups)
        names = [name for name in (*COVARIATE_FIELDS, "groups") if getattr(given, name) is not None]
        fields = {name: getattr(rows, name) for name in (*names, "lengths")}
        self._fields = {name: value for name, value in fields.items() if value is not None}
        self._weights = given.weights
        # A user's model that was given a plain array may not accept a `Data`.
        self._needs_container = bool(self._fields) or isinstance(data, Data)

        # A built-in model may find only while tracing that it cannot simulate this data, so trace
        # it before anything is fitted. A TypeError says only that `sample` cannot be traced.
        if is_built_in(model):
            with contextlib.suppress(TypeError):
                jax.eval_shape(lambda at: self._sample(at, 0), parameter_shapes(model, prepared))

    def draw(self, params: Params, generator: np.random.Generator) -> DataLike:
        """Simulate one data set, in a form that `Model.prepare` takes. No value is missing."""
        values = self._sample(params, read_key(int(generator.integers(2**31))))
        if not self._needs_container:
            return values
        return Data(values, weights=self._weights, **self._fields)

    def _sample(self, params: Params, key: KeyLike) -> DataLike:
        return self._model.sample(params, key, self._size, **self._fields)


def with_missing_values(simulated: Prepared, observed: Prepared) -> Prepared:
    """Remove the values from ``simulated`` that ``observed`` lacks. One model prepared both."""
    simulated, observed = jax.device_get((simulated, observed))
    if isinstance(simulated, Data) and isinstance(observed, Data):
        # A model may mark a row without a response by a weight of zero.
        simulated = simulated.replace(weights=observed.weights)
    originals, structure = jax.tree.flatten(observed)
    if not any(np.isnan(leaf).any() for leaf in originals):
        return simulated
    leaves = [
        np.where(np.isnan(original), original, np.reshape(leaf, original.shape))
        for leaf, original in zip(jax.tree.leaves(simulated), originals, strict=True)
    ]
    # The structure of the observed data records that values are missing.
    return jax.tree.unflatten(structure, leaves)


def frequencies(model: Model, data: DataLike, prepared: Prepared) -> np.ndarray | None:
    """Return the weights of ``data``, if it has any and they count independent observations."""
    weights = as_data(data).weights
    independent = isinstance(prepared, Sequential) or model.divisible((model.n_rows(prepared),))
    return read_array(weights, "weights").ravel() if weights is not None and independent else None


def repeated(model: Model, data: Data, prepared: Prepared, counts: np.ndarray) -> Data:
    """Replace the weights of ``data`` by copies: ``counts`` of each row, or of each sequence.

    A row of weight 5 stands for five observations, each of which needs a random draw of its own.
    """
    is_sequential = isinstance(prepared, Sequential)
    lengths = _sequences_of(model, data).lengths if is_sequential else np.ones(len(counts), int)
    if (total := (counts * lengths).sum()) > _MOST_ROWS:
        raise DataError(
            f"The weights stand for {total:,.0f} rows, each of which has to be simulated; the "
            f"limit is {_MOST_ROWS:,}."
        )
    units = np.arange(len(counts)).repeat(counts.astype(int))
    if not is_sequential:
        fields = {name: getattr(data, name) for name in ("values", *COVARIATE_FIELDS, "groups")}
        return data.replace(weights=None, **{n: _take(v, units) for n, v in fields.items()})

    # Each copy's steps are moved from where they begin in the result to where they begin in `data`.
    moves = (lengths.cumsum() - lengths)[units] - (lengths[units].cumsum() - lengths[units])
    steps = np.arange(int(total)) + moves.repeat(lengths[units])
    table, rows = _sequences_of(model, data).table, jax.device_get(prepared).unpack(lengths)
    return Data(
        Table(table.cells[steps], table.names, table.argument),
        lengths=lengths[units],
        **{name: _take(getattr(rows, name), steps) for name in COVARIATE_FIELDS},
    )


def _sequences_of(model: Model, data: Data) -> Sequences:
    """Read the values of ``data`` as sequences, and ignore its other fields."""
    read = model._read_sequences if isinstance(model, ReadsSequences) else read_sequences
    return read(Data(data.values, lengths=data.lengths))


def _take(rows: DataLike, index: np.ndarray) -> DataLike:
    """Select from an array, a list, a data frame, or a dict of those."""
    if rows is None:
        return None
    if isinstance(rows, dict):
        return {name: _take(part, index) for name, part in rows.items()}
    if hasattr(rows, "iloc"):
        return rows.iloc[index]
    return rows[index] if is_frame(rows) else np.asanyarray(rows)[index]
