"""The progress bar."""

import sys
import time
import warnings
from typing import Any

import numpy as np

from emjax.engine.state import RestartState

_QUIET_SECONDS = 2.0


class Progress:
    """One bar for a whole fit, counting the restarts that have ended.

    With ``show=None`` it appears only on a long fit, and only in a terminal or a notebook.
    """

    def __init__(self, show: bool | None) -> None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        wanted = watched if show is None else show
        self._delay = (0 if show else _QUIET_SECONDS) if wanted else np.inf
        self._started: float | None = None
        self._bar: Any = None

    def __call__(self, state: RestartState) -> None:
        # The clock starts after the first round, so that compiling alone never shows a bar.
        self._started = self._started or time.monotonic()
        if time.monotonic() < self._started + self._delay:
            return
        total = len(state)
        if self._bar is None:
            # A notebook without widgets gets a text bar, and needs no warning about that.
            with warnings.catch_warnings(action="ignore"):
                from tqdm.auto import tqdm  # Imported late: most fits never show a bar.

            self._bar = tqdm(total=total, desc="emjax", unit=" restarts", miniters=0)
        self._bar.total = total  # The fit may have added restarts.
        news = f"iteration {state.n_iter.max()}, best {state.objective.max():.4f}"
        self._bar.set_postfix_str(news, refresh=False)
        self._bar.update(total - len(state.running()) - self._bar.n)

    def close(self) -> None:
        """Leave the bar in its final state."""
        if self._bar is not None:
            self._bar.close()
