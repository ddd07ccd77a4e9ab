"""Fits several models, scores them by a criterion, and ranks them in a table."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from emjax.analysis import sweep
from emjax.analysis.bounds import entropy
from emjax.analysis.resampling import SamplingUnits, Sequential
from emjax.core.data.containers import to_device
from emjax.core.errors import FitError, warn
from emjax.core.io import markup
from emjax.core.model import Model, read_key
from emjax.core.problem import check_model
from emjax.core.result import Result
from emjax.core.runtime.settings import entry_point
from emjax.core.status import MEANING, Status
from emjax.core.types import DataLike, PyTree
from emjax.engine.finalize import best_restart
from emjax.engine.fit import fit

# The usual number of folds. Each costs a fit of every candidate.
_FOLDS = 5

#: For each criterion, its heading in a table, and the sign that makes a lower score better.
CRITERIA = {"bic": ("BIC", 1), "aic": ("AIC", 1), "icl": ("ICL", 1), "held_out": ("held out", -1)}


class Candidate(NamedTuple):
    """One model's fit and score in a `Selection`.

    Attributes:
        label: the model's key if the models were given as a dict, or else its ``repr``.
        result: its fit to all the data, or None if fitting raised an error.
        score: its score by the criterion, or NaN if it has none.
        sound: whether the score is valid. It is false if the fit failed or collapsed.
        note: what went wrong, in words; empty if nothing did.
    """

    label: str
    result: Result | None
    score: float
    sound: bool
    note: str


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The models that `select` compared. Print it for a table, with the best model first.

    Attributes:
        criterion: ``"bic"``, ``"aic"`` or ``"icl"``, for which lower is better, or ``"held_out"``,
            a log-likelihood, for which higher is.
        candidates: a `Candidate` for each model, in the order given.
    """

    criterion: str
    candidates: tuple[Candidate, ...]

    @property
    def ranking(self) -> list[int]:
        """The indices of the candidates, best first. Those that failed or collapsed come last."""
        sign = CRITERIA[self.criterion][1]
        keys = [
            (not c.sound, c.result is None, np.inf if np.isnan(c.score) else sign * c.score)
            for c in self.candidates
        ]
        return sorted(range(len(keys)), key=keys.__getitem__)

    @property
    def best(self) -> Result:
        """The fit of the best candidate, to all the data."""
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
        """Return the cells of the table: a heading, and then the candidates, best first."""
        rows = [
            ["model", CRITERIA[self.criterion][0], "behind", "log-likelihood", "parameters", ""]
        ]
        ranked = [self.candidates[i] for i in self.ranking]
        for label, result, score, sound, note in ranked:
            scores = fit = ["-", "-"]
            if sound:
                scores = [f"{score:.2f}", f"{abs(score - ranked[0].score):.2f}"]
            if result is not None:
                fit = [f"{float(result.log_likelihood):.2f}", str(int(result.n_parameters))]
            rows.append([label, *scores, *fit, note])
        return rows


@entry_point
def select(
    models: Iterable[Model] | Mapping[Any, Model],
    data: DataLike,
    *,
    criterion: str = "bic",
    validation: DataLike = None,
    **fit_options: Any,
) -> Selection:
    """Fit each of ``models`` to ``data``, and rank them.

    With L the log-likelihood, p the number of free parameters, n the sample size and H the
    `entropy` of the latent variables, the information criteria are

        BIC = p log n - 2 L,    AIC = 2 p - 2 L,    ICL = BIC + 2 H.

    A candidate that fails or collapses is reported in the table, and never beats a valid one. Only
    the winner's warnings are shown. Ctrl-C ends the comparison with the candidates fitted so far.

    Mixtures or HMMs that differ only in their number of components share their compiled programs.
    Each still gets the starts that `fit` would give it.

    Args:
        models: the candidates, or a dict of them by name.
        data: as for `fit`.
        criterion: ``"bic"``; ``"aic"``; ``"icl"``, which favours well separated clusters; or
            ``"held_out"``, the log-likelihood of unseen data.
        validation: the unseen data for ``"held_out"``. By default the rows or sequences are
            cross-validated in five folds. With fewer than five sequences, the last fifth of each is
            predicted from the rest.
        **fit_options: passed to `fit` for every candidate. ``progress`` shows one bar for all.

    Returns:
        A `Selection` with ``best``, the winner's `Result` on all of ``data``, and ``results``.

    Raises:
        FitError: if no candidate could be fitted. If all raised the same error, that error is
            raised instead.

    Example:
        >>> import emjax as em
        >>> models = {k: em.Mixture(em.Gaussian(), k) for k in (1, 2)}
        >>> selection = em.select(models, em.datasets.load("faithful"))
        >>> [round(float(score)) for score in selection.scores]
        [2608, 2322]
        >>> selection.best.model.n_components
        2

    References:
        Akaike (1974). A new look at the statistical model identification. IEEE Transactions on
        Automatic Control.

        Schwarz (1978). Estimating the dimension of a model. Annals of Statistics.

        Biernacki, Celeux and Govaert (2000). Assessing a mixture model for clustering with the
        integrated completed likelihood. IEEE Transactions on Pattern Analysis and Machine
        Intelligence.
    """
    if criterion not in list(CRITERIA):
        raise ValueError(f"criterion must be one of {list(CRITERIA)}, not {criterion!r}.")
    if validation is not None and criterion != "held_out":
        raise ValueError('validation is only used by criterion="held_out".')
    if fit_options.get("checkpoint") is not None:
        raise ValueError("checkpoint belongs to a single fit, so select cannot use one.")
    labelled = _read_models(models)
    plan = sweep.plan([model for _, model in labelled], data, fit_options)
    score = functools.partial(_fit_and_score, data, criterion, validation, fit_options)
    tasks = [
        functools.partial(_evaluate, score, label, model, extended)
        for (label, model), extended in zip(labelled, plan.extended, strict=True)
    ]
    outcomes = sweep.run(tasks, plan.groups, fit_options.get("progress"))
    candidates = [
        outcome.value or Candidate(label, None, np.nan, False, _describe(outcome.error))
        for (label, _), outcome in zip(labelled, outcomes, strict=False)
    ]
    if isinstance(outcomes[-1].error, KeyboardInterrupt):
        if candidates[-1].result is None and not any(c.sound for c in candidates):
            raise outcomes[-1].error
        warn(f"Interrupted: only the first {len(candidates)} candidates were tried.")

    errors = [outcome.error for outcome in outcomes if isinstance(outcome.error, Exception)]
    if len(errors) == len(candidates):
        if len({candidate.note for candidate in candidates}) == 1:
            raise errors[0]
        reasons = "".join(f"\n  {c.label}: {c.note}" for c in candidates)
        raise FitError(f"No candidate could be fitted.{reasons}") from errors[0]
    selection = Selection(criterion, tuple(candidates))
    winner = selection.ranking[0]
    if not candidates[winner].sound:
        warn(f"No candidate has a valid fit. Of the best: {candidates[winner].note}.")
    for message, category in outcomes[winner].warnings.items():
        warn(message, category)
    return selection


def _read_models(models: Iterable[Model] | Mapping[Any, Model]) -> list[tuple[str, Model]]:
    """Validate the candidates, and return each with its label."""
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


def _describe(error: BaseException | None) -> str:
    """Return the note on a candidate that raised ``error``."""
    if isinstance(error, KeyboardInterrupt):
        return MEANING[Status.INTERRUPTED]
    return f"{type(error).__name__}: {error}"


def _evaluate(
    score: Callable[[str, Model], tuple[Candidate, bool]],
    label: str,
    model: Model,
    extended: Model | None,
) -> Candidate:
    """Fit and score ``model``, by way of the ``extended`` one with idle components if given."""
    candidate = None
    if extended is not None:
        # A refusal, as for lack of memory, may be due to the idle components. The model then gets
        # a fit of its own, which repeats any refusal that applies to it.
        with contextlib.suppress(ValueError):
            candidate, interrupted = score(label, extended)
    if candidate is None:
        candidate, interrupted = score(label, model)
    else:
        candidate = candidate._replace(result=sweep.without_idle(cast(Result, candidate.result)))
    if interrupted:
        raise sweep.Interrupted(candidate)
    return candidate


def _fit(model: Model, data: DataLike, options: dict[str, Any]) -> tuple[Result, bool]:
    """Fit ``model``, and say whether Ctrl-C ended the fit, as opposed to the user's callback."""
    callback, asked_to_stop = options.get("callback"), False

    def note_answer(result: Result) -> bool:
        nonlocal asked_to_stop
        asked_to_stop = bool(cast(Callable[[Result], object], callback)(result))
        return asked_to_stop

    if callable(callback):
        options = options | {"callback": note_answer}
    result = fit(model, data, **options)
    unfinished = bool((np.asarray(result.restarts.status) == Status.INTERRUPTED).any())
    return result, unfinished and not asked_to_stop


def _fit_and_score(
    data: DataLike,
    criterion: str,
    validation: DataLike,
    options: dict[str, Any],
    label: str,
    model: Model,
) -> tuple[Candidate, bool]:
    """Return the candidate, and whether Ctrl-C ended its fit."""
    result, interrupted = _fit(model, data, options)
    valid, note = _assess(result)
    if criterion == "held_out" and validation is None and interrupted:
        score, valid, note = np.nan, False, MEANING[Status.INTERRUPTED]
    elif criterion == "held_out" and not valid:
        score = np.nan
    elif criterion == "held_out" and validation is None:
        score, folds = _cross_validate(result.model, data, options)
        if failures := [reason for ok, reason in map(_assess, folds) if not ok]:
            valid, note = False, f"with data held out, {failures[0]}"
    elif criterion == "held_out":
        score = float(result.model.log_likelihood(result.params, validation))
    elif criterion == "icl":
        score = float(result.bic) + 2 * float(entropy(result.model, result.params, data))
    else:
        score = float(getattr(result, criterion))
    if valid and not np.isfinite(score):
        valid, note = False, f"its score is {score}"
    return Candidate(label, result, score, valid, note), interrupted


def _assess(result: Result) -> tuple[bool, str]:
    """Return whether a fit's likelihood is valid, and a note on what is wrong with the fit."""
    status = Status(int(result.status))
    restarts = jax.device_get(result.restarts)
    flaws = list(itertools.compress(restarts.causes, restarts.flaws[best_restart(restarts)]))
    if status == Status.DEGENERATE:
        return False, f"collapsed: {next(flaw.cause for flaw in flaws if flaw.fatal)}"
    note = "; ".join(f.cause for f in flaws) if status == Status.CONVERGED else MEANING[status]
    return status not in (Status.DECREASED, Status.NON_FINITE), note


def _cross_validate(
    model: Model, data: DataLike, options: dict[str, Any]
) -> tuple[float, list[Result]]:
    """Return the total log-likelihood of each fold under a fit to the rest, and those fits."""

    def refit(part: PyTree) -> Result:
        result, interrupted = _fit(model, to_device(part), options)
        if interrupted:
            raise KeyboardInterrupt
        return result

    def log_likelihood(result: Result, part: PyTree) -> float:
        return float(result.model.log_likelihood(result.params, to_device(part)))

    units = SamplingUnits(model, model.prepare(data))
    if units.total >= _FOLDS:
        seed = np.asarray(jax.random.key_data(read_key(options.get("key", 0))))
        training, test = zip(*units.folds(_FOLDS, np.random.default_rng(seed)), strict=True)
        fits = [refit(part) for part in training]
        return sum(map(log_likelihood, fits, test)), fits
    if isinstance(units.data, Sequential):
        # log p(endings | beginnings) = log p(whole sequences) - log p(beginnings).
        beginnings = units.data.without_endings(_FOLDS)
        result = refit(beginnings)
        return log_likelihood(result, units.data) - log_likelihood(result, beginnings), [result]
    raise ValueError(
        f"Cross-validation needs a model with independent_rows = True and at least {_FOLDS} rows. "
        "Pass the data to hold out as validation=."
    )
