"""Decides which restarts share a block, and how large the blocks are."""

from typing import NamedTuple

import numpy as np

from emjax.engine import batches


class Ladder(NamedTuple):
    """The sizes that a block may have. Each size costs a compilation, so there are few.

    Attributes:
        sizes: the numbers of slots, in ascending order.
    """

    sizes: tuple[int, ...]

    def slots_for(self, restarts: np.ndarray) -> int:
        """The smallest size that holds these restarts."""
        return next(size for size in self.sizes if size >= len(restarts))

    def pack(self, index: np.ndarray, last: list[np.ndarray], idle: np.ndarray) -> list[np.ndarray]:
        """Divide the restarts ``index`` among blocks.

        Repacking takes the restarts through the host. So the blocks of the last round are kept if
        they can be, unless new ones would have fewer slots.

        Args:
            index: the restarts to step.
            last: the restarts of each block of the last round.
            idle: whether each restart of the fit may stay in its block although it has ended.
        """
        if not len(index):
            return []
        wanted = np.zeros(len(idle), bool)
        wanted[index] = True
        kept, packed = [block for block in last if wanted[block].any()], self._cut(index)
        if not kept or max(map(len, kept)) > self.sizes[-1]:
            return packed
        held = np.concatenate(kept)
        can_keep = np.array_equal(np.sort(held[~idle[held]]), index)
        return kept if can_keep and self._slots_of(kept) <= self._slots_of(packed) else packed

    def _cut(self, index: np.ndarray) -> list[np.ndarray]:
        """Full blocks of the largest size, and one or two with the fewest slots for the rest."""
        *full, rest = batches.cut(index, self.sizes[-1])
        ways = [batches.cut(rest, size) for size in reversed(self.sizes) if 2 * size >= len(rest)]
        return full + min(ways, key=self._slots_of)

    def _slots_of(self, blocks: list[np.ndarray]) -> int:
        return sum(map(self.slots_for, blocks))
