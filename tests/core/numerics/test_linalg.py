import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from emjax.core.numerics import linalg


def covariances(*shape, d):
    roots = np.random.default_rng(0).normal(size=(*shape, d, 2 * d))
    return roots @ roots.swapaxes(-1, -2) / d


@pytest.mark.parametrize("d", [40, 260], ids=["panels", "lapack"])
def test_large_factors_have_the_values_and_gradients_of_jaxs_own(x64, d):
    def ours(cov):
        return linalg.cholesky(cov), *linalg.whiten(cov)

    def theirs(cov):
        factor = jnp.linalg.cholesky(cov)
        return factor, jnp.linalg.inv(factor), jnp.linalg.slogdet(cov)[1]

    def values_and_gradient(function, cov):
        gradient = jax.grad(lambda cov: sum(jnp.sin(part).sum() for part in function(cov)))
        return function(cov), gradient(cov)

    cov = covariances(d=d)
    found, expected = (
        jax.jit(values_and_gradient, static_argnums=0)(f, cov) for f in (ours, theirs)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-10), found, expected)


def test_a_large_matrix_that_is_not_positive_definite_spoils_only_its_own_factor():
    cov = covariances(2, d=40)
    cov[1, 37, 37] = -1
    whitener, log_det = jax.jit(linalg.whiten)(cov)
    np.testing.assert_allclose(whitener[0] @ cov[0] @ whitener[0].T, np.eye(40), atol=1e-5)
    assert np.isnan(log_det[1])


def test_lapack_never_gets_a_batch_on_a_cpu():
    gradient = jax.grad(lambda cov: linalg.whiten(cov)[0].sum())
    text = jax.jit(jax.vmap(jax.vmap(gradient))).lower(covariances(2, 3, 2, d=260)).as_text()
    calls = re.findall(r"custom_call @lapack.*", text)
    assert calls
    assert not any(re.search(r"\dx260x260", call) for call in calls)
