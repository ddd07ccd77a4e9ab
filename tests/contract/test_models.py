"""What every model promises. Compiling dominates, so a case's properties share their programs."""

import functools
import importlib
import json
import pathlib

import jax
import numpy as np
import pytest

import emjax as em
from emjax.analysis.checking.audit import Step
from emjax.analysis.checking.check import random_starts
from emjax.analysis.local_objective import LocalObjective
from emjax.core import parameters
from emjax.core.io import codec
from emjax.core.numerics import moments
from emjax.core.problem import make_problem

CASES = [
    case
    for path in sorted(pathlib.Path(__file__).with_name("cases").glob("[!_]*.py"))
    for case in importlib.import_module(f"tests.contract.cases.{path.stem}").CASES
]
ITERATIONS = 25
COMPARED = 4


class Trial:
    """A case with its data, and one batch of runs: from a random start, and from the truth."""

    def __init__(self, case):
        self.case, self.data = case, case.load()
        self.model, self.problem = make_problem(case.model, self.data, case.fixed)
        self.starts = random_starts(self.problem, jax.random.key(0))[:2]
        if case.truth is not None:
            truth = parameters.read_values("truth", case.truth, self.starts[0], None)
            self.starts[1] = parameters.unnamed(truth, self.starts[0])

    @functools.cached_property
    def batch(self):
        def solve(start):
            options = {"method": em.EM(), "tol": 0, "max_iter": ITERATIONS}
            result = em.solve(self.model, self.data, init=start, fixed=self.case.fixed, **options)
            return result.params, result.history, result.status

        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *self.starts)
        return jax.device_get(jax.jit(jax.vmap(solve))(stacked))

    @property
    def monotone(self):
        return self.model.monotone and "monotonicity" not in self.model.waived_checks


def check_passes(trial):
    report = em.check(trial.case.model, trial.data, fixed=trial.case.fixed)
    assert report.ok, report
    assert report.n_steps >= 6


def objective_never_falls(trial):
    _, history, status = trial.batch
    assert np.isfinite(history).all()
    assert not np.isin(status, [em.Status.DECREASED, em.Status.NON_FINITE]).any()
    if trial.monotone:
        assert (np.diff(history) > -1e-11 * np.abs(history).max()).all()


def batch_equals_single_runs(trial):
    for params, history in zip(trial.starts, trial.batch[1], strict=True):
        for expected in history[:COMPARED]:
            step = Step.take(trial.problem, params)
            np.testing.assert_allclose(step.objective, expected, rtol=1e-7)
            params = step.new


def statistics_add_over_chunks(trial):
    model, problem, params = trial.problem.model, trial.problem, trial.starts[0]
    if not model.additive:
        return
    # Each part keeps the shape of the whole, so that nothing more compiles.
    data = jax.device_get(problem.data)
    index = np.arange(model.n_rows(data))
    first = (index < len(index) // 3).astype(float)
    parts, copies = [model.reweight(data, first), model.reweight(data, 1 - first)], 1
    if parts[0] is None:
        parts, copies = [model.take(data, half) for half in np.split(index.repeat(2), 2)], 2
    parts = [problem.replace(data=jax.device_put(part)) for part in parts]
    a, b = (jax.device_get(Step.take(part, params)) for part in parts)
    whole = Step.take(problem, params)
    total = moments.scale(moments.add(a.stats, b.stats), 1 / copies)
    # Q must read no rows, so it is given the wrong ones.
    found = LocalObjective.of_q(parts[0], whole.new, jax.device_put(total))
    expected = LocalObjective.of_q(problem, whole.new, whole.stats)
    np.testing.assert_allclose(found.value, expected.value, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(found.at(params).gradient, expected.at(params).gradient, 1e-6, 1e-7)


def pointwise_values_add_up(trial):
    model, params = trial.model, trial.starts[0]
    try:
        values = np.asarray(model.pointwise_log_likelihood(params, trial.data))
    except NotImplementedError:
        assert not model.independent_rows
        assert not model.additive
        return
    weights = getattr(trial.data, "weights", None)
    assert values.ndim == 1
    total = values.sum() if weights is None else values @ np.asarray(weights)
    first_objective = trial.batch[1][0, 0]
    np.testing.assert_allclose(total + _log_prior(trial.problem, params), first_objective, 1e-9)


def fit_recovers_the_truth(trial):
    if trial.case.truth is None:
        return
    found = parameters.named(trial.batch[0])
    for name, true in parameters.named(trial.starts[1]).items():
        reach = trial.case.tolerance * np.abs(true).max()
        np.testing.assert_allclose(found[name][1], true, rtol=0, atol=reach, err_msg=name)


def float32_agrees(trial):
    start, history = trial.starts[1], trial.batch[1][1]
    with jax.enable_x64(False):
        _, problem = make_problem(trial.case.model, trial.data, trial.case.fixed)
        params = jax.tree.map(np.float32, start)
        for expected in history[:COMPARED]:
            objective, params = _step(problem, params)
            assert objective.dtype == np.float32
            np.testing.assert_allclose(objective, expected, rtol=1e-3)


def survives_saving(trial):
    value = {"model": trial.model, "params": trial.batch[0]}
    description, arrays = codec.encode(value)
    text = json.dumps(description)
    # Only a user's code has to be handed over.
    is_ours = '"described"' not in text and type(trial.model).__module__.startswith("emjax.")
    loaded = codec.decode(
        json.loads(text), arrays, None if is_ours else {"model": trial.case.model}
    )
    assert loaded["model"] == trial.model
    jax.tree.map(np.testing.assert_array_equal, loaded["params"], value["params"])


def sample_names_wrong_parameters(trial):
    if hasattr(trial.model, "sample"):
        with pytest.raises(ValueError, match="params"):
            trial.model.sample(None, 0, trial.case.n, covariates=trial.case.covariates)


@jax.jit
def _log_prior(problem, params):
    return problem.log_prior(params)


@jax.jit
def _step(problem, params):
    stats, log_likelihood = problem.e_step(params)
    return log_likelihood + problem.log_prior(params), problem.m_step(params, stats)


PROPERTIES = [
    check_passes,
    objective_never_falls,
    batch_equals_single_runs,
    statistics_add_over_chunks,
    pointwise_values_add_up,
    fit_recovers_the_truth,
    float32_agrees,
    survives_saving,
    sample_names_wrong_parameters,
]


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[pytest.mark.slow] * case.slow, id=case.name) for case in CASES],
)
def test_contract(case, x64):
    assert set(case.skip) <= {holds.__name__ for holds in PROPERTIES}
    trial = Trial(case)
    for holds in PROPERTIES:
        if holds.__name__ not in case.skip:
            holds(trial)
