"""Whitening columns, and finding their redundant directions."""

import jax
import numpy as np

from emjax.core.numerics.whitening import whiten_columns

MIXING = np.array([[1, 0.5, 0], [0, 1, 2], [0, 0, 1]])
VALUES = np.random.default_rng(0).normal(size=(50, 3)) @ MIXING * [1e-4, 1, 1e4]


def moments(values):
    return values.mean(axis=0), values.var(axis=0), np.cov(values.T, bias=True)


def test_the_factor_is_choleskys_whether_or_not_the_data_is_traced(precision):
    expected = np.linalg.cholesky(np.cov(VALUES.T, bias=True))
    for whiten in (whiten_columns, jax.jit(whiten_columns)):
        white = jax.device_get(whiten(*moments(VALUES)))
        np.testing.assert_allclose(white.factor, expected, rtol=1e-3)
        np.testing.assert_allclose(white.whitener @ expected, np.eye(3), atol=1e-3)
        assert not white.redundant.any()


def test_constant_and_rounded_duplicate_columns_are_redundant(precision):
    column = VALUES[:, 1] + 100
    values = np.column_stack([column, 3 * column, np.full(50, 7), VALUES[:, 0]])
    white = whiten_columns(*moments(values.astype(precision).astype(float)))
    np.testing.assert_allclose(np.diag(white.redundant), [0.5, 0.5, 1, 0], atol=1e-4)
    assert np.isfinite(white.whitener).all()
