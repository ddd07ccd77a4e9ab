import functools
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import emjax as em
from emjax.analysis.select import Candidate, Selection
from tests.user_models import LINKAGE_COUNTS, Linkage

# The first name is invalid as a formula, so matplotlib raises an error if it parses the name.
NAMES = [r"$\oops$ <b>", "cost in $ or $"]
FRAME = pd.DataFrame(em.datasets.load("faithful"), columns=NAMES)


def new_axes():
    return Figure().subplots()


def drawn(ax):
    ax.figure.draw_without_rendering()
    return ax


@functools.cache
def faithful():
    """Fit four restarts from given starts, which saves compiling the code that draws them."""
    starts = {
        "weights": np.full((4, 2), 0.5),
        "mean": np.array([[[2, 55], [4, wait]] for wait in (65, 70, 80, 90)], float),
        "cov": np.tile(np.diag([1.0, 100]), (4, 2, 1, 1)),
    }
    return em.fit(em.Mixture(em.Gaussian(), 2), FRAME, init=starts, method=em.EM())


def result_with(model, data, **params):
    """Build a result with these parameters without fitting, which would compile a program."""
    params = {name: np.asarray(value, np.float32) for name, value in params.items()}
    return faithful().replace(model=model.bind(data), params=params)


def with_restarts(objective, status):
    restarts = faithful().restarts.replace(objective=np.array(objective), status=np.array(status))
    return faithful().replace(restarts=restarts)


def test_history_draws_each_restart_to_its_end():
    result, ax = faithful(), new_axes()
    assert em.plot.history(result, ax=ax) is ax
    best, *others = drawn(ax).lines
    np.testing.assert_array_equal(best.get_ydata(), result.history[: result.n_iter + 1])
    assert [len(line.get_ydata()) - 1 for line in others] == result.restarts.n_iter.tolist()


def test_a_collapse_does_not_stretch_the_history():
    result = with_restarts([0.0] * 4, [0, 0, 0, em.Status.DEGENERATE])
    history = np.array(result.restarts.history)
    history[3, 1:] = 1e6
    ax = em.plot.history(
        result.replace(restarts=result.restarts.replace(history=history)), ax=new_axes()
    )
    low, high = drawn(ax).get_ylim()
    assert low < result.log_likelihood < high < 0


def test_optima_counts_every_restart():
    result = with_restarts([-9.0, -5.0, -9.0, 70.0], [0, 0, 0, em.Status.DEGENERATE])
    ax = drawn(em.plot.optima(result, ax=new_axes()))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["-5.00", "-9.00", "degenerate"]
    assert [bar.get_width() for bar in ax.patches] == [1, 2, 1]


@pytest.mark.parametrize(
    ("layout", "cov", "second"),
    [
        ("full", [np.eye(2), [[2, 1], [1, 30]]], [[2, 1], [1, 30]]),
        ("tied", [[2, 1], [1, 30]], [[2, 1], [1, 30]]),
        ("diag", [[1, 1], [2, 30]], [[2, 0], [0, 30]]),
        ("spherical", [1, 3], [[3, 0], [0, 3]]),
    ],
)
def test_ellipses_have_radius_two_and_names_stay_text(layout, cov, second):
    model = em.Mixture(em.Gaussian(layout), 2)
    result = result_with(model, FRAME, weights=[0.5, 0.5], mean=[[2, 55], [4, 80]], cov=cov)
    ax = drawn(em.plot.mixture(result, FRAME, columns=NAMES[::-1], ax=new_axes()))
    offsets = ax.lines[-1].get_xydata()[:, ::-1] - [4, 80]
    np.testing.assert_allclose((offsets @ np.linalg.inv(second) * offsets).sum(1), 4, rtol=1e-4)
    assert [ax.get_ylabel(), ax.get_xlabel()] == NAMES
    assert sum(len(points.get_offsets()) for points in ax.collections) == len(FRAME)


def test_an_emptied_component_is_not_outlined():
    params = faithful().params | {"weights": np.array([1e-4, 1 - 1e-4])}
    centres, ellipse = em.plot.mixture(faithful(), FRAME, params=params, ax=new_axes()).lines
    np.testing.assert_array_equal(centres.get_xydata(), params["mean"][1:])
    assert ellipse.get_color() == "C1"


def test_one_column_of_several_is_a_histogram_of_all_rows():
    ax = drawn(em.plot.mixture(faithful(), FRAME, columns=NAMES[0], ax=new_axes()))
    assert sum(bar.get_height() for bar in ax.patches) == len(FRAME)


def test_densities_are_the_weighted_components():
    x = np.append(FRAME[NAMES[0]], np.nan)
    params = {"weights": [0.3, 0.7], "mean": [[2], [4]], "cov": [[0.25], [1]]}
    result = result_with(em.Mixture(em.Gaussian("diag"), 2), x, **params)
    total, first, second = (
        line.get_xydata().T for line in em.plot.mixture(result, x, ax=new_axes()).lines
    )
    np.testing.assert_allclose(first[1], 0.3 * stats.norm.pdf(first[0], 2, 0.5), rtol=1e-3)
    np.testing.assert_allclose(total[1], first[1] + second[1], rtol=1e-5)


def test_counts_get_probabilities_and_their_weights():
    counts, days = em.datasets.load("deaths").T
    data = em.Data(counts, weights=days)
    result = result_with(em.Mixture(em.Poisson(), 2), data, weights=[0.4, 0.6], rate=[[1], [3]])
    ax = em.plot.mixture(result, data, ax=new_axes())
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], days / days.sum())
    np.testing.assert_allclose(ax.lines[2].get_ydata(), 0.6 * stats.poisson.pmf(counts, 3), 1e-4)


def test_regressions_are_lines_and_clusters_are_centres():
    tone = em.datasets.load("tone")
    data = em.Data(tone[:, 1], covariates=tone[:, :1])
    params = {"weights": [0.5, 0.5], "intercept": [2, 0], "coef": [[0], [1]], "scale": [1, 1]}
    result = result_with(em.Mixture(em.LinearRegression(), 2), data, **params)
    x, y = em.plot.mixture(result, data, ax=new_axes()).lines[1].get_data()
    np.testing.assert_allclose(y, x)

    result = result_with(em.KMeans(2), FRAME, mean=[[2, 55], [4, 80]])
    (centres,) = em.plot.mixture(result, FRAME, ax=new_axes()).lines
    np.testing.assert_array_equal(centres.get_xydata(), result.params["mean"])


def test_the_path_of_one_sequence_among_several_colours_the_background():
    data = [["$a$"] * 3, ["$a$", "$a$", r"$\b$", r"$\b$", r"$\b$", "$a$"]]
    chain = {"initial": [0.5, 0.5], "transition": np.full((2, 2), 0.5)}
    result = result_with(em.HMM(em.Categorical(), 2), data, **chain, probs=np.eye(2)[::-1, None])
    ax = drawn(em.plot.states(result, data, sequence=1, ax=new_axes()))
    spans = [[tuple(p.get_extents().intervalx) for p in one.get_paths()] for one in ax.collections]
    assert spans == [[(0, 1.5), (4.5, 5)], [(1.5, 4.5)]]

    days = np.datetime64("2020-01-01") + np.arange(6)
    ax = drawn(em.plot.states(result, data, sequence=-1, times=days, ax=new_axes()))
    assert np.ptp(ax.get_xlim()) == pytest.approx(5)
    with pytest.raises(ValueError, match="below 2"):
        em.plot.states(result, data, sequence=2)
    with pytest.raises(ValueError, match=r"expected \(3,\)"):
        em.plot.states(result, data, times=days)


def test_the_smoothed_signal_is_in_the_units_of_the_column():
    y, one = em.datasets.load("nile"), [[1.0]]
    noise = {"transition_cov": [[400]], "observation_cov": [[15000]], "initial_cov": [[1e5]]}
    result = result_with(
        em.StateSpace(1), y, transition=one, observation=[[2]], initial_mean=[500], **noise
    )
    ax = drawn(em.plot.states(result, y, ax=new_axes()))
    state = result.model.smooth(result.params, y)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 2 * state.mean[:, 0])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((2 * state.mean[:, 0] + 4 * np.sqrt(state.cov[:, 0, 0])).max())


def test_the_bound_touches_the_likelihood_and_peaks_at_the_step(precision):
    ax = em.plot.lower_bound(Linkage(), {"theta": 0.1}, LINKAGE_COUNTS, ax=new_axes())
    (theta, likelihood), (_, bound) = (line.get_data() for line in drawn(ax).lines[:2])
    inside = (theta > 0) & (theta < 1)
    cells = np.column_stack([2 + theta, 1 - theta, 1 - theta, theta])[inside].astype(float) / 4
    expected = stats.multinomial.logpmf(LINKAGE_COUNTS, 197, cells / cells.sum(1, keepdims=True))
    np.testing.assert_allclose(likelihood[inside], expected, atol=2e-3)
    assert np.isnan(likelihood[~inside]).all()
    assert np.nanmin(likelihood - bound) == pytest.approx(0, abs=1e-3)
    hidden = 125 * 0.1 / 2.1
    assert theta[np.nanargmax(bound)] == pytest.approx((hidden + 34) / (hidden + 72))


def test_with_many_parameters_the_bound_is_drawn_along_the_step():
    result = faithful()
    at = result.params | {"mean": result.params["mean"] * 1.1}
    ax = em.plot.lower_bound(result.model, at, FRAME, ax=new_axes())
    (distance, likelihood), (_, bound) = (line.get_data() for line in ax.lines[:2])
    assert distance[np.nanargmax(bound)] == 1
    assert np.nanmin(likelihood - bound) > -0.01


def test_selection_marks_the_winner_and_the_failures():
    scores = {NAMES[0]: 12.0, NAMES[1]: 10.0, "broken": np.nan}
    candidates = [Candidate(k, faithful(), v, k != "broken", "") for k, v in scores.items()]
    ax = drawn(em.plot.selection(Selection("bic", tuple(candidates)), ax=new_axes()))
    assert [label.get_text() for label in ax.get_yticklabels()] == list(scores)
    assert [(*line.get_xdata(), line.get_marker()) for line in ax.lines] == [(12, "o"), (10, "D")]
    assert [text.get_text() for text in ax.texts] == ["failed"]


def test_bad_arguments_are_refused():
    with pytest.raises(TypeError, match=r"what em\.fit returns"):
        em.plot.history(faithful().history)
    with pytest.raises(TypeError, match=r"what em\.select returns"):
        em.plot.selection(faithful())
    with pytest.raises(TypeError, match="an HMM or a StateSpace"):
        em.plot.states(faithful(), FRAME)
    with pytest.raises(ValueError, match="no column 'depth'"):
        em.plot.mixture(faithful(), FRAME, columns="depth")
    with pytest.raises(ValueError, match="one column or two"):
        em.plot.mixture(faithful(), FRAME, columns=[0, 1, 0])


def test_matplotlib_is_needed_only_to_draw(monkeypatch):
    code = "import sys, emjax.plot; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"emjax\[plot\]"):
        em.plot.optima(faithful())


def test_a_result_displays_as_tables_with_names_escaped():
    page = faithful().replace(params={"<script>$x$": np.eye(2)})._repr_html_()
    assert "&lt;script&gt;<span>$</span>x<span>$</span>" in page
    assert "<script>" not in page
    assert page.count("<table>") == 2
    assert f"{faithful().log_likelihood:.4f}" in page


def test_a_batch_of_results_is_not_mistaken_for_one():
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), faithful())
    assert batch._repr_html_() is None
    with pytest.raises(ValueError, match="batch of fits"):
        em.plot.history(batch)
