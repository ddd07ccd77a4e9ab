"""The Gaussian's E-step as a GPU takes it, against the one that a CPU takes."""

import jax
import numpy as np
import pytest

import emjax as em
from emjax.core.numerics import chunks
from emjax.core.runtime import device
from tests.gaussians import clusters, some_params, with_missing


@pytest.mark.parametrize(
    ("d", "missing"),
    [(2, 0), (3, 0.3), pytest.param(11, 0.3, marks=pytest.mark.slow)],
    ids=["fused-sums", "by-pattern", "by-row"],
)
def test_an_e_step_and_its_gradient_are_those_of_a_cpu(precision, monkeypatch, d, missing):
    # Two chunks of 75 rows. With 11 columns, each is conditioned in blocks that need padding.
    monkeypatch.setattr(chunks, "_ACCELERATOR_CHUNK", (2**15, 16, 100))
    x = with_missing(clusters(150, d), missing)
    data, params = em.Data(x, weights=np.arange(150) % 3), some_params("full", d)
    model = em.Mixture(em.Gaussian(), 2).bind(data)
    rows = model.prepare(data)

    def e_step(model):
        def log_likelihood(params, model):
            return model.e_step(params, rows)[::-1]

        function = jax.jit(jax.value_and_grad(log_likelihood, has_aux=True))
        return jax.tree.leaves(function(params, model))

    expected = e_step(model)
    tolerance = 1e-4 if precision == "float32" else 1e-11
    for variant in filter(None, [model, model.shortcut()]):
        with device.assuming("gpu"):
            found = e_step(variant)
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=tolerance * np.abs(theirs).max())
