import jax
import jax.numpy as jnp
import numpy as np
import pytest

import emjax as em
from emjax.core.problem import make_problem
from emjax.engine import memory
from emjax.engine.executors.local import Executor
from emjax.engine.options import read_options
from emjax.engine.starts import draw
from tests.compilations import compilations
from tests.reference import REFERENCE
from tests.user_models import LINKAGE_COUNTS, Linkage, TwoPoissons

FAITHFUL, DEATHS = em.datasets.load("faithful"), em.datasets.load("deaths")
MIXTURE = em.Mixture(em.Gaussian(), 3)
LINKAGE = REFERENCE["linkage"]
SLOW_START = {"weight": 0.3, "rate": [1, 2.5]}


class Faulty(Linkage):
    """From above ``edge``, the M-step goes to ``target`` instead."""

    edge: float
    target: float

    def m_step(self, params, hidden, data):
        right = super().m_step(params, hidden, data)["theta"]
        return {"theta": jnp.where(params["theta"] > self.edge, self.target, right)}


def test_linkage_iterates(x64):
    params = {"theta": 0.5}
    for n, expected in enumerate(LINKAGE["iterates"]):
        options = {"init": {"theta": 0.5}, "method": em.EM(), "tol": 0, "max_iter": n}
        result = em.fit(Linkage(), LINKAGE_COUNTS, **options)
        np.testing.assert_allclose([params["theta"], result.params["theta"]], expected, atol=1e-10)
        assert (result.n_iter, result.status, len(result.history)) == (n, em.Status.MAX_ITER, n + 1)
        at_params = Linkage().log_likelihood(params, LINKAGE_COUNTS)
        np.testing.assert_allclose([result.log_likelihood, result.history[-1]], at_params)
        params = em.step(Linkage(), params, LINKAGE_COUNTS)


@pytest.mark.parametrize("stop", ["likelihood", "params", "q"])
def test_each_rule_stops_at_the_optimum(precision, stop):
    result = em.fit(Linkage(), LINKAGE_COUNTS, stop=stop, restarts=4, method=em.EM())
    assert (result.restarts.status == em.Status.CONVERGED).all()
    np.testing.assert_allclose(result.restarts.params["theta"], LINKAGE["theta"], atol=2e-4)
    assert result.restarts.status.dtype == np.int32
    assert (result.n_parameters, result.params["theta"].dtype) == (1, precision)


def test_the_parameter_rule_counts_the_published_steps(x64):
    result = em.fit(TwoPoissons(), DEATHS, init=SLOW_START, method=em.EM(), stop="params", tol=1e-8)
    assert abs(result.n_iter - REFERENCE["deaths"]["em_steps"]) <= 1


@pytest.mark.parametrize("method", [em.EM(), None])
def test_the_default_rule_outlasts_slow_convergence(precision, method):
    restarts = em.fit(TwoPoissons(), DEATHS, method=method).restarts
    short = REFERENCE["deaths"]["log_likelihood"] - restarts.log_likelihood
    assert np.median(short) < {"float32": 0.05, "float64": 0.01}[precision]
    assert (restarts.status == em.Status.CONVERGED).all()


def test_a_restart_depends_only_on_the_key_and_its_number(x64, monkeypatch):
    options = {"key": 3, "method": em.EM()}
    many = em.fit(MIXTURE, FAITHFUL, restarts=32, **options).restarts
    monkeypatch.setattr(Executor, "preferred_slots", lambda self: 3)
    few = em.fit(MIXTURE, FAITHFUL, restarts=7, **options | {"key": jax.random.key(3)}).restarts
    np.testing.assert_allclose(few.params["mean"], many.params["mean"][:7], rtol=1e-9)
    np.testing.assert_array_equal(few.n_iter, many.n_iter[:7])
    np.testing.assert_allclose(few.history, many.history[:7, : few.history.shape[1]], rtol=1e-12)
    assert (np.diff(many.history) > -1e-9).all()
    np.testing.assert_array_equal(many.history[:, -1], many.objective)


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_starts_are_independent_of_their_batch_with_any_generator(generator):
    options = read_options(*make_problem(Linkage(), LINKAGE_COUNTS))

    @jax.jit
    def starts(seed, index):
        key = jax.random.key(seed, impl=generator)
        return draw(options.problem, options.starts, key, index, 0 * index)["theta"]

    index = np.arange(3)
    np.testing.assert_array_equal(starts(1, index[::-1])[::-1], starts(1, index))
    assert len(np.unique([starts(1, index), starts(2, index)])) == 6


def test_a_second_fit_compiles_nothing():
    em.fit(em.Mixture(em.Gaussian(), 2), FAITHFUL)
    with compilations() as compiled:
        result = em.fit(
            em.Mixture(em.Gaussian(), 2), FAITHFUL[::-1] * 3, key=9, tol=1e-2, max_iter=99
        )
        str(result)
    assert compiled == []


def test_a_few_more_restarts_compile_nothing():
    em.fit(em.Mixture(em.Gaussian(), 2), FAITHFUL)
    with compilations() as compiled:
        assert len(em.fit(em.Mixture(em.Gaussian(), 2), FAITHFUL, restarts=40).restarts) == 40
    assert compiled == []


def test_ended_restarts_leave_the_batch(monkeypatch):
    sizes, advance = [], Executor.advance

    def spy(self, blocks, n_steps, report):
        sizes.append(sum(len(block.restarts) for block in blocks))
        advance(self, blocks, n_steps, report)

    monkeypatch.setattr(Executor, "advance", spy)
    em.fit(MIXTURE, FAITHFUL, method=em.EM())
    assert sizes[0] == 32
    assert sizes[-1] <= 16


@pytest.mark.parametrize(
    ("target", "status"), [(np.nan, em.Status.NON_FINITE), (0.01, em.Status.DECREASED)]
)
def test_a_failed_restart_keeps_its_last_good_point_and_harms_no_other(target, status, recwarn):
    options = {"init": {"theta": [0.5, 0.9]}, "method": em.EM()}
    result = em.fit(Faulty(0.8, target), LINKAGE_COUNTS, **options)
    assert list(result.restarts.status) == [em.Status.CONVERGED, status]
    np.testing.assert_allclose(result.restarts.params["theta"], [LINKAGE["theta"], 0.9], atol=2e-4)
    assert len(recwarn) == (status == em.Status.DECREASED)
    with pytest.warns(em.ConvergenceWarning, match="2 of 2 restarts") as caught:
        assert not em.fit(Faulty(0.1, target), LINKAGE_COUNTS, **options).converged
    assert len(caught) == 1
    assert caught[0].filename == __file__


def test_failed_restarts_do_not_trip_a_global_nan_check():
    jax.config.update("jax_debug_nans", True)  # Unlike a context, this reaches worker threads.
    try:
        with pytest.warns(em.ConvergenceWarning, match="NaN or infinity in 2 of 2"):
            em.fit(Faulty(0.1, np.nan), LINKAGE_COUNTS, init={"theta": [0.5, 0.9]}, method=em.EM())
    finally:
        jax.config.update("jax_debug_nans", False)


def test_no_finite_restart_is_an_error():
    with pytest.raises(em.FitError, match="not finite"):
        em.fit(Linkage(), LINKAGE_COUNTS, init={"theta": [0.0, 1.0]})


def test_the_iteration_limit_warns_once():
    with pytest.warns(em.ConvergenceWarning, match="max_iter=2") as caught:
        result = em.fit(MIXTURE, FAITHFUL, max_iter=2, method=em.EM())
    assert (len(caught), result.status, result.converged) == (1, em.Status.MAX_ITER, False)


def test_ctrl_c_returns_the_best_so_far(monkeypatch):
    advance = Executor.advance

    def interrupted(self, blocks, n_steps, report):
        advance(self, blocks, 3, report)
        raise KeyboardInterrupt

    monkeypatch.setattr(Executor, "advance", interrupted)
    with pytest.warns(em.ConvergenceWarning, match="Interrupted"):
        result = em.fit(MIXTURE, FAITHFUL, method=em.EM())
    assert (result.status, result.n_iter) == (em.Status.INTERRUPTED, 2)
    at_params = result.model.log_likelihood(result.params, FAITHFUL)
    np.testing.assert_allclose(result.log_likelihood, at_params, rtol=1e-5)


def test_the_progress_bar_shows_only_when_wanted(capsys):
    em.fit(MIXTURE, FAITHFUL, method=em.EM(), progress=False)
    assert capsys.readouterr() == ("", "")
    em.fit(MIXTURE, FAITHFUL, method=em.EM(), progress=True)
    assert "32/32" in capsys.readouterr().err


def test_print_tells_what_happened():
    result = em.fit(MIXTURE, FAITHFUL, method=em.EM())
    text = str(result)
    at_best = np.count_nonzero(result.restarts.objective > result.objective - 0.03)
    assert f"{at_best} reached {result.objective:.4f}, the best optimum" in text
    assert "reached -1119.6" in text
    assert "32 restarts" in text
    with pytest.warns(em.ConvergenceWarning):
        failed = em.fit(
            Faulty(0.8, 0.01), LINKAGE_COUNTS, init={"theta": [0.5, 0.9]}, method=em.EM()
        )
    assert "1 lowered the objective" in str(failed)


def test_blocks_shrink_to_the_memory(monkeypatch):
    sizes, advance = [], Executor.advance

    def scarce(self, blocks, n_steps, report):
        sizes.append(len(blocks[0].runs.status))
        if len(blocks[0].runs.status) > 2:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        advance(self, blocks, n_steps, report)

    expected = em.fit(Linkage(), LINKAGE_COUNTS, method=em.EM())
    monkeypatch.setattr(Executor, "advance", scarce)
    monkeypatch.setattr(memory, "block_budget", lambda: 6000)
    found = em.fit(Linkage(), LINKAGE_COUNTS, method=em.EM())
    assert 2 < sizes[0] < 16
    np.testing.assert_allclose(found.restarts.history, expected.restarts.history, rtol=1e-5)


def test_what_cannot_fit_is_refused_at_once(monkeypatch):
    with compilations() as compiled:
        with pytest.raises(ValueError, match="over the limit of"):
            em.fit(MIXTURE, FAITHFUL, restarts=10**9)
        monkeypatch.setattr(memory, "device_memory", lambda: 100)
        with pytest.raises(ValueError, match="device's limit"):
            em.fit(MIXTURE, FAITHFUL)
    assert not any("advance" in name for name in compiled)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": {"means": 0}}, "no parameter 'means'.*cov, mean, weights"),
        ({"init": {"mean": np.zeros((2, 2))}}, r"init\['mean'\].*\(2, 2\).*\(3, 2\)"),
        ({"init": {"weights": [0.5, 0.4, 0.3]}}, "weights.*sum to 1"),
        ({"init": {"mean": np.full((3, 2), np.inf)}}, "mean.*finite"),
        ({"init": {"mean": "here"}}, "array of numbers"),
        ({"init": "best"}, "kmeans"),
        ({"init": {"mean": np.zeros((4, 3, 2))}, "restarts": 5}, "holds 4 starts"),
        ({"fixed": {"cov": [[[1, 2], [2, 1]]] * 3}}, r"fixed\['cov'\].*positive definite"),
        ({"fixed": {"cov": [[[1, np.nan], [np.nan, 1]]] * 3}}, "whole or not at all"),
        ({"restarts": 0}, "restarts must be"),
        ({"max_iter": 2.5}, "max_iter must be"),
        ({"tol": -1}, "tol must be"),
        ({"stop": "never"}, "stop must be"),
        ({"key": 0.5}, "key must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        em.fit(MIXTURE, FAITHFUL, **options)


@pytest.mark.parametrize(
    ("init", "step", "message"),
    [
        (lambda params, key: params, lambda state, report: state, "must return a pair"),
        (lambda params, key: params, lambda state, report: ((state,), report), "those of init"),
        (lambda params, key: key, None, "holds a random key"),
    ],
)
def test_mistakes_in_a_users_method_are_named(init, step, message):
    class Mine(em.Method):
        def init(self, problem, params, key):
            return init(params, key)

        def step(self, problem, state):
            return step(state, em.typing.Report(state, 0.0, 0.0))

    with pytest.raises(TypeError, match=f"Mine.*{message}"):
        em.fit(Linkage(), LINKAGE_COUNTS, method=Mine())


def test_wrong_kinds_of_argument_are_named():
    with pytest.raises(TypeError, match="fitted as a component"):
        em.fit(em.Gaussian(), FAITHFUL)
    with pytest.raises(TypeError, match="method must be"):
        em.fit(MIXTURE, FAITHFUL, method="em")
    with pytest.raises(TypeError, match="callback must be"):
        em.fit(MIXTURE, FAITHFUL, callback=[])
    with pytest.raises(TypeError, match="search must be"):
        em.fit(MIXTURE, FAITHFUL, search="race")
    with pytest.raises(TypeError, match=r"use em\.solve"):
        jax.jit(lambda x: em.fit(MIXTURE, x))(FAITHFUL)
    with jax.disable_jit(), pytest.raises(TypeError, match=r"use em\.step"):
        em.fit(MIXTURE, FAITHFUL)
    with pytest.raises(TypeError, match="first argument"):
        em.fit(FAITHFUL, MIXTURE)


def test_a_result_in_place_of_its_parameters_is_named():
    result = em.fit(MIXTURE, FAITHFUL)
    with pytest.raises(ValueError, match=r"init is a whole Result; pass result\.params"):
        em.fit(MIXTURE, FAITHFUL, init=result)
    with pytest.raises(ValueError, match="params is a whole Result"):
        MIXTURE.predict(result, FAITHFUL)


def test_solve_agrees_with_fit(x64):
    options = {"restarts": 6, "max_iter": 3000, "method": em.EM(), "key": 2}
    fitted = em.fit(MIXTURE, FAITHFUL, **options)
    solved = jax.jit(lambda x: em.solve(MIXTURE, x, **options))(FAITHFUL)
    kept = np.asarray(fitted.restarts.n_reseeds) == 0
    assert kept.any()
    for name in ("objective", "n_iter", "status"):
        ours, theirs = (np.asarray(getattr(r.restarts, name))[kept] for r in (solved, fitted))
        np.testing.assert_allclose(ours, theirs, rtol=1e-11)
    np.testing.assert_allclose(solved.params["mean"], fitted.params["mean"], rtol=1e-8)
    np.testing.assert_array_equal(solved.history[int(solved.n_iter) :], solved.objective)


def test_solve_maps_over_a_thousand_data_sets():
    random = np.random.default_rng(0)
    sets = random.normal(size=(1000, 2, 20)) + np.array([[0], [20]])
    model = em.Mixture(em.Gaussian(), 2)
    solve = jax.vmap(lambda x: em.solve(model, x, restarts=2, max_iter=50, init="kmeans"))
    result = jax.jit(solve)(sets.reshape(1000, 40))
    assert result.converged.all()
    np.testing.assert_allclose(result.params["mean"][..., 0], sets.mean(axis=2), atol=1e-4)
    np.testing.assert_allclose(result.params["cov"][..., 0, 0], sets.var(axis=2), rtol=1e-4)


def test_a_users_model_may_use_any_pytree(x64):
    class Nested(em.Model):
        constraints = {"spread": em.constraints.positive}

        def init(self, key, data):
            return {"centre": (jax.random.normal(key), 0.0), "spread": {"both": 1.0}}

        def e_step(self, params, data):
            return (), self.q(params, (), data)

        def q(self, params, stats, data):
            logpdf, scale = jax.scipy.stats.norm.logpdf, params["spread"]["both"]
            pairs = zip((data["x"], data["y"]), params["centre"], strict=True)
            return sum(logpdf(values, centre, scale).sum() for values, centre in pairs)

    data = {"x": [1, 2, 3], "y": np.array([5.0, 7.0])}
    result = em.fit(Nested(), data, init={"centre": (0, 1)}, restarts=2, tol=1e-10)
    np.testing.assert_allclose(jax.tree.leaves(result.params), [2, 6, 0.8**0.5], rtol=1e-5)
