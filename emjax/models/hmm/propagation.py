"""Where a Markov chain is expected to be, when no observation tells."""

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.data.packing import PackedSequences
from emjax.core.numerics import linalg
from emjax.core.types import Array


def propagate(transition: Array, states: Array, steps: int) -> Array:
    """The distributions ``(b, steps, k)`` that follow ``states (b, k)``.

    ``transition`` is ``(k, k)``, or ``(b, steps, k, k)`` with the matrix that leads into each step.
    """
    if transition.ndim > 2:
        products = lax.associative_scan(_compose, transition, axis=1)
        return (states[:, None, :, None] * products).sum(axis=2)
    ahead = numerics.matmul(states, transition)[:, None]
    # The first m distributions, times the matrix to the power m, are the next m.
    while ahead.shape[1] < steps:
        ahead = jnp.concatenate([ahead, numerics.matmul(ahead, transition)], axis=1)
        transition = _compose(transition, transition)
    return ahead[:, :steps]


def occupancy(initial: Array, transition: Array, span_weights: Array) -> Array:
    """The share ``(k,)`` of the steps that the chain is expected to spend in each state.

    Time is cut into spans: the first step, the second, the next two, the next four, and so on.
    Squaring the transition matrix then covers t steps in log t iterations.
    """

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        # The mean distribution over the first m steps, and the transition matrix to the power m.
        mean_so_far, power = carry
        next_span = (mean_so_far[:, None] * power).sum(axis=0)
        return ((mean_so_far + next_span) / 2, linalg.product(power, power)), next_span

    _, later = lax.scan(double, (initial, transition), length=len(span_weights) - 1)
    total = span_weights[0] * initial + (span_weights[1:, None] * later).sum(axis=0)
    return total / total.sum()


def span_weights(packed: PackedSequences) -> Array:
    """The total weight of the steps in each of `occupancy`'s spans."""
    n_spans = 1 + (packed.starts.shape[1] - 1).bit_length()
    ends = 2 ** jnp.arange(n_spans)[:, None]
    positions = packed.positions().ravel()
    in_span = (ends // 2 <= positions) & (positions < ends)
    return jnp.where(in_span, packed.step_weights.ravel(), 0).sum(axis=1)


def _compose(first: Array, second: Array) -> Array:
    """Multiply transition matrices, and undo the rounding of the rows' sums, which would grow."""
    product = numerics.matmul(first, second)
    return product / product.sum(axis=-1, keepdims=True)
