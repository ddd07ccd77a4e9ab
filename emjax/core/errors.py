"""Errors, warnings, flaws of a fit, and the check of whole-number arguments."""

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
    """The data cannot be used as given. The message says where, and what to do.

    Example:
        >>> import emjax as em
        >>> try:
        ...     em.fit(em.Mixture(em.Gaussian(), 2), [1.0, 2.0, float("inf")])
        ... except em.DataError as error:
        ...     print(error)
        data has inf in row 2, column 0; expected a finite number. Use NaN for a missing value.
    """


class AbsentColumnsError(DataError):
    """A data frame lacks columns that the model was fitted to."""


class FitError(RuntimeError):
    """No restart reached a finite objective, so there is no result to return.

    Example:
        >>> import emjax as em
        >>> class Broken(em.Model):
        ...     def init(self, key, x):
        ...         return {"mean": x.mean()}
        ...     def e_step(self, params, x):
        ...         return (), params["mean"] * float("nan")
        ...     def m_step(self, params, stats, x):
        ...         return params
        >>> try:
        ...     em.fit(Broken(), [1.0, 2.0], method=em.EM(), restarts=1)
        ... except em.FitError:
        ...     print("no fit")
        no fit
    """


class ConvergenceWarning(UserWarning):
    """The fit that was returned has not converged, or its optimum is not to be trusted.

    Example:
        >>> import emjax as em
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", em.ConvergenceWarning)  # Raise instead of warning.
        ...     result = em.fit(em.Mixture(em.Gaussian(), 2), em.datasets.load("faithful"))
        >>> bool(result.converged)
        True
    """


class DataWarning(UserWarning):
    """The data is usable but probably not what was meant.

    Example:
        >>> import emjax as em
        >>> import warnings
        >>> x = em.datasets.load("faithful")
        >>> x[:5, 1] = -999
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     model = em.Mixture(em.Gaussian(), 2).bind(x)
        >>> print(caught[0].category.__name__, caught[0].message)
        DataWarning data has -999 in 5 rows of column 1, whose other values run from 43 to 96. ...
    """


class PrecisionWarning(UserWarning):
    """The working precision, usually float32, cannot hold the data or the answer.

    Example:
        >>> import emjax as em
        >>> import warnings
        >>> x = em.datasets.load("faithful") + 1e15
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     model = em.Mixture(em.Gaussian(), 2).bind(x)
        >>> print(caught[0].category.__name__, caught[0].message)
        PrecisionWarning The values in column 0 are so far from zero, for their spread, that ...
    """


class PrecisionLossWarning(ConvergenceWarning, PrecisionWarning):
    """A fit failed in a way that float64 may cure."""


class Flaw(NamedTuple):
    """A reason to distrust a fit however high its likelihood is, worded for the user.

    Attributes:
        cause: what is wrong, as a clause such as "a component is empty".
        cure: what the user can do about it, as a sentence without its full stop.
        category: the class of the warning that reports it.
        fatal: true if the flaw makes a restart ``DEGENERATE``. Any other flaw, such as a maximum on
            a boundary, only causes a warning, and only if the best restart has it.
    """

    cause: str
    cure: str
    category: type[Warning] = ConvergenceWarning
    fatal: bool = True


#: If the best restart has this flaw, the engine runs it again from a new start, because it may have
#: stopped at a saddle point.
COINCIDING = Flaw(
    "two components coincide",
    "The data may support fewer components; if not, this is a saddle point, so use more restarts",
    fatal=False,
)


def fatal(flaws: Iterable[Flaw]) -> np.ndarray:
    """Mark which of ``flaws`` are fatal."""
    return np.array([flaw.fatal for flaw in flaws], bool)


# The messages that `one_data_warning` has collected so far, or None outside its block.
_deferred: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "deferred", default=None
)


@contextlib.contextmanager
def one_data_warning() -> Iterator[None]:
    """Merge the block's `DataWarning`s into one, which is given when it ends without an error.

    A call that reads its data twice would otherwise say everything twice.
    """
    messages: list[str] = []
    token = _deferred.set(messages)
    try:
        yield
    finally:
        _deferred.reset(token)
    if messages:
        warn(" ".join(dict.fromkeys(messages)), DataWarning)


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the first line outside this package, which is the one that the user can change."""
    if category is DataWarning and (messages := _deferred.get()) is not None:
        messages.append(message)
        return
    internal = os.path.dirname(os.path.dirname(__file__)) + os.sep, contextlib.__file__
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(internal):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def whole_number(name: str, value: object, minimum: int = 1) -> int:
    """Return ``value`` as an int, or raise a ``ValueError`` that names the argument."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)
