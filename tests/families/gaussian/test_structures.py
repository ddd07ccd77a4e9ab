"""mclust's covariance models. The codes of one kind of structure share each compiled function."""

import json
import pathlib

import jax
import numpy as np
import pytest

import emjax as em
from emjax.core.module import for_device
from emjax.core.problem import make_problem, make_problem_at
from emjax.families.gaussian.degeneracy import SPURIOUS
from emjax.families.gaussian.structures import STRUCTURES
from emjax.methods.default import default_method
from emjax.priors import NormalInverseWishart

DATA = pathlib.Path(__file__).parents[2] / "data"
DIABETES = np.loadtxt(DATA / "diabetes.csv", delimiter=",", skiprows=1)
FITS = json.loads((DATA / "diabetes_fits.json").read_text())
NAN = np.nan


def fitted(code):
    return {name: np.array(value) for name, value in FITS[code]["params"].items()}


def at(code, params, prior=None, fixed=None):
    return make_problem_at(em.Mixture(em.Gaussian(code, prior), 3), params, DIABETES, fixed)


@jax.jit
def step(problem, params):
    stats, log_likelihood = problem.e_step(params)
    return problem.m_step(params, stats), log_likelihood + problem.log_prior(params), stats


@jax.jit
def slope_of_q(problem, params, stats):
    coordinates = problem.reparameterise(params)
    return jax.grad(lambda v: problem.q(coordinates.params(v), stats))(np.zeros(coordinates.size))


def assert_has_structure(code, cov):
    cov = np.asarray(cov, float)
    cov = cov if cov.ndim == 3 else cov[..., None] * np.eye(3)
    volumes = np.linalg.det(cov) ** (1 / 3)
    shapes = cov / volumes[:, None, None]
    if code[0] == "E":
        np.testing.assert_allclose(volumes, volumes[0], rtol=1e-8)
    if code[1] != "V":
        equal = np.linalg.eigvalsh(shapes) if code[2] == "V" else shapes
        first = np.eye(3) if code[1] == "I" else equal[0]
        np.testing.assert_allclose(equal - first, 0, atol=1e-8)
    if code[2] == "E":
        np.testing.assert_allclose(shapes @ shapes[0], shapes[0] @ shapes, atol=1e-7)


@pytest.mark.parametrize("code", FITS)
def test_mclusts_fit_is_a_fixed_point_with_as_many_parameters(x64, code):
    problem, params = at(code, fitted(code))
    new, log_likelihood, _ = step(problem, params)
    np.testing.assert_allclose(log_likelihood, FITS[code]["log_likelihood"], rtol=0, atol=1e-5)
    for name in params:
        np.testing.assert_allclose(new[name], params[name], rtol=1e-3)
    assert problem.model.n_parameters(params) == FITS[code]["n_parameters"]


def test_a_long_thin_component_of_equal_volume_is_not_spurious():
    params, collapses = fitted("EVV"), jax.jit(em.Gaussian.collapses)
    for code, is_spurious in {"EVV": False, "VVV": True}.items():
        family = em.Mixture(em.Gaussian(code), 3).bind(DIABETES).family
        assert collapses(family, params, 145 * params["weights"], {})[SPURIOUS] == is_spurious


@pytest.mark.parametrize("code", STRUCTURES)
def test_an_empty_component_has_no_say_and_stays_in_the_model(x64, code):
    params = fitted(code) | {"weights": np.array([0.7, 0.3, 0])}
    other = params | {"cov": params["cov"][[0, 1, 0]]}
    new, from_other = (step(*at(code, start))[0]["cov"] for start in (params, other))
    np.testing.assert_allclose(new[:2], from_other[:2], rtol=1e-9)
    assert_has_structure(code, new)


@pytest.mark.slow
@pytest.mark.parametrize("code", STRUCTURES)
def test_one_m_step_reaches_the_maximum_with_a_prior_and_fixed_entries(x64, code):
    fixed = {"mean": [[NAN, NAN, NAN], [120, NAN, NAN], [NAN, 1000, 90]]}
    start = fitted("VVV") | {"cov": fitted(code)["cov"]}
    problem, params = at(code, start, NormalInverseWishart(), fixed)
    new, before, stats = step(problem, params)
    assert_has_structure(code, new["cov"])
    np.testing.assert_allclose(slope_of_q(problem, new, stats), 0, atol=1e-5)
    assert step(problem, new)[1] > before


@jax.jit
def around(structure, origin, step):
    is_fixed = np.zeros(origin.shape, bool)
    step = step * structure.free(origin, is_fixed)
    moved = structure.move(origin, step, is_fixed)
    back = structure.difference(origin, moved, is_fixed) * structure.free(origin, is_fixed)
    return moved, step, back, structure.project((origin + moved) / 2)


@pytest.mark.slow
@pytest.mark.parametrize("code", STRUCTURES)
def test_coordinates_and_projections_stay_in_the_model(x64, code):
    origin = fitted(code)["cov"]
    direction = 0.1 * np.random.default_rng(0).normal(size=origin.shape)
    moved, step, back, between = around(STRUCTURES[code], origin, direction)
    np.testing.assert_allclose(back, step, atol=1e-8)
    assert_has_structure(code, moved)
    assert_has_structure(code, between)
    np.testing.assert_allclose(between, (origin + moved) / 2, atol=0.05 * origin.max())


@pytest.mark.slow
@pytest.mark.parametrize("code", STRUCTURES)
def test_the_fast_path_is_monotone_and_finds_mclusts_fit_in_float32(code):
    start = fitted(code)
    problem, params = at(code, start | {"mean": 1.01 * start["mean"], "cov": 1.2 * start["cov"]})
    problem, history = problem.replace(model=problem.model.shortcut()), []
    for _ in range(150):
        params, objective, _ = step(problem, params)
        history.append(objective)
    assert np.diff(history).min() > -4 * problem.rounding(params, objective)
    np.testing.assert_allclose(objective, FITS[code]["log_likelihood"], rtol=0, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("code", "covariance"), [("EEE", "tied"), ("VII", "spherical")])
def test_a_prior_means_what_it_does_for_the_same_model_by_another_name(x64, code, covariance):
    params, prior = fitted(code), NormalInverseWishart()
    index = np.s_[0] if covariance == "tied" else np.s_[:, 0]
    new, objective, _ = step(*at(code, params, prior))
    expected = step(*at(covariance, params | {"cov": params["cov"][index]}, prior))
    np.testing.assert_allclose(new["cov"][index], expected[0]["cov"], rtol=1e-10)
    np.testing.assert_allclose(objective, expected[1], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("code", ["VEV", "EVE"])
def test_a_step_can_be_differentiated(x64, code):
    problem, params = at(code, fitted(code))

    def total(shift):
        return step(problem, params | {"mean": params["mean"] + shift})[0]["cov"].sum()

    np.testing.assert_allclose(jax.grad(total)(0.0), (total(0.01) - total(-0.01)) / 0.02, rtol=1e-4)


def test_the_codes_share_six_programs():
    assert len({jax.tree.structure(for_device(em.Gaussian(code))) for code in FITS}) == 6


@pytest.mark.parametrize(
    ("code", "cov", "message"),
    [
        ("EII", fitted("VII")["cov"], "same in every column and of the same volume"),
        ("VEI", fitted("VVI")["cov"], "of the same shape in every component"),
        ("EEI", [[1, 2, 3], [NAN] * 3, [NAN] * 3], "whole or not at all"),
        ("VVE", -fitted("VVE")["cov"], "positive definite"),
    ],
)
def test_covariances_outside_the_model_are_refused(code, cov, message):
    with pytest.raises(ValueError, match=rf"init\['cov'\] must be .*{message}"):
        em.fit(em.Mixture(em.Gaussian(code), 3), DIABETES, init={"cov": cov})


@pytest.mark.parametrize(("code", "method"), [("VVV", em.QuasiNewton), ("VVE", em.SQUAREM)])
def test_the_default_method_differentiates_no_iterative_projection(code, method):
    x = np.random.default_rng(0).normal(size=(10_000, 2))
    assert type(default_method(make_problem(em.Mixture(em.Gaussian(code), 2), x)[1])) is method
