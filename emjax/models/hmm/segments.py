"""Cuts time into segments that are scanned side by side, and joins them up again.

A step of a scan costs much the same for one sequence as for a hundred, so a few long sequences are
best treated as many short ones. That needs the state's distribution at each cut. Filtering a
segment from each state in turn gives its `Transfer`. Transfers compose associatively, so a second
and much shorter scan finds those distributions exactly.

See Hassan, Särkkä and García-Fernández (2021), Temporal parallelization of inference in hidden
Markov models, IEEE Transactions on Signal Processing.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.runtime import device
from emjax.core.types import Array

# Shorter slots are never cut: their scan is too short to repay the join.
_MIN_STEPS_TO_CUT = 256

# Composing two transfers takes k³ operations, so cutting pays only while b k³ is small enough.
_MAX_WORK_ON_CPU = 2**13
_MAX_WORK_ON_ACCELERATOR = 2**18

# An accelerator joins segments in logarithmic depth, so they can be short. The join's memory grows
# with k³, which limits the states.
_SEGMENT_STEPS_ON_ACCELERATOR = 32
_MAX_STATES_ON_ACCELERATOR = 32

# This many segments fill a CPU's vector registers. So this many slots need no cutting, and the
# number of cuts is a multiple of it.
_VECTOR_WIDTH = 16
# A CPU joins segments one after another, which this limit keeps cheap.
_MAX_CUTS_ON_CPU = 512


class Grid(NamedTuple):
    """A way to cut ``b`` slots of ``t`` packed steps into ``s`` segments of ``l`` steps.

    Attributes:
        b: the number of slots, each of which holds one or more whole sequences.
        t: the number of steps in a slot.
        cuts: the number of segments in a slot.
        parallel: whether segments are joined in logarithmic depth, or one after another.
    """

    b: int
    t: int
    cuts: int = 1
    parallel: bool = False

    @classmethod
    def choose(cls, b: int, t: int, k: int) -> "Grid":
        """Choose the grid for ``k`` states on this device. Cutting does ``k`` times the work."""
        uncut, work = cls(b, t), b * k**3
        if t < _MIN_STEPS_TO_CUT:
            return uncut
        if not device.is_cpu():
            if k > _MAX_STATES_ON_ACCELERATOR or work > _MAX_WORK_ON_ACCELERATOR:
                return uncut
            return cls(b, t, math.ceil(t / _SEGMENT_STEPS_ON_ACCELERATOR), parallel=True)
        if b >= _VECTOR_WIDTH or work > _MAX_WORK_ON_CPU:
            return uncut
        # The square root balances the scan within the segments against the scan across them.
        cuts = _VECTOR_WIDTH * math.ceil(math.isqrt(t // b) / _VECTOR_WIDTH)
        return cls(b, t, min(cuts, _MAX_CUTS_ON_CPU))

    @property
    def shape(self) -> tuple[int, int]:
        """``(l, s)``: the number of steps in a segment, and the number of segments."""
        return math.ceil(self.t / self.cuts), self.b * self.cuts

    def fold(self, array: Array, fill: bool | int | None = None) -> Array:
        """Rearrange ``(b, t, ...)`` as ``(l, s, ...)``, padding with ``fill`` or the last step."""
        length, segments = self.shape
        if extra := length * self.cuts - self.t:
            last = array[:, -1:] if fill is None else jnp.full_like(array[:, -1:], fill)
            array = jnp.concatenate([array, jnp.repeat(last, extra, axis=1)], axis=1)
        return array.reshape(segments, length, *array.shape[2:]).swapaxes(0, 1)

    def unfold(self, array: Array) -> Array:
        """Rearrange ``(l, s, ...)`` as ``(b, t, ...)``, and drop the padding that `fold` added."""
        return array.swapaxes(0, 1).reshape(self.b, -1, *array.shape[2:])[:, : self.t]

    def unfold_states(self, array: Array) -> Array:
        """Rearrange an array with one entry for each state from ``(l, k, s)`` to ``(b, t, k)``."""
        return self.unfold(array.swapaxes(1, 2))


class Transfer(NamedTuple):
    """The effect of a stretch of steps, given each possible state just before the stretch.

    Attributes:
        log_likelihood: ``(k, s)``, up to a constant, of the steps before any new sequence starts.
        log_filter: ``(k, k, s)``, the distribution of the state at the last step. The first axis
            is the state before the stretch.
        has_start: ``(s,)``, whether a new sequence starts in the stretch. The filter then does
            not depend on the earlier state.
    """

    log_likelihood: Array
    log_filter: Array
    has_start: Array

    def then(self, later: "Transfer") -> "Transfer":
        """The transfer of this stretch followed by a ``later`` one."""
        # Sum over the state between the two stretches, which is on the first axis of ``middle``.
        middle = self.log_filter.swapaxes(0, 1) + later.log_likelihood[:, None]
        _, total = numerics.softmax(middle)
        paths = log_divide(middle, total)[:, :, None] + later.log_filter[:, None]
        _, log_filter = numerics.softmax(paths)
        log_likelihood = self.log_likelihood + jnp.where(self.has_start, 0, total)
        return Transfer(
            log_divide(log_likelihood, lax.stop_gradient(log_likelihood.max(axis=0))),
            jnp.where(later.has_start, later.log_filter, log_filter),
            self.has_start | later.has_start,
        )


def join(transfers: Transfer, grid: Grid) -> tuple[Array, Array]:
    """Find what each segment needs to know of the other segments of its slot.

    Returns:
        The log filter just before each segment, and the log-likelihood of the steps after each
        segment given its last state. Both are ``(k, s)``.
    """

    def cuts_first(leaf: Array) -> Array:
        return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], grid.b, grid.cuts), -1, 0)

    def by_segment(*parts: Array) -> Array:
        return jnp.moveaxis(jnp.concatenate(parts), 0, -1).reshape(transfers.log_likelihood.shape)

    by_cut = jax.tree.map(cuts_first, transfers)
    # A slot begins with a new sequence, so a prefix's filter is the same for every earlier state.
    before = _accumulate(by_cut, grid.parallel, reverse=False).log_filter[:-1, 0]
    after = _accumulate(by_cut, grid.parallel, reverse=True).log_likelihood[1:]
    no_neighbour = jnp.zeros_like(after[:1])
    return by_segment(no_neighbour, before), by_segment(after, no_neighbour)


def log_divide(logs: Array, total: Array) -> Array:
    """Compute ``logs - total``, but leave -inf instead of NaN where ``total`` is -inf too."""
    return logs - jnp.where(total == -jnp.inf, 0, total)


def _accumulate(transfers: Transfer, parallel: bool, *, reverse: bool) -> Transfer:
    """Compose the transfers of every prefix of the first axis, or of every suffix."""

    def extend(so_far: Transfer, more: Transfer) -> Transfer:
        return more.then(so_far) if reverse else so_far.then(more)

    if parallel:
        return lax.associative_scan(jax.vmap(extend), transfers, reverse=reverse)

    def step(so_far: Transfer, more: Transfer) -> tuple[Transfer, Transfer]:
        extended = extend(so_far, more)
        return extended, extended

    # Begin with the transfer of no steps, which leaves every state where it is.
    zeros = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), transfers)
    diagonal = jnp.eye(len(zeros.log_filter), dtype=bool)[..., None]
    identity = zeros._replace(log_filter=jnp.where(diagonal, zeros.log_filter, -jnp.inf))
    return lax.scan(step, identity, transfers, reverse=reverse)[1]
