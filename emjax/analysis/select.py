"""Choosing between models."""

import itertools
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from emjax.analysis.bounds import entropy
from emjax.analysis.selection import CRITERIA, Candidate, Selection
from emjax.analysis.units import Units
from emjax.core.data import to_device
from emjax.core.errors import FitError, warn
from emjax.core.lanes import Lanes
from emjax.core.model import Model, read_key
from emjax.core.problem import check_model
from emjax.core.result import Result
from emjax.core.status import MEANING, Status
from emjax.engine.fit import fit
from emjax.engine.verdict import best_restart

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

    units = Units(model, model.prepare(data))
    if units.total >= _FOLDS:
        seed = np.asarray(jax.random.key_data(read_key(options.get("key", 0))))
        kept, held = zip(*units.folds(_FOLDS, np.random.default_rng(seed)), strict=True)
        fits = [refit(part) for part in kept]
        return sum(map(log_likelihood, fits, held)), fits
    if isinstance(units.data, Lanes):
        result = refit(past := _without_endings(units.data))
        return log_likelihood(result, units.data) - log_likelihood(result, past), [result]
    raise ValueError(
        f"Cross-validation needs a model with independent_rows = True and at least {_FOLDS} rows. "
        "Pass the data to hold out as validation=."
    )


def _without_endings(lanes: Lanes) -> Lanes:
    """``lanes`` with the last part of each sequence turned into padding."""
    first = np.flatnonzero(lanes.starts)
    lengths = np.diff(first, append=lanes.starts.size)
    cut = (first + lengths - lengths // _FOLDS).repeat(lengths)
    late = (np.arange(lanes.starts.size) >= cut).reshape(lanes.starts.shape)
    steps = lanes.steps.replace(weights=lanes.steps.weights * ~late)
    return lanes.replace(steps=steps, starts=lanes.starts | late)
