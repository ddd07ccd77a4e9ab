"""What `check` found, in words."""

import dataclasses
import textwrap
from typing import Any

import numpy as np

from emjax.core.io import markup

#: Each check, and what it confirms.
CHECKS = {
    "constraints": "init and the M-step return finite values within the constraints",
    "stationarity": "the M-step is stationary for Q plus the log prior",
    "maximum": "that point is a maximum and not a saddle",
    "ascent": "the M-step never lowers Q plus the log prior",
    "fisher": "the E-step obeys Fisher's identity, ∇Q(θ|θ) = ∇L(θ)",
    "monotonicity": "the objective never falls",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Failure:
    """One thing that is wrong with a model.

    Attributes:
        check: ``"constraints"``, ``"stationarity"``, ``"maximum"``, ``"ascent"``, ``"fisher"`` or
            ``"monotonicity"``.
        parameter: the name of the parameter at fault, or None if no single one is.
        size: the nats lost; for ``"fisher"`` the relative difference of the two gradients, and
            for ``"constraints"`` NaN.
        message: the same in words.
        derived: what the M-step returned, where that is at fault.
        numerical: what a numerical M-step finds from the same statistics.
    """

    check: str
    parameter: str | None
    size: float
    message: str
    derived: Any = None
    numerical: Any = None

    @classmethod
    def invalid(cls, parameter: str | None, message: str, value: Any = None) -> "Failure":
        """A value that is not finite, or not within the constraints."""
        return cls("constraints", parameter, np.nan, message, value)

    def __str__(self) -> str:
        subject = "" if self.parameter is None else f" for {self.parameter!r}"
        lines = [f"{self.check} fails{subject}: {self.message}"]
        for label, value in (("derived", self.derived), ("numerical", self.numerical)):
            if value is not None:
                options: Any = {"precision": 7, "threshold": 40, "edgeitems": 2}
                text = np.array2string(value, **options).replace("\n\n", "\n")
                lines.append(f"  {label:<11}" + textwrap.indent(text, " " * 13)[13:])
        return "\n".join(lines)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CheckReport:
    """The outcome of `check`. It is true if nothing failed; ``print`` it for a summary.

    Attributes:
        model: the model, in words.
        n_steps: how many EM steps were examined.
        failures: one `Failure` for each check and parameter that failed, causes before effects.
        partial: the parameters that the M-step only improves, and so were judged on ascent.
        waived: the checks that do not apply, by name, each with the reason.
    """

    model: str
    n_steps: int
    failures: tuple[Failure, ...]
    partial: tuple[str, ...]
    waived: dict[str, str]

    @property
    def ok(self) -> bool:
        """Whether every check that applies passed."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        table = [f"  {name:<14}{outcome:<8}{text}" for name, outcome, text in self._rows()]
        return "\n".join([self._title(), *table, *self._remarks()])

    def _repr_html_(self) -> str:
        remarks = "".join(map(markup.verbatim, self._remarks()))
        return markup.paragraph(self._title()) + markup.table(self._rows()) + remarks

    def _title(self) -> str:
        return f"{self.model} {'passed' if self.ok else 'FAILED'} on {self.n_steps} EM steps"

    def _rows(self) -> list[tuple[str, str, str]]:
        failed = {failure.check for failure in self.failures}
        return [
            (name, "n/a", f"does not apply: {self.waived[name]}")
            if name in self.waived
            else (name, "FAILED" if name in failed else "ok", claim)
            for name, claim in CHECKS.items()
        ]

    def _remarks(self) -> list[str]:
        remarks = [str(failure) for failure in self.failures]
        if self.partial:
            remarks.append(
                f"The M-step is partial, and judged on ascent: {', '.join(self.partial)}."
            )
        return remarks
