"""Turns a stream's batches into prepared slabs of one shape, read ahead of the device."""

import collections
import concurrent.futures
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from emjax.core.data.containers import AlignedBatches, Data, as_data, to_device
from emjax.core.data.stream import Stream
from emjax.core.errors import DataError, one_data_warning
from emjax.core.model import Model
from emjax.core.types import Array, PyTree
from emjax.engine import batches, threads
from emjax.engine.executors import parts
from emjax.engine.executors.local import digest
from emjax.engine.executors.parts import Inventory

T = TypeVar("T")

#: About how much data the device gets at once.
SLAB_BYTES = 2**24
_MOST_AHEAD = 4


def slab_rows(row_bytes: int) -> int:
    """How many rows of this size make a slab: a power of two, so that shapes recur."""
    return 2 ** max((SLAB_BYTES // row_bytes).bit_length() - 1, 0)


class Reader:
    """A stream that has been passed over twice: to bind the model, and to take stock.

    Attributes:
        model: the bound model.
        inventory: what the stream holds.
        size: the rows in a slab.
    """

    @one_data_warning()
    def __init__(self, model: Model, stream: Stream) -> None:
        self._stream = AlignedBatches(stream)
        summary = _fold(self._each(model.summarize, together=True), parts.add_summaries)
        self.model = model = parts.bind_to_all(model, [summary], lambda: next(iter(stream)))
        random = np.random.default_rng(0)
        pieces = self._each(self._prepare, together=True)
        self.inventory = _fold((Inventory.of(model, p, random) for p in pieces), Inventory.plus)
        enough = 2 ** (self.inventory.n_rows - 1).bit_length()
        self.size = min(slab_rows(batches.size_of(self.inventory.like)), enough)

    def slabs(self) -> Iterator[tuple[PyTree, Array]]:
        """One pass: prepared data of ``size`` rows on the device, with which of them count."""
        source = (to_device(parts.fill(piece, self.size)) for piece in self._pieces())
        ahead = threads.start(lambda: next(source, None), role="read")
        try:
            while (slab := ahead.result()) is not None:
                ahead = threads.start(lambda: next(source, None), role="read")
                yield slab
        finally:
            concurrent.futures.wait([ahead])

    def fingerprint(self) -> str:
        """A digest of all the rows, however they are batched."""
        return hashlib.sha256("".join(map(digest, self._pieces())).encode()).hexdigest()

    def _pieces(self) -> Iterator[PyTree]:
        """The prepared rows on the host, cut anew into pieces of ``size`` and one remainder."""
        model, like = self.model, self.inventory.like
        waiting, held, seen = [], 0, 0
        for piece in self._each(lambda batch: parts.conform(model, self._prepare(batch), like)):
            n, start = batches.length(piece), 0
            seen += n
            while start < n:
                stop = min(start + self.size - held, n)
                waiting.append(batches.gather(piece, slice(start, stop)))
                held, start = held + stop - start, stop
                if held == self.size:
                    yield batches.join(waiting)
                    waiting, held = [], 0
        if seen != self.inventory.n_rows:
            raise DataError(
                f"The stream gave {self.inventory.n_rows} rows in one pass and {seen} in another. "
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
                yield apply(number, _own(batch))
                continue
            begun.append(threads.start(functools.partial(apply, number, _own(batch))))
            if len(begun) > min(threads.n_threads(), _MOST_AHEAD):
                yield begun.popleft().result()
        yield from (future.result() for future in begun)


def _is_empty(data: Data) -> bool:
    """A filter may well leave a batch with no rows that count."""
    no_rows = hasattr(data.values, "__len__") and not len(data.values)
    return no_rows or (data.weights is not None and not np.any(data.weights))


def _own(batch: Any) -> Any:
    """A batch that stays as it is when the stream refills its buffer for the next."""
    if isinstance(batch, Data):
        return batch.replace(**{name: _own(value) for name, value in vars(batch).items()})
    return batch.copy() if type(batch) is np.ndarray else batch


def _fold(values: Iterator[T], combine: Callable[[T, T], T]) -> T:
    for first in values:
        return functools.reduce(combine, values, first)
    raise DataError(
        "The stream gave no rows. make_batches must return a fresh iterator each time that it is "
        "called, not one that is used up."
    )
