"""Data that is read a batch at a time."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from emjax.core.data.containers import Data, as_data
from emjax.core.errors import DataError
from emjax.core.types import DataLike


class Stream:
    """Data that does not fit in memory, for `fit`.

    Args:
        make_batches: returns a fresh iterator over the same batches each time that it is called.
            A batch is anything that `fit` takes as data, and batches may differ in length.

    Example:
        >>> import emjax as em
        >>> x = em.datasets.load("faithful")
        >>> stream = em.Stream(lambda: (x[i : i + 100] for i in range(0, len(x), 100)))
        >>> [len(batch) for batch in stream]  # Each iteration of em.fit makes such a pass.
        [100, 100, 72]
    """

    def __init__(self, make_batches: Callable[[], Iterable[DataLike]]) -> None:
        if not callable(make_batches):
            raise TypeError(
                "Stream takes a function that returns a fresh iterator of batches, as in "
                f"em.Stream(lambda: iter(batches)), not a {type(make_batches).__name__}."
            )
        self.make_batches = make_batches

    def __iter__(self) -> Iterator[DataLike]:
        return iter(self.make_batches())

    def __array__(self, *args: object, **kwargs: object) -> np.ndarray:
        raise DataError("Only em.fit reads a Stream. Elsewhere, pass one batch at a time.")


def slices(data: DataLike, size: int) -> Stream:
    """Make a stream of ``size`` rows at a time from an array, or from a `Data` of arrays."""
    n = len(as_data(data).values)
    # A group's rows may lie anywhere, and must all be in one batch.
    size = size if as_data(data).groups is None else n

    def batch(rows: slice) -> DataLike:
        if not isinstance(data, Data):
            return data[rows]
        fields = {name: value for name, value in vars(data).items() if value is not None}
        for name, value in fields.items():
            if len(value) != n:
                raise DataError(f"{name} has {len(value)} rows; expected the data's {n}.")
        return data.replace(**{name: value[rows] for name, value in fields.items()})

    return Stream(lambda: (batch(slice(start, start + size)) for start in range(0, n, size)))
