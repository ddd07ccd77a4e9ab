"""Keeps the processes of a fit in step, so that a failure in one never leaves the rest waiting.

A process that waits in a collective operation cannot be told anything. So every collective
operation of a fit is, or directly follows, an exchange in which each process says whether it has
failed. A process that fails goes straight to such an exchange, and there meets the others at their
next one. All of them then raise its error.
"""

import contextlib
import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

T = TypeVar("T")

# Set from a Ctrl-C until the next exchange, which passes it on.
_interrupted = threading.Event()
# An error with this attribute needs no exchange: the others have it, or cannot be reached.
_NOT_TO_SEND = "_emjax_not_to_send"


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Leave the block in the same way in every process: normally, or with the same error.

    Code that catches an error and goes on needs a block of its own inside the ``try``.
    """
    with _deferring_interrupts():
        try:
            yield
        except BaseException as error:
            if not hasattr(error, _NOT_TO_SEND):
                _exchange(None, error)
            raise
        _exchange(None)


def from_each(compute: Callable[[], T]) -> list[T]:
    """What ``compute`` gives in each process. If it raises in one, it raises in all."""
    try:
        value = compute()
        pickle.dumps(value)  # A value that cannot be sent is a failure like any other.
    except BaseException as error:
        _exchange(None, error)
        raise
    return _exchange(value)


def run_collectively(compute: Callable[[], T]) -> T:
    """Run a compiled program in which the processes communicate, once all are ready for it."""
    _exchange(None)
    try:
        return jax.block_until_ready(compute())
    except Exception as error:
        # The others may be inside the program, so neither an exchange nor a retry can meet them.
        failure = RuntimeError(
            f"Process {jax.process_index()} failed inside a program that all processes run "
            f"together: {error}\nLet this process end. JAX then stops the others."
        )
        setattr(failure, _NOT_TO_SEND, True)
        raise failure from error


def _exchange(value: T, error: BaseException | None = None) -> list[T]:
    """Send ``value`` or ``error`` to all. Return every process's value, or raise the first error.

    Both travel pickled. They come only from the other processes of the same program.
    """
    if _interrupted.is_set():
        _interrupted.clear()
        error = error or KeyboardInterrupt()
    nothing = value is None and error is None
    outcomes: list[tuple[Any, Any]] = [
        pickle.loads(message) if message else (None, None)
        for message in _all_gather(b"" if nothing else pickle.dumps((value, _portable(error))))
    ]
    for process, (_, failure) in enumerate(outcomes):
        if failure is not None:
            if error is not None and process == jax.process_index():
                failure = error  # Unlike its copy, this has the traceback.
            failure.add_note(f"This happened in process {process}.")
            setattr(failure, _NOT_TO_SEND, True)
            raise failure
    return [value for value, _ in outcomes]


def _all_gather(message: bytes) -> list[bytes]:
    """The message of each process."""
    lengths = multihost_utils.process_allgather(np.int32(len(message)))
    if not lengths.any():
        return [b""] * len(lengths)
    # Each length of message costs a compilation, so lengths are powers of two.
    padded = np.frombuffer(message.ljust(2 ** int(lengths.max()).bit_length()), np.uint8)
    received = multihost_utils.process_allgather(padded)
    return [row[:length].tobytes() for row, length in zip(received, lengths, strict=True)]


def _portable(error: BaseException | None) -> BaseException | None:
    """``error`` if pickling can rebuild it, and otherwise a ``RuntimeError`` with its text."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:  # A user's exception may hold anything.
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


@contextlib.contextmanager
def _deferring_interrupts() -> Iterator[None]:
    """Hold Ctrl-C back until the next exchange, since it could otherwise cut one in half.

    A handler of the user's own is left in place.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: _interrupted.set())
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _interrupted.clear()
