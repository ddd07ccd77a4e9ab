"""Errors, warnings, and the check that most arguments share."""

import contextlib
import contextvars
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

USE_FLOAT64 = 'use float64: jax.config.update("jax_enable_x64", True)'


class DataError(ValueError):
    """The data cannot be used as given. The message says where, and what to do."""


class AbsentColumnsError(DataError):
    """A data frame lacks columns that the model was fitted to."""


class FitError(RuntimeError):
    """No restart reached a finite objective."""


class ConvergenceWarning(UserWarning):
    """The fit that was returned is not a sound, converged optimum."""


class DataWarning(UserWarning):
    """The data is usable but probably not what was meant."""


class PrecisionWarning(UserWarning):
    """float32 cannot hold the data or the answer."""


class PrecisionLossWarning(ConvergenceWarning, PrecisionWarning):
    """A fit failed in a way that float64 may cure."""


class Flaw(NamedTuple):
    """A reason to distrust a fit however high its likelihood, worded for the user.

    A fatal flaw makes a restart ``DEGENERATE``. Any other, such as a maximum on a boundary, only
    earns a warning if the best restart has it.
    """

    cause: str
    cure: str
    category: type[Warning] = ConvergenceWarning
    fatal: bool = True


#: The engine starts a best fit with this flaw anew, to see whether it was a saddle point.
COINCIDING = Flaw(
    "two components coincide",
    "The data may support fewer components; if not, this is a saddle point, so use more restarts",
    fatal=False,
)


def fatal(flaws: Iterable[Flaw]) -> np.ndarray:
    """Which of ``flaws`` are fatal."""
    return np.array([flaw.fatal for flaw in flaws], bool)


# The messages that `one_data_warning` is holding back; None outside it.
_held_back: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("held", default=None)


@contextlib.contextmanager
def one_data_warning() -> Iterator[None]:
    """Merge the block's `DataWarning`s into one, which is given when it ends without an error.

    A call that reads its data twice would otherwise say everything twice.
    """
    messages: list[str] = []
    token = _held_back.set(messages)
    try:
        yield
    finally:
        _held_back.reset(token)
    if messages:
        warn(" ".join(dict.fromkeys(messages)), DataWarning)


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the first line outside this package, which is the one that the user can change."""
    if category is DataWarning and (messages := _held_back.get()) is not None:
        messages.append(message)
        return
    internal = os.path.dirname(os.path.dirname(__file__)) + os.sep, contextlib.__file__
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(internal):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def whole_number(name: str, value: object, minimum: int = 1) -> int:
    """``value`` as an int, or a ``ValueError`` that names the argument."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)
