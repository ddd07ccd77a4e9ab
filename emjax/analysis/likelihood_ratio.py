"""The parametric bootstrap test of one model against a larger one."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from emjax.analysis import simulation
from emjax.core.data.containers import as_data
from emjax.core.data.stream import Stream
from emjax.core.errors import DataError, FitError, one_data_warning, warn, whole_number
from emjax.core.io import markup
from emjax.core.model import Model, read_key
from emjax.core.problem import Problem, check_model, make_problem
from emjax.core.protocols import Sampleable
from emjax.core.result import Result
from emjax.core.runtime.compilation import is_eager
from emjax.core.runtime.settings import entry_point
from emjax.core.status import MEANING, Status
from emjax.core.types import DataLike, Key, KeyLike, Prepared
from emjax.engine.finalize import best_restart
from emjax.engine.options import Options, read_options
from emjax.engine.progress import Progress
from emjax.engine.replicates import Refitter

_ROLES = ("null", "alternative")
_SIMULATED = "data that is simulated from the null"
# The options of `fit` that the test takes, and those that need the host for each fit on its own.
_OPTIONS = ("restarts", "init", "fixed", "method", "tol", "max_iter", "stop", "progress")
_UNSUPPORTED = ("search", "mesh", "checkpoint", "callback")
# Failed replicates are replaced until this many times n have been drawn in all.
_MOST_DRAWS = 3
# Up to this share of the replicates may fail, collapse or not converge without a warning.
_NOTABLE_SHARE = 0.1


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LikelihoodRatioTest:
    """The outcome of `likelihood_ratio_test`. Print it for a summary.

    Attributes:
        statistic: twice the log-likelihood that the alternative gains over the null on the data.
        null_statistics: ``(n,)``, the same for each replicate that was simulated from the null.
        n_failed: how many further replicates were drawn, but left out because a fit failed.
    """

    statistic: float
    null_statistics: np.ndarray
    n_failed: int

    @property
    def p_value(self) -> float:
        """(1 + the number of replicates that reach `statistic`) / (1 + n). It is never zero."""
        return (1 + self._n_reaching) / (1 + len(self.null_statistics))

    @property
    def _n_reaching(self) -> int:
        return int((self.null_statistics >= self.statistic).sum())

    def __repr__(self) -> str:
        rows = [f"  {name:<12}{text}" for name, text in self._rows()]
        return "\n".join(["Bootstrap likelihood ratio test", *rows])

    def _repr_html_(self) -> str:
        return markup.paragraph("Bootstrap likelihood ratio test") + markup.table(self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        n, reaching = len(self.null_statistics), self._n_reaching
        at_least = "" if reaching else f", the least that {n} replicates can give"
        failed = f"; {self.n_failed} more failed and were left out" if self.n_failed else ""
        return [
            ("statistic", f"{self.statistic:.2f}"),
            ("p-value", f"{self.p_value:.3g}{at_least}"),
            ("replicates", f"{reaching} of {n} reach the statistic{failed}"),
        ]


@entry_point
def likelihood_ratio_test(
    null: Model,
    alternative: Model,
    data: DataLike,
    *,
    n: int = 999,
    key: KeyLike = 0,
    **fit_options: Any,
) -> LikelihoodRatioTest:
    """Test whether ``data`` needs the larger of two nested models, such as one more component.

    The statistic is 2 (L₁ - L₀), where L₀ and L₁ are the log-likelihoods of the two fits. For the
    number of components it has no chi-squared distribution. So ``n`` replicates of the data are
    simulated from the fitted null, with the data's covariates, lengths, groups and missing cells,
    and both models are fitted to each exactly as they were to the data.

    The alternative contains the null's fit. So the statistic is zero if every restart of the
    alternative ends below that fit, or collapses. A replicate on which the null collapses, or a fit
    runs into NaN, is replaced by another. On Ctrl-C the test uses the replicates so far, and warns.

    Args:
        null: the smaller model. It must have a ``sample`` method.
        alternative: the larger model.
        data: as for `fit`, but not a `Stream`, and without labels. Weights must be whole numbers.
        n: how many replicates. The least p-value is 1 / (n + 1).
        key: an int or a JAX key, for the starts and the replicates.
        **fit_options: ``restarts``, ``init``, ``fixed``, ``method``, ``tol``, ``max_iter``,
            ``stop`` and ``progress``, as for `fit`. Each applies to both models, unless it is a
            dict whose keys are ``"null"``, ``"alternative"`` or both.

    Returns:
        A `LikelihoodRatioTest`, with the ``statistic``, its ``p_value`` and the replicates'
        ``null_statistics``. A small p-value is evidence against the null.

    Raises:
        FitError: if the null collapses on the data, a fit to it fails, or all replicates fail.

    Example:
        Do the counts of deaths need two Poisson components, or will one do?

        >>> import emjax as em
        >>> deaths, days = em.datasets.load("deaths").T
        >>> one, two = (em.Mixture(em.Poisson(), k) for k in (1, 2))
        >>> data = em.Data(deaths, weights=days)
        >>> test = em.likelihood_ratio_test(one, two, data, n=19, restarts=4)
        >>> round(test.statistic), test.p_value
        (23, 0.05)

    References:
        McLachlan (1987). On bootstrapping the likelihood ratio test statistic for the number of
        components in a normal mixture. Applied Statistics 36.
    """
    n, key = whole_number("n", n), read_key(key)
    _check_arguments(null, alternative, data, fit_options)
    show_progress = fit_options.pop("progress", None)
    data, options = _read_models((null, alternative), data, key, fit_options)
    observed = jax.device_get([own.problem.data for own in options])
    with _naming(_SIMULATED):
        simulator = simulation.Simulator(options[0].model, data, observed[0])

    refitters = [Refitter(own, n) for own in options]
    fits = [refitter.fit([own])[0] for refitter, own in zip(refitters, observed, strict=True)]
    _check_fits(*fits)

    def replicate(number: int) -> list[Prepared]:
        """Simulate a data set from the fitted null, and prepare it for each model."""
        with _naming(_SIMULATED):
            simulated = simulator.draw(fits[0].params, simulation.generator_for(key, number))
            prepared = [own.model.prepare(simulated) for own in options]
        return list(map(simulation.with_missing_values, prepared, observed))

    valid: list[_Comparison] = []
    n_drawn = 0
    batch_size = min(refitter.batch_size for refitter in refitters)
    with contextlib.closing(Progress(show_progress, unit="replicates")) as bar:
        try:
            while size := min(batch_size, n - len(valid), _MOST_DRAWS * n - n_drawn):
                bar.update(len(valid), n)
                data_sets = zip(*map(replicate, range(n_drawn, n_drawn + size)), strict=True)
                pairs = zip(*map(Refitter.fit, refitters, data_sets), strict=True)
                found = [
                    _Comparison.of(*pair) for pair in pairs if all(map(_is_usable, _ROLES, pair))
                ]
                valid, n_drawn = valid + found, n_drawn + size
            bar.update(len(valid), n)
        except KeyboardInterrupt:
            if not valid:
                raise
            warn(f"Interrupted after {len(valid)} of {n} replicates. The p-value rests on those.")

    _check_outcome(fits, valid, n_drawn, all(own.may_converge for own in options))
    statistics = np.array([one.statistic for one in valid])
    return LikelihoodRatioTest(_Comparison.of(*fits).statistic, statistics, n_drawn - len(valid))


class _Comparison(NamedTuple):
    """The statistic on one data set.

    Attributes:
        statistic: twice the alternative's gain in log-likelihood, which is never negative.
        collapsed: whether every restart of the alternative collapsed.
        unconverged: whether either fit reached the iteration limit.
    """

    statistic: float
    collapsed: bool
    unconverged: bool

    @classmethod
    def of(cls, null: Result, alternative: Result) -> "_Comparison":
        collapsed = int(alternative.status) == Status.DEGENERATE
        gain = 0.0 if collapsed else float(alternative.log_likelihood) - float(null.log_likelihood)
        unconverged = Status.MAX_ITER in (int(null.status), int(alternative.status))
        return cls(max(2 * gain, 0.0), collapsed, unconverged)


def _is_usable(role: str, result: Result) -> bool:
    """Whether a fit gives a statistic. If the alternative collapses, the null's fit replaces it."""
    if int(result.status) == Status.DEGENERATE:
        return role == "alternative"
    return int(result.status) in (Status.CONVERGED, Status.MAX_ITER)


# Reading the arguments.


def _check_arguments(
    null: Model, alternative: Model, data: DataLike, fit_options: dict[str, Any]
) -> None:
    """Refuse what the test cannot use, before anything is read or compiled."""
    if not is_eager():
        raise TypeError("em.likelihood_ratio_test runs on the host. It cannot be traced.")
    for role, model in zip(_ROLES, (null, alternative), strict=True):
        if isinstance(model, Result):
            raise TypeError(f"{role} must be a model, not a fit of one. Pass result.model.")
        check_model(model)
    for name, value in fit_options.items():
        if name not in _OPTIONS and not (name in _UNSUPPORTED and value is None):
            raise TypeError(
                f"em.likelihood_ratio_test takes no {name}=. Of the options of em.fit, it takes "
                f"{', '.join(_OPTIONS)}."
            )
    if not isinstance(null, Sampleable):
        raise ValueError(
            f"The test simulates data from the null, so {type(null).__name__} must define "
            "sample(params, key, n). To compare models without that, use em.select."
        )
    if isinstance(data, Stream):
        raise DataError(
            "The test holds simulated copies of the data in memory, so it takes no Stream. Pass "
            "an array, or compare the models with em.select."
        )
    if as_data(data).labels is not None:
        raise DataError("labels cannot be simulated. Leave them out, or use em.select.")


def _read_models(
    models: tuple[Model, Model], data: DataLike, key: Key, fit_options: dict[str, Any]
) -> tuple[DataLike, list[Options]]:
    """Bind both models to the data, and validate the options of their fits.

    The models stay bound to the user's data for all replicates. So every fit has the same default
    prior, the same categories and the same test for a collapse.

    Returns:
        The data with its weights turned into repeated rows, and the options of each model.
    """
    given = [_options_for(role, fit_options) for role in _ROLES]
    bound: list[tuple[Model, Problem]] = []
    with one_data_warning():
        for role, model, own in zip(_ROLES, models, given, strict=True):
            with _naming(f"the {role}", own):
                bound.append(make_problem(model, data, own.pop("fixed", None)))

        null, problem = bound[0]
        if (counts := simulation.frequencies(null, data, problem.data)) is not None:
            if (counts % 1).any():
                raise DataError(
                    "weights must be whole numbers here. They say how many observations to "
                    "simulate, and the distribution of the statistic depends on that."
                )
            data = simulation.repeated(null, data, problem.data, counts)
            bound = [(model, own.replace(data=model.prepare(data))) for model, own in bound]

    options = []
    for role, (model, problem), own in zip(_ROLES, bound, given, strict=True):
        with _naming(f"the {role}", own):
            options.append(read_options(model, problem, key=key, **own))
    return data, options


def _options_for(role: str, fit_options: dict[str, Any]) -> dict[str, Any]:
    """Select the options that apply to the null, or to the alternative."""

    def own(value: object) -> object:
        is_by_role = isinstance(value, Mapping) and value.keys() <= set(_ROLES)
        return value.get(role) if isinstance(value, Mapping) and is_by_role else value

    return {name: own(value) for name, value in fit_options.items() if own(value) is not None}


@contextlib.contextmanager
def _naming(subject: str, options: Mapping[str, object] | None = None) -> Iterator[None]:
    """Make a ``ValueError`` in the block say which ``subject`` it is about."""
    names = [name for name in ("fixed", "init") if name in (options or {})]
    try:
        yield
    except ValueError as error:
        message = f"For {subject}: {error}"
        for name in names:
            if name in str(error):
                message += (
                    f' To give each model its own, pass {name}={{"null": ..., "alternative": ...}}.'
                )
        raise (DataError if isinstance(error, DataError) else ValueError)(message) from error


# Checking the fits.


def _check_fits(null: Result, alternative: Result) -> None:
    """Raise an error unless the fits to the user's data can be compared."""
    if null.n_parameters > alternative.n_parameters:
        raise ValueError(
            f"The null has {null.n_parameters} free parameters, and the alternative only "
            f"{alternative.n_parameters}. Pass the smaller model first."
        )
    for role, result in zip(_ROLES, (null, alternative), strict=True):
        if not _is_usable(role, result):
            raise FitError(f"The {role} has no valid fit to the data. {_failure_of(result)}")


def _check_outcome(
    fits: list[Result], valid: list[_Comparison], n_drawn: int, may_converge: bool
) -> None:
    """Raise an error if no replicate is valid, and warn once if the p-value is in doubt."""
    cure = "Use more restarts, fewer components, or a prior."
    if not valid:
        raise FitError(f"A fit collapsed or failed on every one of {n_drawn} replicates. {cure}")
    observed, n, notes = _Comparison.of(*fits), len(valid), []
    if observed.collapsed:
        notes.append(
            "The alternative has no valid fit to the data, so the statistic counts as zero. "
            + _failure_of(fits[1])
        )
    elif (n_collapsed := sum(one.collapsed for one in valid)) > _NOTABLE_SHARE * n:
        notes.append(
            f"The alternative collapsed on {n_collapsed} of {n} replicates, whose statistics count "
            f"as zero. {cure}"
        )
    if n_drawn - n > _NOTABLE_SHARE * n_drawn:
        notes.append(
            f"A fit collapsed or failed on {n_drawn - n} of {n_drawn} replicates. The p-value "
            f"rests on the other {n}. {cure}"
        )
    n_unconverged = sum(one.unconverged for one in valid)
    if may_converge and (observed.unconverged or n_unconverged > _NOTABLE_SHARE * n):
        on_data = "the data and on " if observed.unconverged else ""
        notes.append(
            f"A fit had not converged on {on_data}{n_unconverged} of {n} replicates. "
            "Raise max_iter or tol."
        )
    if notes:
        warn(" ".join(notes))


def _failure_of(result: Result) -> str:
    """Say how the best restart of a failed fit ended, and what to do about it."""
    restarts = result.restarts
    flaws = zip(restarts.causes, restarts.flaws[best_restart(restarts)], strict=True)
    flaw = next((flaw for flaw, present in flaws if present and flaw.fatal), None)
    why = f": {flaw.cause}. {flaw.cure}" if flaw else ". em.fit says more about it"
    return f"Its best restart {MEANING[Status(int(result.status))]}{why}."
