"""Reads a corpus."""

from typing import Any

import numpy as np

from emjax.core import numerics
from emjax.core.data.containers import as_data
from emjax.core.data.packing import PackedSequences
from emjax.core.data.sequences import Sequences, read_sequences
from emjax.core.errors import DataError


def read_sentences(data: Any) -> Sequences:
    """Validate sentences: lists of tokens, strings of words, or the rows of an array.

    A token is one value, so unlike other sequences, equally long lists are not ambiguous.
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


def _as_sequences(values: Any) -> Any:
    values = [values] if isinstance(values, str) else values
    if len(getattr(values, "shape", ())) == 2 and hasattr(values, "dtype"):
        return values[..., None]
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
    lists = list | tuple
    return [np.array(item, object) if isinstance(item, lists) else item for item in items]
