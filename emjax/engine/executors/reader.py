"""Turns a stream's batches into prepared batches of one shape, which are read ahead of time."""

import collections
import concurrent.futures
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from emjax.core.data.containers import AlignedBatches, Data, as_data, to_device
from emjax.core.data.padding import fill
from emjax.core.data.stream import Stream
from emjax.core.errors import DataError, one_data_warning
from emjax.core.model import Model
from emjax.core.types import Array, PyTree
from emjax.engine import batches, threads
from emjax.engine.executors import pieces
from emjax.engine.executors.local import digest
from emjax.engine.executors.pieces import PiecesSummary

T = TypeVar("T")

#: About how much data the device gets at once.
BATCH_BYTES = 2**24
_MOST_AHEAD = 4


def batch_rows(row_bytes: int) -> int:
    """How many rows of this size the device gets at once: a power of two, so that shapes recur."""
    return 2 ** max((BATCH_BYTES // row_bytes).bit_length() - 1, 0)


class Reader:
    """A stream that has been read twice: to bind the model, and to count and sample its rows.

    Attributes:
        model: the bound model.
        summary: what the stream holds.
        size: the rows in each batch that the device gets.
    """

    @one_data_warning()
    def __init__(self, model: Model, stream: Stream) -> None:
        self._stream = AlignedBatches(stream)
        model_summary = _fold(self._each(model.summarize, together=True), pieces.add_summaries)
        self.model = model = pieces.bind_to_all(model, [model_summary], lambda: next(iter(stream)))
        random = np.random.default_rng(0)
        prepared = self._each(self._prepare, together=True)
        self.summary = _fold(
            (PiecesSummary.of(model, p, random) for p in prepared), PiecesSummary.followed_by
        )
        enough = 2 ** (self.summary.n_rows - 1).bit_length()
        self.size = min(batch_rows(batches.size_of(self.summary.like)), enough)

    def device_batches(self) -> Iterator[tuple[PyTree, Array]]:
        """One pass: prepared data of ``size`` rows on the device, with which of them count."""
        source = (to_device(fill(piece, self.size)) for piece in self._pieces())
        ahead = threads.start(lambda: next(source, None), role="read")
        try:
            while (device_batch := ahead.result()) is not None:
                ahead = threads.start(lambda: next(source, None), role="read")
                yield device_batch
        finally:
            concurrent.futures.wait([ahead])

    def fingerprint(self) -> str:
        """A digest of all the rows, however they are batched."""
        return hashlib.sha256("".join(map(digest, self._pieces())).encode()).hexdigest()

    def _pieces(self) -> Iterator[PyTree]:
        """The prepared rows on the host, cut anew into pieces of ``size`` and one remainder."""
        model, like = self.model, self.summary.like
        waiting, n_waiting, seen = [], 0, 0
        for piece in self._each(lambda batch: pieces.conform(model, self._prepare(batch), like)):
            n, start = batches.length(piece), 0
            seen += n
            while start < n:
                stop = min(start + self.size - n_waiting, n)
                waiting.append(batches.gather(piece, slice(start, stop)))
                n_waiting, start = n_waiting + stop - start, stop
                if n_waiting == self.size:
                    yield batches.join(waiting)
                    waiting, n_waiting = [], 0
        if seen != self.summary.n_rows:
            raise DataError(
                f"The stream gave {self.summary.n_rows} rows in one pass and {seen} in another. "
                "make_batches must return a fresh iterator over the same rows each time."
            )
        if waiting:
            yield batches.join(waiting)

    def _prepare(self, batch: Any) -> PyTree:
        return batches.to_host(self.model.prepare(batch))

    def _each(self, function: Callable[[Any], T], *, together: bool = False) -> Iterator[T]:
        """``function`` of each batch, in order. ``together`` works on several at once."""

        def apply(number: int, batch: Any) -> T:
            try:
                return function(batch)
            except DataError as error:
                raise DataError(f"In batch {number} of the stream: {error}") from None

        begun: collections.deque[concurrent.futures.Future[T]] = collections.deque()
        for number, batch in enumerate(self._stream):
            if _is_empty(as_data(batch)):
                continue
            if not together:
                yield apply(number, _copied(batch))
                continue
            begun.append(threads.start(functools.partial(apply, number, _copied(batch))))
            if len(begun) > min(threads.n_threads(), _MOST_AHEAD):
                yield begun.popleft().result()
        yield from (future.result() for future in begun)


def _is_empty(data: Data) -> bool:
    """Whether a batch has no rows that count, as a filter in the stream may well leave it."""
    no_rows = hasattr(data.values, "__len__") and not len(data.values)
    return no_rows or (data.weights is not None and not np.any(data.weights))


def _copied(batch: Any) -> Any:
    """Copy a batch, since the stream may refill the same buffer for its next one."""
    if isinstance(batch, Data):
        return batch.replace(**{name: _copied(value) for name, value in vars(batch).items()})
    return batch.copy() if type(batch) is np.ndarray else batch


def _fold(values: Iterator[T], combine: Callable[[T, T], T]) -> T:
    for first in values:
        return functools.reduce(combine, values, first)
    raise DataError(
        "The stream gave no rows. make_batches must return a fresh iterator each time that it is "
        "called, not one that is used up."
    )
