"""How an HMM and a mixture of HMMs read, impute and sample sequences."""

from typing import Self

import numpy as np

from emjax.core.data.containers import Data, Rows, to_device
from emjax.core.data.packing import PackedSequences, SequenceModel, pack
from emjax.core.data.padding import pad
from emjax.core.data.sequences import Sequences, first_steps
from emjax.core.data.table import Table
from emjax.core.model import read_key
from emjax.core.runtime.compilation import jit
from emjax.core.runtime.settings import entry_point
from emjax.core.types import Array, DataLike, HostArray, Key, KeyLike, Params
from emjax.models.common.components import ComponentModel


class SequenceComponents(ComponentModel, SequenceModel):
    """The base class of `HMM` and of mixtures of HMMs.

    A subclass writes `read_sequences`, `draw_steps`, `fill_steps` and `score_steps`. This class
    packs the sequences, and arranges results as the user arranged the data.
    """

    def read_sequences(self, data: DataLike) -> Sequences:
        """Validate ``data`` and cut it into sequences."""
        raise NotImplementedError

    def draw_steps(self, params: Params, key: Key, rows: Rows, first: Array) -> Array:
        """Draw values ``(n, d)``, beginning a new sequence wherever ``first (n,)`` is true."""
        raise NotImplementedError

    def fill_steps(self, params: Params, packed: PackedSequences) -> Array:
        """Return the values of all steps, ``(b t, d)``, with the missing cells filled in."""
        raise NotImplementedError

    def score_steps(self, params: Params, packed: PackedSequences) -> Array:
        """Return terms ``(b t,)`` whose sum over a sequence's steps is its log-likelihood."""
        raise NotImplementedError

    def read(self, data: DataLike) -> tuple[Table, Rows]:
        sequences = self._read_matched(data)
        return self.align(sequences.table, sequences.rows.covariates), sequences.rows

    def prepare(self, data: DataLike) -> PackedSequences:
        return data if isinstance(data, PackedSequences) else self._pack(self._read_matched(data))

    def read_steps(
        self, params: Params, data: DataLike
    ) -> tuple[Sequences, tuple[Self, Params, PackedSequences]]:
        """Validate the arguments of a method such as ``posterior``, which ignores weights.

        Returns:
            The sequences, which know how to arrange a result, and the model, parameters and
            packed and padded data for compiled code.
        """
        sequences = self._read_matched(data).unweighted()
        model, params, packed = self.read_arguments(params, self._pack(sequences))
        return sequences, (model, params, pad(model, packed))

    def _read_matched(self, data: DataLike) -> Sequences:
        return self.read_sequences(self.match_covariates(data))

    def _pack(self, sequences: Sequences) -> PackedSequences:
        table = self.align(sequences.table, sequences.rows.covariates)
        return sequences.pack(self.family.encode(table))

    def one_column(self, rows: Rows) -> PackedSequences:
        return pack(super().one_column(rows), np.array([len(rows.weights)]))

    @entry_point
    def pointwise_log_likelihood(self, params: Params, data: DataLike) -> Array:
        """Compute the log-likelihood of each sequence, for anomaly scores or cross-validation.

        Args:
            params: the parameters, such as ``result.params``.
            data: ``b`` sequences, in any form that `emjax.fit` takes. Weights are ignored.

        Returns:
            ``(b,)``, in nats; -inf for an impossible sequence.
        """
        sequences, arguments = self.read_steps(params, data)
        return to_device(sequences.at_ends(sequences.unpack(_log_likelihoods(*arguments))))

    @entry_point
    def impute(self, params: Params, data: DataLike) -> DataLike:
        """Fill in each missing cell, given the whole of its sequence.

        Args:
            params: the parameters, such as ``result.params``.
            data: one sequence or several, with NaN where a cell is missing.

        Returns:
            The completed values, ``(t, d)`` for each sequence, arranged as ``data`` was.
        """
        sequences, arguments = self.read_steps(params, data)
        steps = self.family.decode(sequences.unpack(_impute(*arguments)))
        return sequences.arrange(self.as_given(steps, data))

    @entry_point
    def sample(
        self,
        params: Params,
        key: KeyLike,
        n: int,
        *,
        covariates: DataLike = None,
        lengths: DataLike = None,
        latent_covariates: DataLike = None,
    ) -> HostArray:
        """Draw random sequences.

        Args:
            params: the parameters, such as ``result.params``.
            key: a seed or a JAX key.
            n: the total number of steps.
            covariates: ``(n, p)``, if the family is a regression.
            lengths: the sequences' lengths, which add up to ``n``; by default one sequence.
            latent_covariates: ``(n, p)``, if the transitions depend on them.

        Returns:
            The values ``(n, d)``, with the sequences end to end.
        """
        inputs = Data(None, covariates=covariates, latent_covariates=latent_covariates)
        model, params, rows = self.read_sample_arguments(params, n, inputs)
        first = first_steps(lengths, n)
        return self.family.decode(_sample(model, params, read_key(key), rows, first))


@jit
def _log_likelihoods(model: SequenceComponents, params: Params, packed: PackedSequences) -> Array:
    return packed.totals(model.score_steps(params, packed)).reshape(packed.starts.shape)


@jit
def _impute(model: SequenceComponents, params: Params, packed: PackedSequences) -> Array:
    return model.fill_steps(params, packed).reshape(packed.steps.values.shape)


@jit
def _sample(model: SequenceComponents, params: Params, key: Key, rows: Rows, first: Array) -> Array:
    return model.draw_steps(params, key, rows, first)
