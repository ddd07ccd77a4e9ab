"""The iterative pseudo-inverse, on matrices with more rows than GMRES keeps vectors."""

import jax
import numpy as np
import pytest

from emjax.core import numerics
from emjax.core.optimize.pseudo_inverse import blank_inverse

SIZE = 300
RANDOM = np.random.default_rng(0)
ROTATION = np.linalg.qr(RANDOM.normal(size=(SIZE, SIZE)))[0]
UNITS = 10 ** RANDOM.uniform(-8, 8, SIZE)
SOLUTION = RANDOM.normal(size=SIZE)


def with_eigenvalues(values):
    return ROTATION * values @ ROTATION.T


MATRICES = {
    "ill-conditioned": with_eigenvalues(np.geomspace(2e-4, 1, SIZE)),
    "indefinite": with_eigenvalues(np.r_[-0.3, -0.1, np.geomspace(0.01, 1, SIZE - 2)]),
    "asymmetric": np.eye(SIZE) + 0.04 * RANDOM.normal(size=(SIZE, SIZE)),
}
SINGULAR = with_eigenvalues(np.r_[np.zeros(20), np.geomspace(0.01, 1, SIZE - 20)])


@jax.jit
def _solve(matrix, right):
    inverse = blank_inverse(SIZE).update(matrix.__matmul__, np.zeros(SIZE, bool))
    return *inverse.apply(matrix.__matmul__, right, 8 * numerics.epsilon()), inverse.scale


def solve(matrix, right):
    """Solve in wildly different units, and convert back."""
    solution, converged, _ = _solve(matrix * UNITS * UNITS[:, None], right * UNITS)
    assert converged
    return np.asarray(solution, float) * UNITS


@pytest.mark.parametrize("kind", MATRICES)
def test_the_error_is_what_rounding_the_matrix_would_cause(kind, precision):
    matrix = MATRICES[kind]
    error = np.linalg.norm(solve(matrix, matrix @ SOLUTION) - SOLUTION) / np.linalg.norm(SOLUTION)
    assert error < 8 * numerics.epsilon() * np.linalg.cond(matrix)


def test_unidentified_directions_stay_out_of_the_solution(precision):
    found = solve(SINGULAR, SINGULAR @ SOLUTION)
    np.testing.assert_allclose(found @ ROTATION[:, 20:], SOLUTION @ ROTATION[:, 20:], atol=1e-3)
    assert np.linalg.norm(found) < 1.1 * np.linalg.norm(SOLUTION)
    # No solution can explain the second term. Least squares then decides, on the common scale.
    right = SINGULAR @ SOLUTION + ROTATION[:, 0]
    found, converged, scale = jax.device_get(_solve(SINGULAR, right))
    expected = scale * (np.linalg.pinv(SINGULAR * scale * scale[:, None], 1e-6) @ (scale * right))
    assert converged
    assert np.linalg.norm(found - expected) < np.linalg.norm(expected) * numerics.epsilon() ** 0.4


def test_zero_gives_zero_and_nan_gives_nan():
    assert not solve(SINGULAR, np.zeros(SIZE)).any()
    assert np.isnan(solve(SINGULAR * np.nan, SOLUTION)).all()
    assert np.isnan(solve(SINGULAR, SOLUTION * np.nan)).all()
