"""Choosing between models."""

import dataclasses
import itertools
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from emjax.analysis.bounds import entropy
from emjax.analysis.resampling import SamplingUnits, Sequential
from emjax.core.data.containers import to_device
from emjax.core.errors import FitError, warn
from emjax.core.io import markup
from emjax.core.model import Model, read_key
from emjax.core.problem import check_model
from emjax.core.result import Result
from emjax.core.status import MEANING, Status
from emjax.engine.finalize import best_restart
from emjax.engine.fit import fit

# The outcome of comparing models, as a table.


#: Each criterion's heading, and the sign that makes lower better.
CRITERIA = {"bic": ("BIC", 1), "aic": ("AIC", 1), "icl": ("ICL", 1), "held_out": ("held out", -1)}


class Candidate(NamedTuple):
    """One model's showing.

    Attributes:
        label: its name, or else the model in words.
        result: its fit, or None if fitting raised an error.
        score: by the criterion; NaN if it has none.
        sound: false if it failed or collapsed, so that its score means nothing.
        note: what went wrong, if anything.
    """

    label: str
    result: Result | None
    score: float
    sound: bool
    note: str


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The outcome of `select`. ``print`` it for a table, best first.

    Attributes:
        criterion: ``"bic"``, ``"aic"`` or ``"icl"``, for which lower is better, or ``"held_out"``,
            a log-likelihood, for which higher is.
        candidates: a `Candidate` for each model, in the order given.
    """

    criterion: str
    candidates: tuple[Candidate, ...]

    @property
    def ranking(self) -> list[int]:
        """The candidates' positions, best first. None that failed precedes a sound one."""
        sign = CRITERIA[self.criterion][1]
        keys = [
            (not c.sound, c.result is None, np.inf if np.isnan(c.score) else sign * c.score)
            for c in self.candidates
        ]
        return sorted(range(len(keys)), key=keys.__getitem__)

    @property
    def best(self) -> Result:
        """The winner's fit."""
        result = self.candidates[self.ranking[0]].result
        assert result is not None
        return result

    @property
    def results(self) -> list[Result | None]:
        """Each model's fit in the order given, or None where fitting raised an error."""
        return [candidate.result for candidate in self.candidates]

    @property
    def scores(self) -> np.ndarray:
        """Each model's score in the order given, or NaN where it failed or collapsed."""
        return np.array([c.score if c.sound else np.nan for c in self.candidates])

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            [label.ljust(widths[0]), *map(str.rjust, figures, widths[1:]), note]
            for label, *figures, note in rows
        ]
        return "\n".join("  ".join(line).rstrip() for line in lines)

    def _repr_html_(self) -> str:
        heading, *rows = self._rows()
        return markup.table(rows, heading, right=range(1, len(heading) - 1))

    def _rows(self) -> list[list[str]]:
        rows = [
            ["model", CRITERIA[self.criterion][0], "behind", "log-likelihood", "parameters", ""]
        ]
        ranked = [self.candidates[i] for i in self.ranking]
        for label, result, score, sound, note in ranked:
            scores = [f"{score:.2f}", f"{abs(score - ranked[0].score):.2f}"] if sound else ["-"] * 2
            fit = ["-"] * 2
            if result is not None:
                fit = [f"{float(result.log_likelihood):.2f}", str(int(result.n_parameters))]
            rows.append([label, *scores, *fit, note])
        return rows


_FOLDS = 5


def select(
    models: Iterable[Model] | Mapping[Any, Model],
    data: Any,
    *,
    criterion: str = "bic",
    validation: Any = None,
    **fit_options: Any,
) -> Selection:
    """Fit each of ``models`` to ``data``, and rank them.

    A candidate that fails or collapses is reported in the table, and never beats a sound one. Only
    the winner's warnings are shown. Ctrl-C ends the sweep with the candidates fitted so far.

    Args:
        models: the candidates, or a dict of them by name.
        data: as for `fit`.
        criterion: ``"bic"``; ``"aic"``; ``"icl"``, which is BIC plus twice the `entropy` and
            favours separate clusters; or ``"held_out"``, the log-likelihood of unseen data.
        validation: the unseen data for ``"held_out"``. By default the rows or sequences are
            cross-validated in five folds; of fewer than five sequences, the last fifth of each is
            predicted from the rest.
        **fit_options: for `fit`.

    Returns:
        A `Selection` with ``best``, the winner's `Result` on all of ``data``, and ``results``.

    Raises:
        FitError: if no candidate could be fitted. An error that all share is raised as it is.
    """
    if criterion not in list(CRITERIA):
        raise ValueError(f"criterion must be one of {list(CRITERIA)}, not {criterion!r}.")
    if validation is not None and criterion != "held_out":
        raise ValueError('validation is only used by criterion="held_out".')
    if fit_options.get("checkpoint") is not None:
        raise ValueError("checkpoint belongs to a single fit, so select cannot use one.")
    candidates: list[Candidate] = []
    errors, complaints = [], []
    for label, model in _read_models(models):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                candidate = _compete(label, model, data, criterion, validation, fit_options)
            except KeyboardInterrupt:
                if not any(earlier.sound for earlier in candidates):
                    raise
                candidate = Candidate(label, None, np.nan, False, MEANING[Status.INTERRUPTED])
            except Exception as error:
                errors.append(error)
                candidate = Candidate(
                    label, None, np.nan, False, f"{type(error).__name__}: {error}"
                )
        candidates.append(candidate)
        complaints.append(caught)
        if candidate.note == MEANING[Status.INTERRUPTED]:
            warn(f"Interrupted: only the first {len(candidates)} candidates were tried.")
            break

    if len(errors) == len(candidates):
        if len({candidate.note for candidate in candidates}) == 1:
            raise errors[0]
        reasons = "".join(f"\n  {c.label}: {c.note}" for c in candidates)
        raise FitError(f"No candidate could be fitted.{reasons}") from errors[0]
    selection = Selection(criterion, tuple(candidates))
    winner = selection.ranking[0]
    if not candidates[winner].sound:
        warn(f"No candidate has a sound fit. Of the best: {candidates[winner].note}.")
    for message, category in {str(w.message): w.category for w in complaints[winner]}.items():
        warn(message, category)
    return selection


def _read_models(models: Any) -> list[tuple[str, Model]]:
    if not isinstance(models, Iterable):
        raise TypeError(f"models must be a list or dict of models, not {models!r}.")
    if isinstance(models, Mapping):
        labelled = [(str(name), model) for name, model in models.items()]
    else:
        labelled = [(repr(model), model) for model in models]
    if not labelled:
        raise ValueError("models is empty; give at least one candidate.")
    for _, model in labelled:
        check_model(model)
    return labelled


def _compete(
    label: str, model: Model, data: Any, criterion: str, validation: Any, options: dict[str, Any]
) -> Candidate:
    result = fit(model, data, **options)
    sound, note = _verdict(result)
    if criterion == "held_out" and not sound:
        score = np.nan
    elif criterion == "held_out" and validation is None:
        score, folds = _cross_validate(result.model, data, options)
        if unsound := [note for sound, note in map(_verdict, folds) if not sound]:
            sound, note = False, f"with data held out, {unsound[0]}"
    elif criterion == "held_out":
        score = float(result.model.log_likelihood(result.params, validation))
    elif criterion == "icl":
        score = float(result.bic) + 2 * float(entropy(result.model, result.params, data))
    else:
        score = float(getattr(result, criterion))
    if sound and not np.isfinite(score):
        sound, note = False, f"its score is {score}"
    return Candidate(label, result, score, sound, note)


def _verdict(result: Result) -> tuple[bool, str]:
    """Whether a fit's likelihood can be believed, and what, if anything, is wrong with the fit."""
    status, restarts = Status(int(result.status)), jax.device_get(result.restarts)
    flaws = list(itertools.compress(restarts.causes, restarts.flaws[best_restart(restarts)]))
    if status == Status.DEGENERATE:
        return False, f"collapsed: {next(flaw.cause for flaw in flaws if flaw.fatal)}"
    note = "; ".join(f.cause for f in flaws) if status == Status.CONVERGED else MEANING[status]
    return status not in (Status.DECREASED, Status.NON_FINITE), note


def _cross_validate(model: Model, data: Any, options: dict[str, Any]) -> tuple[float, list[Result]]:
    """The log-likelihood of each part of ``data`` under a fit to the rest, and those fits."""

    def refit(part: Any) -> Result:
        result = fit(model, to_device(part), **options)
        if result.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        return result

    def log_likelihood(result: Result, part: Any) -> float:
        return float(result.model.log_likelihood(result.params, to_device(part)))

    units = SamplingUnits(model, model.prepare(data))
    if units.total >= _FOLDS:
        seed = np.asarray(jax.random.key_data(read_key(options.get("key", 0))))
        kept, held = zip(*units.folds(_FOLDS, np.random.default_rng(seed)), strict=True)
        fits = [refit(part) for part in kept]
        return sum(map(log_likelihood, fits, held)), fits
    if isinstance(units.data, Sequential):
        result = refit(past := units.data.without_endings(_FOLDS))
        return log_likelihood(result, units.data) - log_likelihood(result, past), [result]
    raise ValueError(
        f"Cross-validation needs a model with independent_rows = True and at least {_FOLDS} rows. "
        "Pass the data to hold out as validation=."
    )
