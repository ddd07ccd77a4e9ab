"""Sequences of any lengths, packed end to end into slots of one length.

Compiled code needs rectangular arrays. Padding every sequence to the longest could waste almost all
of the work, so several short sequences share one row of the rectangle, which is called a slot.
Groups of rows are packed in the same way.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.data.padding import SEQUENCE_LADDER, padded_sizes, resized
from emjax.core.model import Model
from emjax.core.module import Module
from emjax.core.runtime import device
from emjax.core.types import Array, HostArray, Prepared

# A CPU adds up a sequence fastest one step at a time. A longer sum would lose too many digits.
_MOST_STEPS_IN_TURN = 256


class Packed(Module):
    """Packed sequences or groups: ``b`` independent slots of ``t`` steps each.

    A slot is as long as the longest sequence. It holds one or more whole sequences, followed by
    padding. Each step of padding is a copy of a real step, and counts as a sequence of its own with
    weight zero. So the models need no special case for padding.

    Attributes:
        steps: ``values (b, t, d)``, with their labels and covariates. ``steps.weights (b, t)``
            gives each step the weight of its sequence.
        starts: ``(b, t)``, true at the first step of a sequence.
        weights: ``(b,)``, how many times each slot counts, on top of its sequences' own weights.
    """

    steps: Rows
    starts: Array
    weights: Array

    @property
    def step_weights(self) -> Array:
        """How many times each step counts, ``(b, t)``."""
        return self.weights[:, None] * self.steps.weights

    @property
    def start_weights(self) -> Array:
        """How many times each sequence counts, at its first step; zero elsewhere, ``(b, t)``."""
        return self.weights[:, None] * self.steps.weights * self.starts

    def positions(self) -> Array:
        """Count the steps that precede each step in its own sequence, ``(b, t)``."""
        steps = jnp.arange(self.starts.shape[1])
        return steps - jax.lax.cummax(self.starts * steps, axis=1)

    def remaining(self) -> Array:
        """Count the steps that follow each step in its own sequence, ``(b, t)``."""
        ends = jnp.roll(self.starts, -1, axis=1)
        return self.replace(starts=ends[:, ::-1]).positions()[:, ::-1]

    def rows(self) -> Rows:
        """Return all ``b t`` steps as rows, slot after slot, weighted by `step_weights`."""
        steps = self.steps.replace(weights=self.step_weights)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), steps)

    def totals(self, values: Array) -> Array:
        """Replace each step's entry of ``values (..., b t)`` by the sum over its sequence."""
        t = self.starts.shape[1]
        if device.is_cpu() and t <= _MOST_STEPS_IN_TURN:
            sequence = jnp.cumsum(self.starts.ravel()) - 1
            return jnp.zeros_like(values).at[..., sequence].add(values)[..., sequence]

        # An accelerator would add a sequence's steps one at a time, in an order that varies between
        # runs. So find running sums instead, in rounds that each double the steps in a sum.
        steps, positions = jnp.arange(self.starts.size), self.positions().ravel()

        def double(level: Array, sums: Array) -> Array:
            return sums + jnp.where(positions >= 1 << level, jnp.roll(sums, 1 << level, axis=-1), 0)

        sums = jax.lax.fori_loop(0, (t - 1).bit_length(), double, values)
        return sums[..., steps + self.remaining().ravel()]

    # The bootstrap and cross-validation work on whole sequences through the methods below, which
    # run on the host.

    def sequence_weights(self) -> HostArray:
        """Return the weight of each sequence, slot after slot. Each step of padding adds a zero."""
        return self.start_weights[self.starts]

    def reweight_sequences(self, factors: np.ndarray) -> Self:
        """Multiply each sequence's weight by a factor, given in the order of `sequence_weights`."""
        sequence_of_step = self.starts.cumsum().reshape(self.starts.shape) - 1
        weights = self.steps.weights * factors[sequence_of_step]
        return self.replace(steps=self.steps.replace(weights=weights))


class PackedSequences(Packed):
    """The prepared data of a sequence model, whose steps come in an order that matters."""

    def without_endings(self, n_parts: int) -> Self:
        """Turn the last ``length // n_parts`` steps of each sequence into padding."""
        firsts = np.flatnonzero(self.starts)
        lengths = np.diff(firsts, append=self.starts.size)
        first_dropped = (firsts + lengths - lengths // n_parts).repeat(lengths)
        dropped = (np.arange(self.starts.size) >= first_dropped).reshape(self.starts.shape)
        steps = self.steps.replace(weights=self.steps.weights * ~dropped)
        return self.replace(steps=steps, starts=self.starts | dropped)

    def unpack(self, lengths: np.ndarray) -> Rows:
        """Undo `pack`: return the real steps in their original order, given the same lengths."""
        places, _ = place(lengths, int(lengths.sum()))
        return jax.tree.map(lambda leaf: leaf[places], self.rows())


class PackingModel(Model):
    """A model whose prepared data may be `Packed`. Its independent rows are then the slots."""

    independent_rows = True

    def widen(self, data: Prepared, like: Prepared) -> Prepared:
        if not isinstance(data, Packed):
            return super().widen(data, like)
        extra = like.starts.shape[1] - data.starts.shape[1]

        def pad(leaf: HostArray, **options: Any) -> np.ndarray:
            return np.pad(leaf, [(0, 0), (0, extra)] + [(0, 0)] * (leaf.ndim - 2), **options)

        wide = jax.tree.map(lambda leaf: pad(leaf, mode="edge") if leaf.ndim > 1 else leaf, data)
        return wide.replace(
            steps=wide.steps.replace(weights=pad(data.steps.weights)),
            starts=pad(data.starts, constant_values=True),
        )

    def _padded_shapes(self, data: Prepared) -> Prepared:
        if not isinstance(data, Packed):
            return super()._padded_shapes(data)
        sizes = padded_sizes(data.starts.shape, data.steps.values.shape[2], SEQUENCE_LADDER)
        return jax.tree.map(lambda leaf: resized(leaf, sizes[: leaf.ndim]), data)

    def reweight(self, data: Prepared, factors: Array) -> Prepared:
        if not isinstance(data, Packed):
            return super().reweight(data, factors)
        return data.replace(weights=data.weights * factors)

    def n_observations(self, data: Prepared) -> Any:
        return data.step_weights.sum() if isinstance(data, Packed) else super().n_observations(data)


class SequenceModel(PackingModel):
    """A model whose prepared data is `PackedSequences`."""

    def divisible(self, shape: tuple[int, ...]) -> bool:
        # Only an array (b, t, d) has whole sequences along its first axis.
        return len(shape) == 3


def pack(rows: Rows, lengths: HostArray) -> PackedSequences:
    """Pack ``rows``, which ``lengths`` cuts into sequences. NumPy arrays stay on the host."""
    n = len(rows.weights)
    places, (b, t) = place(lengths, n)
    # The row that each place takes its step from. Padding copies row 0.
    source = np.zeros(b * t, int)
    source[places] = np.arange(n)
    is_real = np.zeros(b * t, bool)
    is_real[places] = True

    starts = mark_starts(lengths, n)[source] | ~is_real
    steps = jax.tree.map(lambda leaf: leaf[source], rows)
    steps = steps.replace(weights=steps.weights * is_real)
    steps = jax.tree.map(lambda leaf: leaf.reshape(b, t, *leaf.shape[1:]), steps)
    return PackedSequences(steps, starts.reshape(b, t), np.ones(b, numerics.float_dtype()))


def unpack_array(array: HostArray, lengths: HostArray, n: int) -> Any:
    """Undo `pack` for an ``array (b, t, ...)``, which may have been padded. Gives ``(n, ...)``."""
    places, (b, t) = place(lengths, n)
    array = array if numerics.is_traced(array) else np.asarray(array)
    return array[:b, :t].reshape(b * t, *array.shape[2:])[places]


def place(lengths: HostArray, n: int) -> tuple[np.ndarray, tuple[int, int]]:
    """Decide where each of ``n`` steps goes, in sequences of these ``lengths``.

    Sequences are taken longest first, and a new slot begins when the next sequence does not fit.
    The first slot is then full, and any two neighbours hold more than ``t`` steps together, so less
    than half of the result is padding. Traced lengths are unknown, so all steps go into one slot.

    Returns:
        Each step's index in the flattened slots, and the shape ``(b, t)`` of the slots.
    """
    if numerics.is_traced(lengths):
        return np.arange(n), (1, n)
    lengths = np.asarray(lengths)
    order = np.argsort(-lengths, kind="stable")
    t = int(lengths[order[0]])
    if lengths[order[-1]] == t:
        return np.arange(n), (len(lengths), t)

    # With the sorted sequences laid end to end, sequence i begins at edges[i]. If it is the first
    # in a slot, then first_left_out[i] is the first in the next slot.
    edges = np.concatenate([[0], np.cumsum(lengths[order])])
    first_left_out = np.searchsorted(edges, edges + t, side="right") - 1
    firsts = [0]
    while firsts[-1] < len(lengths):
        firsts.append(first_left_out[firsts[-1]])
    b = len(firsts) - 1

    padding_before_slot = np.arange(b) * t - edges[firsts[:-1]]
    packed_start = np.empty_like(lengths)
    packed_start[order] = edges[:-1] + np.repeat(padding_before_slot, np.diff(firsts))
    given_start = np.cumsum(lengths) - lengths
    return np.arange(n) + np.repeat(packed_start - given_start, lengths), (b, t)


def mark_starts(lengths: HostArray, n: int) -> Any:
    """Mark which of ``n`` steps begin a sequence, in sequences of these ``lengths``."""
    firsts = lengths.cumsum() - lengths
    if numerics.is_traced(lengths):
        return jnp.zeros(n, bool).at[firsts].set(True)
    return np.bincount(firsts, minlength=n) > 0
