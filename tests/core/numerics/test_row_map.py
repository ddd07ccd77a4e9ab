"""`map_rows` against `jax.vmap`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import cho_solve
from jax.scipy.stats import multivariate_normal

from emjax.core.numerics.row_map import map_rows

GENERATOR = np.random.default_rng(0)
ROWS = GENERATOR.normal(size=(5, 3))
MATRIX = GENERATOR.normal(size=(3, 3)) + 3 * np.eye(3)


def gaussian(a, x):
    cov = a @ a.T
    solved = cho_solve((jnp.linalg.cholesky(cov), True), x)
    return multivariate_normal.logpdf(x, a[0], cov) + x @ solved


def triangular_solves(a, x):
    total = lax.linalg.triangular_solve(a + jnp.diag(x**2), x, lower=True)[0]
    for left, lower, transpose in itertools.product([False, True], repeat=3):
        flags = {"left_side": left, "lower": lower, "transpose_a": transpose}
        solved = lax.linalg.triangular_solve(a, x, unit_diagonal=left and lower, **flags)
        total = total / 2 + solved @ a[1]
    return total


def others(a, x):
    hidden = jax.nn.softplus(x @ a) + jax.nn.relu(a @ x) + jnp.where(x > 0, x, 2)
    outer = jnp.einsum("bi,bjk->bijk", jnp.outer(hidden, x), jnp.stack([a[:2]] * 3))
    looped = lax.fori_loop(0, 2, lambda _, v: jnp.tanh(v) * x[0], x[1])
    return outer[1, 2, 0, 1] + looped + a[x.argmax(), 0] + (jnp.outer(x, x) @ hidden).max()


def constant(a, x):
    return a.sum()


@pytest.mark.parametrize("function", [gaussian, triangular_solves, others, constant])
def test_values_and_gradients_are_those_of_vmap(precision, function):
    def by(mapper):
        def values(a):
            return mapper(lambda x: function(a, x), jnp.asarray(ROWS))

        return jax.jit(lambda a: (values(a), jax.grad(lambda a: values(a).sum())(a)))(MATRIX)

    tolerance = 1e-4 if precision == "float32" else 1e-11
    for found, expected in zip(by(map_rows), by(lambda f, x: jax.vmap(f)(x)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def test_a_gaussian_density_calls_no_lapack():
    lowered = jax.jit(lambda a, rows: map_rows(lambda x: gaussian(a, x), rows)).lower(MATRIX, ROWS)
    assert "custom_call" not in lowered.as_text()
