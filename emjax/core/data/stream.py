"""Data that is read a batch at a time."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from emjax.core.data.containers import Data, as_data
from emjax.core.errors import DataError


class Stream:
    """Data that does not fit in memory, for `fit`.

    Args:
        make_batches: returns a fresh iterator over the same batches each time that it is called.
            A batch is anything that `fit` takes as data, and batches may differ in length.
    """

    def __init__(self, make_batches: Callable[[], Iterable[Any]]) -> None:
        if not callable(make_batches):
            raise TypeError(
                "Stream takes a function that returns a fresh iterator of batches, as in "
                f"em.Stream(lambda: iter(batches)), not a {type(make_batches).__name__}."
            )
        self.make_batches = make_batches

    def __iter__(self) -> Iterator[Any]:
        return iter(self.make_batches())

    def __array__(self, *args: Any, **kwargs: Any) -> np.ndarray:
        raise DataError("Only em.fit reads a Stream. Elsewhere, pass one batch at a time.")


def slices(data: Any, size: int) -> Stream:
    """An array, or a `Data` of arrays, as a stream of ``size`` rows at a time."""
    n = len(as_data(data).values)

    def batch(rows: slice) -> Any:
        if not isinstance(data, Data):
            return data[rows]
        fields = {name: value for name, value in vars(data).items() if value is not None}
        for name, value in fields.items():
            if len(value) != n:
                raise DataError(f"{name} has {len(value)} rows; expected the data's {n}.")
        return data.replace(**{name: value[rows] for name, value in fields.items()})

    return Stream(lambda: (batch(slice(start, start + size)) for start in range(0, n, size)))
