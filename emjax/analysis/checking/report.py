"""The result of `check`, and how it is displayed."""

import dataclasses
import textwrap

import numpy as np

from emjax.core import parameters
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
        size: the nats lost. For ``"fisher"`` it is the relative difference of the two gradients,
            and for ``"constraints"`` it is NaN.
        message: what is wrong, in words.
        derived: the value that the model's M-step returned, if that is at fault; else None.
        numerical: the value that a numerical M-step finds from the same statistics, or None.
        entries: the indices of the parameter's wrong entries, as in ``((1, 0), (1, 2))``. It is
            empty for a scalar, and if the check cannot tell the entries apart.
    """

    check: str
    parameter: str | None
    size: float
    message: str
    derived: np.ndarray | None = None
    numerical: np.ndarray | None = None
    entries: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def invalid(
        cls,
        parameter: str | None,
        message: str,
        value: np.ndarray | None = None,
        wrong: np.ndarray | None = None,
    ) -> "Failure":
        """Make the failure for a value that is not finite, or not within its constraint.

        Args:
            parameter: the name of the parameter, or None.
            message: what is wrong, in words.
            value: the invalid value, if it should be shown.
            wrong: marks the invalid entries of ``value``, if they are known.

        Returns:
            A failure of the check ``"constraints"``.
        """
        entries = () if wrong is None else indices_of(wrong)
        return cls("constraints", parameter, np.nan, message, value, entries=entries)

    def __str__(self) -> str:
        subject = "" if self.parameter is None else f" for {self.parameter!r}"
        lines = [f"{self.check} fails{subject}: {self.message}"]
        if self.entries:
            labels = [f"{self.parameter}{list(index)}" for index in self.entries]
            lines.append(f"  {'entries':<11}{parameters.abridge(labels)}")
        for label, value in (("derived", self.derived), ("numerical", self.numerical)):
            if value is not None:
                prefix = f"  {label:<11}"
                text = np.array2string(value, precision=7, threshold=40, edgeitems=2)
                text = textwrap.indent(text.replace("\n\n", "\n"), " " * len(prefix))
                lines.append(prefix + text[len(prefix) :])
        return "\n".join(lines)


def indices_of(mask: np.ndarray) -> tuple[tuple[int, ...], ...]:
    """Return the indices at which ``mask`` is true, as `Failure.entries` holds them."""
    return tuple(map(tuple, np.argwhere(mask).tolist())) if np.ndim(mask) else ()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CheckReport:
    """What `check` found. Print it for a table of the checks, and a description of each failure.

    A report is true if nothing failed, so a test can say ``assert em.check(model, data)``.

    Attributes:
        model: the model, in words.
        n_steps: how many EM steps were examined.
        failures: one `Failure` for each check and parameter that failed. Likely causes, such as a
            wrong M-step, come before their effects, such as a fall in the objective.
        partial: the names of the parameters that the M-step only claims to improve. These are
            checked for ascent, and not for a maximum.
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
                f"The M-step is partial, and checked only for ascent: {', '.join(self.partial)}."
            )
        return remarks
