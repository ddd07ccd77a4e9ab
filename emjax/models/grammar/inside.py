"""The inside algorithm, and the best parse that its Viterbi form gives.

The chart holds, for every span of words and every symbol A, the log probability that A generates
exactly that span. It is filled in order of increasing width, by the recursion

    chart[span, A] = log Σ_splits Σ_B,C binary[A, B, C] exp(chart[left, B] + chart[right, C]).

Its axes are ``(width - 1, symbol, position of the span's first word)``. The ``n`` words of all
sentences are laid end to end, so that sentences of any lengths share one array. Spans that cross
from one sentence into the next are computed too, but no span within a sentence depends on them.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core import numerics
from emjax.core.types import Array, Scalar

#: A token of a sentence. None stands for any word.
Word: TypeAlias = int | str | None
#: A parse: ``(symbol, word)`` or ``(symbol, left parse, right parse)``.
Tree: TypeAlias = "tuple[int, Word] | tuple[int, Tree, Tree]"

#: One step of the recursion. It takes the chart's entries for the left and right parts of the spans
#: of one width, each ``(splits, a, n)``, and returns the entries for the whole spans, ``(a, n)``.
Combine: TypeAlias = Callable[[Array, Array], Array]

# On the fast path, the log scale of an impossible span is the lowest float divided by this. That is
# far below any real log probability, yet several such scales can be added without overflow.
_OVERFLOW_MARGIN = 2**20


def fill_chart(words: Array, combine: Combine, t: int) -> Array:
    """Fill the chart ``(t, a, n)`` for widths 1 to ``t``, given its first row ``words (a, n)``."""
    if t == 1:
        return words[None]

    def next_width(
        carry: tuple[Array, Array, Array], index: Array
    ) -> tuple[tuple[Array, Array, Array], Array]:
        # left[s] is the entry for the first s + 1 words of each span, and right[s] the entry for
        # its other words. When the spans grow by a word, the left parts stay and gain one more
        # split. The right parts start one word later, and each moves to the next split.
        left, right, previous = carry
        left = lax.dynamic_update_index_in_dim(left, previous, index, axis=0)
        right = jnp.roll(jnp.concatenate([previous[None], right[:-1]]), -1, axis=-1)
        spans = combine(left, right)
        return (left, right, spans), spans

    empty = jnp.full((t - 1, *words.shape), -jnp.inf, words.dtype)
    _, wider = lax.scan(next_width, (empty, empty, words), jnp.arange(t - 1))
    return jnp.concatenate([words[None], wider])


def combine_in_log_space(log_binary: Array, temperature: Scalar | float | None = None) -> Combine:
    """Build the stable path's step, which sums by log-sum-exp and so never underflows.

    At ``temperature`` zero the sums become maxima, which is the Viterbi algorithm.
    """
    log_rules = log_binary.reshape(len(log_binary), -1).T  # (B C, A)

    def combine(left: Array, right: Array) -> Array:
        # Sum over the splits for each pair of symbols B C, and then over the pairs for each A.
        _, log_pairs = numerics.softmax(left[:, :, None] + right[:, None], temperature)
        log_terms = log_rules[..., None] + log_pairs.reshape(len(log_rules), 1, -1)
        return numerics.softmax(log_terms, temperature)[1]

    return combine


def combine_scaled(log_binary: Array, log_floor: Scalar) -> Combine:
    """Build the fast path's step, which multiplies probabilities that are rescaled for each span.

    It needs far fewer exponentials, but a symbol that is much less likely than another on the same
    span underflows. So a floor that exceeds anything lost is added to every sum, which makes the
    result an upper bound. The derivative of the log-likelihood with respect to ``log_floor`` is the
    expected number of times that a parse uses the floor. If that is negligible, the bound is exact.
    """
    rules = jnp.exp(log_binary).reshape(len(log_binary), -1)  # (A, B C)

    def finite_max(logs: Array, axis: int) -> Array:
        highest = lax.stop_gradient(logs.max(axis=axis, keepdims=True))
        return jnp.maximum(highest, jnp.finfo(logs.dtype).min / _OVERFLOW_MARGIN)

    def combine(left: Array, right: Array) -> Array:
        # Scale the two parts so that the largest product for each span is 1.
        left_scale = finite_max(left, 1)
        span_scale = finite_max(left_scale + finite_max(right, 1), 0)
        left = jnp.exp(left - left_scale)
        right = jnp.exp(right + (left_scale - span_scale))
        pairs = (left[:, :, None] * right[:, None]).sum(axis=0).reshape(rules.shape[1], -1)
        return jnp.log(numerics.matmul(rules, pairs) + jnp.exp(log_floor)) + span_scale[0]

    return combine


def best_tree(chart: np.ndarray, log_binary: np.ndarray, words: Sequence[Word]) -> "Tree | None":
    """Trace the most probable parse of one sentence back through its Viterbi ``chart``.

    This runs on the host. It returns None if the sentence has no parse.
    """

    def parse(symbol: int, first: int, width: int) -> Tree:
        if width == 1:
            return symbol, words[first]
        left_widths = np.arange(1, width)
        left = chart[left_widths - 1, :, first]
        right = chart[width - left_widths - 1, :, first + left_widths]
        scores = log_binary[symbol] + left[:, :, None] + right[:, None]
        split, b, c = map(int, np.unravel_index(scores.argmax(), scores.shape))
        left_width = split + 1
        return symbol, parse(b, first, left_width), parse(c, first + left_width, width - left_width)

    has_parse = chart[len(words) - 1, 0, 0] > -np.inf
    return parse(0, 0, len(words)) if has_parse else None
