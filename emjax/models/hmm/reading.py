"""How models with components read sequences."""

from typing import Any

import jax
import numpy as np

from emjax.core.data.containers import Rows
from emjax.core.data.packing import PackedSequences, SequenceModel, pack
from emjax.core.data.sequences import Sequences, first_steps
from emjax.core.data.table import Table
from emjax.core.model import read_arguments, read_key
from emjax.core.module import for_device
from emjax.core.types import Array, Key, Params
from emjax.models.common.components import ComponentModel


class SequenceComponents(ComponentModel, SequenceModel):
    """The doors that `HMM` and its mixtures share. Each says how to read, draw and fill steps."""

    def read_sequences(self, data: Any) -> Sequences:
        """The validated data."""
        raise NotImplementedError

    def draw_steps(self, params: Params, key: Key, rows: Rows, first: Array) -> Array:
        """Random values ``(n, d)``, in sequences that begin where ``first (n,)`` is true."""
        raise NotImplementedError

    def fill_steps(self, params: Params, lanes: PackedSequences) -> Array:
        """The values ``(b t, d)`` with missing cells filled in."""
        raise NotImplementedError

    def read(self, data: Any) -> tuple[Table, Rows]:
        sequences = self._read_matched(data)
        return self.align(sequences.table, sequences.rows.covariates), sequences.rows

    def prepare(self, data: Any) -> PackedSequences:
        return data if isinstance(data, PackedSequences) else self._lanes(self._read_matched(data))

    def read_steps(
        self, params: Params, data: Any
    ) -> tuple[Sequences, tuple[Any, Params, PackedSequences]]:
        """The door of the methods that infer what is hidden, to which weights mean nothing."""
        sequences = self._read_matched(data).unweighted()
        return sequences, read_arguments(self, params, self._lanes(sequences))

    def _read_matched(self, data: Any) -> Sequences:
        return self.read_sequences(self.match_covariates(data))

    def _lanes(self, sequences: Sequences) -> PackedSequences:
        table = self.align(sequences.table, sequences.rows.covariates)
        return sequences.lanes(self.family.encode(table))

    def one_column(self, rows: Rows) -> PackedSequences:
        return pack(super().one_column(rows), np.array([len(rows.weights)]))

    def impute(self, params: Params, data: Any) -> Any:
        """The data ``(t, d)`` with each missing cell filled in, given the whole sequence."""
        sequences, arguments = self.read_steps(params, data)
        steps = self.family.decode(sequences.unpack(_impute(*arguments)))
        return sequences.arrange(self.as_given(steps, data))

    def sample(
        self, params: Params, key: Any, n: int, *, covariates: Any = None, lengths: Any = None
    ) -> Any:
        """``n`` random steps ``(n, d)``: one sequence, or several whose ``lengths`` add up to n."""
        params, rows = self.read_sample_arguments(params, n, covariates)
        first = first_steps(lengths, n)
        return self.family.decode(_sample(for_device(self), params, read_key(key), rows, first))


@jax.jit
def _impute(model: SequenceComponents, params: Params, lanes: PackedSequences) -> Array:
    return model.fill_steps(params, lanes).reshape(lanes.steps.values.shape)


@jax.jit
def _sample(model: SequenceComponents, params: Params, key: Key, rows: Rows, first: Array) -> Array:
    return model.draw_steps(params, key, rows, first)
