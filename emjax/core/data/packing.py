"""Sequences of any lengths, packed end to end into lanes of one length."""

from typing import Any

import jax
import numpy as np

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.model import Model
from emjax.core.module import Module
from emjax.core.types import Array


class PackedSequences(Module):
    """The prepared data of a sequence model. PackedSequences are independent, and lead every array.

    A lane is as long as the longest sequence and holds one or more whole sequences. Each step of
    the padding that follows them repeats a real step, as a sequence of its own with weight zero.

    Attributes:
        steps: ``values (b, t, d)`` and all that goes with them. The ``weights (b, t)`` are those
            of each step's sequence.
        starts: ``(b, t)``, true at the first step of a sequence.
        weights: ``(b,)``, how many times each lane counts, on top of its sequences' own weights.
    """

    steps: Rows
    starts: Array
    weights: Array

    @property
    def step_weights(self) -> Array:
        """How many times each step counts, ``(b, t)``."""
        return self.weights[:, None] * self.steps.weights

    def positions(self) -> Array:
        """How many steps of its own sequence lie before each step, ``(b, t)``."""
        steps = jax.numpy.arange(self.starts.shape[1])
        return steps - jax.lax.cummax(self.starts * steps, axis=1)

    def remaining(self) -> Array:
        """How many steps of its own sequence lie after each step, ``(b, t)``."""
        ends = jax.numpy.roll(self.starts, -1, axis=1)
        return self.replace(starts=ends[:, ::-1]).positions()[:, ::-1]

    def rows(self) -> Rows:
        """All ``b t`` steps as rows, lane after lane, each with its whole weight."""
        steps = self.steps.replace(weights=self.step_weights)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), steps)


class SequenceModel(Model):
    """A model whose prepared data is `PackedSequences`."""

    independent_rows = True

    def divisible(self, shape: tuple[int, ...]) -> bool:
        return len(shape) == 3

    def widen(self, data: PackedSequences, like: PackedSequences) -> PackedSequences:
        extra = like.starts.shape[1] - data.starts.shape[1]

        def pad(leaf: Any, **options: Any) -> Any:
            return np.pad(leaf, [(0, 0), (0, extra)] + [(0, 0)] * (leaf.ndim - 2), **options)

        steps = jax.tree.map(lambda leaf: pad(leaf, mode="edge"), data.steps)
        return data.replace(
            steps=steps.replace(weights=pad(data.steps.weights)),
            starts=pad(data.starts, constant_values=True),
        )

    def reweight(self, data: PackedSequences, factors: Array) -> PackedSequences:
        return data.replace(weights=data.weights * factors)

    def n_observations(self, data: PackedSequences) -> Any:
        return data.step_weights.sum()


def place(lengths: Any, n: int) -> tuple[np.ndarray, tuple[int, int]]:
    """Where each of ``n`` steps lies in the flattened lanes, and the lanes' shape ``(b, t)``.

    Lanes are filled in turn, longest sequence first. The first lane is then full and any two
    neighbours hold more than one lane's worth, so padding is under half of the whole.
    """
    if numerics.is_traced(lengths):
        return np.arange(n), (1, n)
    order = np.argsort(-lengths, kind="stable")
    t = int(lengths[order[0]])
    if lengths[order[-1]] == t:
        return np.arange(n), (len(lengths), t)
    edges = np.concatenate([[0], np.cumsum(lengths[order])])
    overflowing = np.searchsorted(edges, edges + t, side="right") - 1
    firsts = [0]
    while firsts[-1] < len(lengths):
        firsts.append(overflowing[firsts[-1]])
    b = len(firsts) - 1
    offsets = np.empty_like(lengths)
    offsets[order] = edges[:-1] + np.repeat(np.arange(b) * t - edges[firsts[:-1]], np.diff(firsts))
    return np.arange(n) + np.repeat(offsets - (np.cumsum(lengths) - lengths), lengths), (b, t)


def mark_starts(lengths: Any, n: int) -> Any:
    """Which of ``n`` steps are the first of sequences with these ``lengths``."""
    firsts = lengths.cumsum() - lengths
    if numerics.is_traced(lengths):
        return jax.numpy.zeros(n, bool).at[firsts].set(True)
    return np.bincount(firsts, minlength=n) > 0


def pack(rows: Rows, lengths: Any) -> PackedSequences:
    """The lanes of ``rows``, which ``lengths (b,)`` cuts into sequences. Host arrays stay so."""
    n = len(rows.weights)
    places, (b, t) = place(lengths, n)
    source, real = np.zeros(b * t, int), np.zeros(b * t, bool)
    source[places], real[places] = np.arange(n), True
    starts = mark_starts(lengths, n)[source] | ~real
    steps = jax.tree.map(lambda leaf: leaf[source], rows)
    steps = steps.replace(weights=steps.weights * real)
    steps = jax.tree.map(lambda leaf: leaf.reshape(b, t, *leaf.shape[1:]), steps)
    return PackedSequences(steps, starts.reshape(b, t), np.ones(b, numerics.float_dtype()))
