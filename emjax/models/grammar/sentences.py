"""Sentences on the host: reading a user's corpus, and drawing sentences from a grammar."""

import numpy as np

from emjax.core import numerics
from emjax.core.data.containers import as_data
from emjax.core.data.packing import PackedSequences
from emjax.core.data.sequences import Sequences, read_sequences
from emjax.core.errors import DataError
from emjax.core.types import DataLike

# If the binary rules have too much probability, a derivation may never end. Give up at this length.
_MAX_SENTENCE_LENGTH = 100_000


def read_sentences(data: DataLike) -> Sequences:
    """Validate sentences: lists of tokens, strings of words, or the rows of an array.

    Other sequence models refuse a list of equally long lists, which could also be one sequence of
    vectors. A token is always a single value, so here such a list is several sentences.
    """
    if isinstance(data, PackedSequences):
        return read_sequences(data)
    data = as_data(data)
    if data.covariates is not None:
        raise DataError("covariates were given, but a grammar takes none.")
    if data.lengths is None:
        data = data.replace(values=_as_sequences(data.values))
    sequences = read_sequences(data)
    if (d := sequences.table.shape[1]) != 1:
        raise DataError(f"data has {d} values for each word; expected a list of lists of tokens.")
    return sequences


def _as_sequences(values: DataLike) -> DataLike:
    """Rewrite a corpus in a form that `read_sequences` reads as one sequence for each sentence."""
    values = [values] if isinstance(values, str) else values
    if len(getattr(values, "shape", ())) == 2 and hasattr(values, "dtype"):
        return values[..., None]  # The rows of a 2-D array are sentences.
    if numerics.is_traced(values) or not np.iterable(values) or hasattr(values, "columns"):
        return values
    items = list(values)
    if items and all(isinstance(item, str) for item in items):
        items = [item.split() for item in items]
        if max(map(len, items)) == 1:
            raise DataError(
                "data is a list of single words, which can mean two things. For one sentence, "
                "pass [data]. For sentences of letters, pass [list(s) for s in data]."
            )
    return [np.array(item, object) if isinstance(item, list | tuple) else item for item in items]


def random_sentence(cumulative: np.ndarray, rng: np.random.Generator) -> list[int]:
    """Draw a sentence by always expanding the leftmost symbol, starting from symbol 0.

    Args:
        cumulative: the cumulative probabilities of each symbol's rules, ``(a, a² + v)``: first the
            binary rules, and then the lexical ones.
        rng: the source of the draws.

    Returns:
        The words, as positions in the vocabulary.
    """
    a = len(cumulative)
    stack = [0]
    words: list[int] = []
    while stack:
        thresholds = cumulative[stack.pop()]
        rule = int(np.searchsorted(thresholds, rng.random() * thresholds[-1], side="right"))
        if rule < a * a:
            left, right = divmod(rule, a)
            stack += [right, left]
        else:
            words.append(rule - a * a)
        if len(stack) + len(words) > _MAX_SENTENCE_LENGTH:
            raise ValueError(
                f"A sentence grew beyond {_MAX_SENTENCE_LENGTH:,} words, so this grammar's "
                "derivations need not end. Give its lexical rules more of the probability."
            )
    return words
