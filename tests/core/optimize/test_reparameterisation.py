import jax
import numpy as np
import pytest

import emjax as em
from emjax.core import parameters
from emjax.core.optimize.reparameterisation import Reparameterisation

NAN = np.nan
CONSTRAINTS = {
    "axes": em.constraints.unit_vector,
    "cov": em.constraints.positive_definite,
    "group": em.constraints.positive,
    "probs": em.constraints.simplex,
    "share": em.constraints.interval(-1, 3),
}
ORIGIN = {
    "axes": np.array([[0, -1, 0], [0.48, 0.8, -0.36], [1, 0, 0]]),
    "cov": np.array([[[4e6, 1.0], [1.0, 1e-6]], np.eye(2)]),
    "group": {"rate": np.array([0, 2.0])},
    "mean": np.array([5.0, -1.0]),
    "probs": np.array([[0.2, 0, 0.5, 0.3], [0.7, 0.1, 0.1, 0.1]]),
    "share": np.array([-1, 0.5, 3]),
}
FIXED = {
    "axes": np.array([[NAN] * 3, [NAN, 0.8, NAN], [1, NAN, NAN]]),
    "cov": np.array([np.full((2, 2), NAN), np.eye(2)]),
    "mean": np.array([5.0, NAN]),
    "probs": np.array([[NAN] * 4, [0.7, NAN, NAN, NAN]]),
}


@jax.jit
def explore(origin, fixed, vector):
    coordinates = Reparameterisation(origin, CONSTRAINTS, fixed)
    moved = coordinates.params(vector)
    return (
        coordinates.free,
        moved,
        coordinates.vector(moved),
        jax.jacfwd(coordinates.params)(0 * vector),
    )


def test_every_vector_is_valid_and_maps_back(precision):
    vector = np.random.default_rng(0).normal(size=30)
    free, moved, back, _ = explore(ORIGIN, FIXED, vector)
    np.testing.assert_allclose(back, np.where(free, vector, 0), atol=1e-5)
    for name, value in parameters.named(moved).items():
        assert parameters.constraint_of(CONSTRAINTS, name).violation(np.asarray(value)) is None
    for name, value in FIXED.items():
        is_fixed = ~np.isnan(value)
        np.testing.assert_array_equal(moved[name][is_fixed], value[is_fixed].astype(precision))
    assert moved["probs"][0, 1] == moved["group"]["rate"][0] == 0
    np.testing.assert_array_equal(moved["share"][::2], [-1, 3])


def test_zero_is_the_origin_and_free_coordinates_are_independent(x64):
    free, moved, _, jacobian = explore(ORIGIN, FIXED, np.zeros(30))
    jax.tree.map(np.testing.assert_allclose, moved, ORIGIN)
    matrix = np.concatenate([leaf.reshape(-1, 30) for leaf in jax.tree.leaves(jacobian)])
    assert np.linalg.matrix_rank(matrix, tol=1e-9) == free.sum() == 3 + 3 + 1 + 1 + 4 + 1
    assert not matrix[:, ~np.asarray(free)].any()


def test_free_parameters_are_counted():
    assert parameters.count_free(ORIGIN, None, CONSTRAINTS) == 6 + 6 + 2 + 2 + 6 + 3
    assert parameters.count_free(ORIGIN, FIXED, CONSTRAINTS) == 4 + 3 + 2 + 1 + 5 + 3


@pytest.mark.parametrize(
    ("name", "value", "valid"),
    [
        ("positive", [1, -1e-9], "positive"),
        ("unit_interval", [1.1], "between 0 and 1"),
        ("simplex", [0.5, 0.4], "sum to 1"),
        ("simplex", [0.7, 0.4, NAN], "sum to 1"),
        ("unit_vector", [0.6, 0.7], "norm 1"),
        ("unit_vector", [0.8, -0.8, NAN], "norm 1"),
        ("positive_definite", [[1, 2], [2, 1]], "positive definite"),
        ("positive_definite", [[1, 0.5], [0, 1]], "symmetric"),
        ("positive_definite", [[1, NAN], [NAN, 1]], "whole"),
    ],
)
def test_violations_say_what_is_valid(name, value, valid):
    assert valid in getattr(em.constraints, name).violation(np.array(value, float))


@pytest.mark.parametrize("bounds", [(1, 1), (2, 1), (0, np.inf)])
def test_an_interval_needs_finite_ordered_bounds(bounds):
    with pytest.raises(ValueError, match="finite bounds"):
        em.constraints.interval(*bounds)
