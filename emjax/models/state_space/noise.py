"""The set that the noise covariances of a state-space model live in."""

import numpy as np

from emjax.constraints import PositiveDefinite


class BlockDiagonal(PositiveDefinite):
    """A covariance of which ``fixed`` may leave diagonal blocks free, with zeros around them.

    The rows of a block need not be neighbours. The Cholesky factor of such a matrix has the same
    zeros, so the coordinates of `PositiveDefinite` keep them. Q is a sum over the blocks, so each
    block's best value is its part of the best unconstrained covariance.
    """

    def violation(self, value: np.ndarray) -> str | None:
        free = np.isnan(value)
        identity = np.eye(value.shape[-1], dtype=bool)
        in_block = (free & identity).any(axis=-1)
        beside_block = (in_block[..., :, None] | in_block[..., None, :]) & ~free
        # Two rows are in one block exactly if they have a free column in common.
        forms_blocks = np.array_equal(free, free @ free.swapaxes(-1, -2))
        if not forms_blocks or value[beside_block].any():
            return (
                "given whole, or with NaN for free diagonal blocks and zeros beside them, as in "
                "np.where(np.eye(d), np.nan, 0)"
            )
        return super().violation(np.where(free, identity, value))
