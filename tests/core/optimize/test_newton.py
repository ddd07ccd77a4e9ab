"""The parts of a safeguarded Newton step, against NumPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core.optimize.newton import (
    Profile,
    Proposal,
    newton_ascent,
    newton_direction,
    step_length,
)

GENERATOR = np.random.default_rng(0)
ROOTS = GENERATOR.normal(size=(2, 3, 8))
CURVATURE = ROOTS @ ROOTS.transpose(0, 2, 1)
GRADIENT = GENERATOR.normal(size=(2, 3))


def test_the_direction_solves_for_the_free_entries_only(precision):
    free = np.array([[True, True, True], [True, False, True]])
    found = jax.jit(newton_direction)(GRADIENT, CURVATURE, free)
    for direction, gradient, curvature, mask in zip(found, GRADIENT, CURVATURE, free, strict=True):
        expected = np.zeros(3)
        expected[mask] = np.linalg.solve(curvature[np.ix_(mask, mask)], gradient[mask])
        np.testing.assert_allclose(direction, expected, rtol=100 * np.finfo(precision).eps)


def test_a_singular_curvature_still_gives_the_newton_step():
    ones = np.ones((2, 3))
    found = jax.jit(newton_direction)(ones, np.ones((2, 3, 3)), ones > 0)
    np.testing.assert_allclose(np.sum(found, axis=1), 1, rtol=1e-5)


def test_profiling_gives_the_same_direction():
    @jax.jit
    def direction(gradient, curvature):
        profile = Profile.of(gradient, curvature)
        return profile.direction(profile.gradient / profile.curvature)

    expected = np.linalg.solve(CURVATURE, GRADIENT[..., None])[..., 0]
    np.testing.assert_allclose(direction(GRADIENT, CURVATURE), expected, rtol=1e-4)


def test_each_step_is_halved_until_it_gains_and_abandoned_if_it_never_does():
    # The gain t - c t² / 2 passes Armijo's rule where t ≤ 1.8 / c.
    c = np.array([1, 10, np.nan], np.float32)

    length = jax.jit(lambda: step_length(lambda t: t - c * t**2 / 2, jnp.ones(3)))()
    np.testing.assert_array_equal(length, [1, 0.125, 0])


def test_ascent_converges_from_where_full_newton_steps_diverge():
    # On -√(1 + x²), a full step takes x to -x³.
    def propose(x):
        root = jnp.sqrt(1 + x[:, 0] ** 2)
        slope = x[:, 0] ** 2 * root
        return Proposal(-root, -x * (1 + x**2), slope, converged=slope < 1e-10)

    start = np.array([[0.5], [2], [-10]], np.float32)
    point, last = jax.jit(lambda: newton_ascent(propose, start, max_steps=50))()
    assert last.converged.all()
    np.testing.assert_allclose(point, 0, atol=1e-5)


def test_only_a_loss_within_the_noise_is_forgiven():
    losses = np.array([1e-7, 1e-5], np.float32)
    length = jax.jit(lambda: step_length(lambda _: -losses, jnp.zeros(2), noise=1e-6))()
    np.testing.assert_array_equal(length, [1, 0])
