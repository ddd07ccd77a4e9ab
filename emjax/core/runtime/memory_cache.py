"""Caches of traced and compiled functions that last exactly as long as JAX's own would.

JAX traces a function anew after ``jax.clear_caches()``, and under other settings, such as another
precision. A cache of our own must do the same, or it would serve a stale program.
"""

import collections
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import jax

T = TypeVar("T")


@jax.tree_util.register_static
class _Token:
    """Stands for one trace. JAX keeps it for as long as it keeps that trace."""


@jax.jit
def _token() -> _Token:
    return _Token()


class MemoryCache(Generic[T]):
    """Keeps the ``size`` values that were used last, for each state of JAX's settings."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._tables: weakref.WeakKeyDictionary[_Token, collections.OrderedDict[Hashable, T]]
        self._tables = weakref.WeakKeyDictionary()

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        """The value that is kept under ``key``, or else that of ``compute()``."""
        token = _token.eval_shape()  # A new one if JAX would trace anew. Nothing is compiled.
        with self._lock:
            table = self._tables.setdefault(token, collections.OrderedDict())
            if key in table:
                table.move_to_end(key)
                return table[key]
        value = compute()
        with self._lock:
            table[key] = value
            if len(table) > self._size:
                table.popitem(last=False)
        return value
