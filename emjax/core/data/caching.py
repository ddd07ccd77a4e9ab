"""Lets a fit convert and validate the user's data once, although several hooks read it.

`Model.bind` and `Model.prepare` each get the data as the user passed it, and each reads it.
Converting a data frame or a nested list can take longer than the fit, so within `reading_once`
the functions marked `cached_read` return what they returned the first time.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, TypeVar, cast

Reader = TypeVar("Reader", bound=Callable[..., object])

# For the id of each object that the user passed, the results of the calls that have read it.
_results: contextvars.ContextVar[dict[int, dict[Hashable, object]] | None] = contextvars.ContextVar(
    "results", default=None
)


@contextlib.contextmanager
def reading_once(sources: Iterable[object]) -> Iterator[None]:
    """Within the block, read each of ``sources`` at most once in each way.

    Nothing is kept after the block, so the user may change the data between two calls.
    """
    # The list keeps the sources alive, so that no other object can take the id of one.
    alive = [source for source in sources if source is not None]
    enclosing = _results.get() or {}
    token = _results.set({id(source): {} for source in alive} | enclosing)
    try:
        yield
    finally:
        _results.reset(token)


def cached_read(read: Reader) -> Reader:
    """Mark a function whose first argument is a user's data, and whose others are hashable.

    Its callers share one result, which they must not change.
    """

    @functools.wraps(read)
    def cached(source: object, *args: Hashable, **kwargs: Any) -> object:
        results = (_results.get() or {}).get(id(source))
        if results is None:
            return read(source, *args, **kwargs)
        call = (read, args, tuple(kwargs.items()))
        if call not in results:
            results[call] = read(source, *args, **kwargs)
        return results[call]

    return cast(Reader, cached)
