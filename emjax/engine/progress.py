"""The progress bar."""

import contextlib
import contextvars
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from emjax.engine.state import RestartState

_QUIET_SECONDS = 2.0

_listener: contextvars.ContextVar[Callable[[], None] | None] = contextvars.ContextVar(
    "listener", default=None
)


@contextlib.contextmanager
def reporting_to(listener: Callable[[], None]) -> Iterator[None]:
    """Within the block, fits call ``listener`` after each round, and show no bar of their own.

    The listener may raise ``KeyboardInterrupt``, which ends the fit as Ctrl-C does.
    """
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


class Progress:
    """One bar for a whole fit, counting the restarts that have ended, or for several fits.

    With ``show=None`` it appears only on a long fit, and only in a terminal or a notebook.
    """

    def __init__(self, show: bool | None, unit: str = "restarts") -> None:
        self._unit = unit
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        wanted = watched if show is None else show
        self._delay = (0 if show else _QUIET_SECONDS) if wanted else np.inf
        self._started: float | None = None
        self._bar: Any = None

    def __call__(self, state: RestartState) -> None:
        if (listener := _listener.get()) is not None:
            listener()
            return
        news = f"iteration {state.n_iter.max()}, best {state.objective.max():.4f}"
        self.update(len(state) - len(state.running()), len(state), news)

    def update(self, done: int, total: int, news: str = "") -> None:
        """Show that ``done`` of ``total`` units have ended, if it is time to show anything."""
        # The clock starts after the first round, so that compiling alone never shows a bar.
        self._started = self._started or time.monotonic()
        if time.monotonic() < self._started + self._delay:
            return
        if self._bar is None:
            with warnings.catch_warnings():
                # A notebook without widgets gets a text bar, and needs no warning about that.
                warnings.filterwarnings("ignore", module="tqdm")
                from tqdm.auto import tqdm  # Imported late: most fits never show a bar.

            self._bar = tqdm(total=total, desc="emjax", unit=f" {self._unit}", miniters=0)
        self._bar.total = total  # The fit may have added restarts.
        self._bar.set_postfix_str(news, refresh=False)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        """Leave the bar in its final state."""
        if self._bar is not None:
            self._bar.close()
