"""Components that fit a few rows which happen to lie close together. Any large sample has some."""

import jax.numpy as jnp

from emjax.core.types import Array


def accidents(counts: Array, variance: Array, separation: Array, n_free: int) -> Array:
    """Which components ``(k,)`` are small, thin and inside another, all at once.

    A small cluster that stands apart is real, and so is a tight one with many rows.

    Args:
        counts: ``(k,)``, how many rows each holds.
        variance: ``(k,)``.
        separation: ``(k, k)``, the squared distances between their centres.
        n_free: how many rows a centre can pass through exactly.
    """
    small = (counts < 2 * n_free + 8) & (counts < counts.sum() / 4)
    hosts = (variance > 50 * variance[:, None]) & (separation < 25 * variance)
    return small & jnp.any(hosts & (counts > counts[:, None]), axis=1)
