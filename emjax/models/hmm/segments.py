"""Cuts time into segments that are scanned side by side, and joins them up again.

A step of a scan costs much the same for one sequence as for a hundred, so a few long sequences are
best treated as many short ones. That needs the state's distribution at each cut. Filtering a
segment from each state in turn gives its `Transfer`, and a much shorter scan over the transfers
then finds those distributions exactly. Transfers compose associatively, so that scan can itself be
cut into groups, and the groups into groups, which makes its depth logarithmic.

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
from emjax.models.common.components import Temperature
from emjax.models.hmm.chains import VECTOR_WIDTH, log_divide, log_normalize

# On a CPU, shorter slots are never cut: that would save little, and doubles the compilation.
_MIN_STEPS_TO_CUT_ON_CPU = 512
# A step of all transfers takes b k³ operations, so cutting pays only while that is small enough.
_MAX_WORK_ON_CPU = 2**13
# A CPU joins segments one after another, which this limit keeps cheap.
_MAX_CUTS_ON_CPU = 512

# On an accelerator, cutting saves a dozen kernel launches a step. For a batch of restarts, about
# this many operations each take as long as those launches, by the device's nominal speed.
_MAX_WORK_ON_ACCELERATOR = 2**25
# Moving an entry of a transfer through memory takes about as long as this many operations.
_WORK_OF_AN_ENTRY = 64
# Every step of a segment and every member of a group costs launches, so both are kept short.
_SEGMENT_STEPS_ON_ACCELERATOR = 32
_MAX_GROUP_ON_ACCELERATOR = 16


class Grid(NamedTuple):
    """A way to cut ``b`` slots of ``t`` packed steps into ``s`` segments of ``l`` steps.

    Attributes:
        b: the number of slots, each of which holds one or more whole sequences.
        t: the number of steps in a slot.
        groups: the segments in a group, the groups in a group of groups, and so on up to a whole
            slot. `join` scans each of these levels. There are none if the slots are not cut.
    """

    b: int
    t: int
    groups: tuple[int, ...] = ()

    @classmethod
    def choose(cls, b: int, t: int, k: int, *, tempered: bool = False) -> "Grid":
        """Choose the grid for ``k`` states on this device. Cutting does ``k`` times the work."""
        if not device.is_cpu():
            return cls(b, t, _groups_on_accelerator(b, t, k))
        # Cutting changes the rounding, which could change Viterbi's choice between equal paths.
        return cls(b, t, () if tempered else _groups_on_cpu(b, t, k))

    @property
    def cuts(self) -> int:
        """The number of segments in a slot."""
        return math.prod(self.groups)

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
        """Rearrange ``(l, ..., s)`` as ``(b, t, ...)``, and drop the padding that `fold` added."""
        return jnp.moveaxis(array, -1, 0).reshape(self.b, -1, *array.shape[1:-1])[:, : self.t]

    def with_padding(self) -> "Grid":
        """The same segments, with the padding that `fold` adds counted as steps."""
        return self._replace(t=self.shape[0] * self.cuts)


def _groups_on_cpu(b: int, t: int, k: int) -> tuple[int, ...]:
    if t < _MIN_STEPS_TO_CUT_ON_CPU or b >= VECTOR_WIDTH or b * k**3 > _MAX_WORK_ON_CPU:
        return ()
    # The square root balances the scan within the segments against the scan across them. It is
    # rounded up to fill whole vectors.
    cuts = VECTOR_WIDTH * math.ceil(math.isqrt(t // b) / VECTOR_WIDTH)
    return (min(cuts, _MAX_CUTS_ON_CPU),)


def _groups_on_accelerator(b: int, t: int, k: int) -> tuple[int, ...]:
    # A segment's transfer has k² entries. With k steps or more, its emissions have as many, so
    # the memory stays proportional to t k.
    cuts = t // max(_SEGMENT_STEPS_ON_ACCELERATOR, k)
    # Cutting adds a third pass over the steps, so two segments would gain next to nothing.
    if cuts <= 2 or b * k**2 * max(k, _WORK_OF_AN_ENTRY) > _MAX_WORK_ON_ACCELERATOR:
        return ()
    levels = math.ceil(math.log2(cuts) / math.log2(_MAX_GROUP_ON_ACCELERATOR))
    lower = (round(cuts ** (1 / levels)),) * (levels - 1)
    return (*lower, math.ceil(cuts / math.prod(lower)))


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

    def forward(self, log_before: Array, temperature: Temperature) -> tuple[Array, Array]:
        """From the filter before the stretch, find the one after it and the log-likelihood."""
        earlier, total = log_normalize(log_before + self.log_likelihood, temperature)
        _, log_after = numerics.softmax(earlier[:, None] + self.log_filter, temperature)
        return jnp.where(self.has_start, self.log_filter[0], log_after), total

    def backward(self, log_future: Array, temperature: Temperature) -> Array:
        """Add this stretch to the log-likelihood of the later steps, given the state before."""
        paths = self.log_filter.swapaxes(0, 1) + log_future[:, None]
        return self._followed_by(numerics.softmax(paths, temperature)[1])

    def then(self, later: "Transfer", temperature: Temperature) -> "Transfer":
        """The transfer of this stretch followed by a ``later`` one."""
        log_filter, total = jax.vmap(lambda row: later.forward(row, temperature))(self.log_filter)
        return Transfer(self._followed_by(total), log_filter, self.has_start | later.has_start)

    def _followed_by(self, log_later: Array) -> Array:
        """Add the log-likelihood of later steps, unless those belong to another sequence."""
        total = self.log_likelihood + jnp.where(self.has_start, 0, log_later)
        return log_divide(total, lax.stop_gradient(total.max(axis=0)))


def join(
    transfers: Transfer, groups: tuple[int, ...], temperature: Temperature
) -> tuple[Array, Array]:
    """Find what each segment needs to know of the other segments of its slot.

    Args:
        transfers: those of all ``s`` segments.
        groups: as in `Grid`.
        temperature: as in the chain that made the transfers.

    Returns:
        The log filter just before each segment, and the log-likelihood of the steps after each
        segment given its last state. Both are ``(k, s)``.
    """

    def members_first(leaf: Array) -> Array:
        return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], -1, groups[0]), -1, 0)

    def by_segment(members: Array) -> Array:
        return jnp.moveaxis(members, 0, -1).reshape(transfers.log_likelihood.shape)

    def extend(so_far: Transfer, later: Transfer) -> tuple[Transfer, None]:
        return so_far.then(later, temperature), None

    def forward(log_before: Array, member: Transfer) -> tuple[Array, Array]:
        return member.forward(log_before, temperature)[0], log_before

    def backward(log_future: Array, member: Transfer) -> tuple[Array, Array]:
        return member.backward(log_future, temperature), log_future

    # First find the same two things for whole groups. A group that is a whole slot needs neither.
    members = jax.tree.map(members_first, transfers)
    log_before = log_future = jnp.zeros_like(members.log_likelihood[0])
    if len(groups) > 1:
        first, rest = (Transfer(*(leaf[part] for leaf in members)) for part in (0, slice(1, None)))
        log_before, log_future = join(lax.scan(extend, first, rest)[0], groups[1:], temperature)

    _, log_before = lax.scan(forward, log_before, members)
    _, log_future = lax.scan(backward, log_future, members, reverse=True)
    return by_segment(log_before), by_segment(log_future)
