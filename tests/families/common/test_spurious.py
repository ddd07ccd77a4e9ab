"""The rule for spurious components, as each family that uses it applies it."""

import jax
import numpy as np
import pytest

import emjax as em

RNG = np.random.default_rng(0)
Y, X = RNG.normal(size=(2, 200))


def gaussian(shift, sd):
    return {"mean": [[0, 0], [shift, 0]], "cov": [np.eye(2), np.diag([1, sd**2])]}


def gamma(shift, sd):
    # On the scale of log x, the first component has a standard deviation of 0.1.
    shape = np.array([[100], [100 / sd**2]])
    return {"shape": shape, "rate": shape / np.exp([[0], [0.1 * shift]])}


def line(shift, sd):
    return {"intercept": [0, shift], "coef": [[0], [1]], "scale": [1, sd]}


# Each family, its data, its parameters, and the fewest rows that give it a variance. The second
# component lies ``shift`` from the first, and has the spread ``sd``, both in the first's units.
FAMILIES = {
    "gaussian": (em.Gaussian(), np.c_[Y, X], gaussian, 3),
    "gamma": (em.Gamma(), np.exp(Y), gamma, 2),
    "line": (em.LinearRegression(), em.Data(Y, covariates=X), line, 3),
}


@jax.jit
def collapses(family, params, counts):
    return family.collapses(params, counts, {})


@pytest.mark.parametrize(("family", "data", "make", "needed"), FAMILIES.values(), ids=FAMILIES)
def test_a_component_is_spurious_only_if_small_thin_and_inside_another(family, data, make, needed):
    family = em.Mixture(family, 2).bind(data).family

    def causes(count, shift=0, sd=0.01, total=200):
        params = {name: np.array(value, np.float32) for name, value in make(shift, sd).items()}
        flaws = collapses(family, params, np.array([total - count, count], np.float32))
        return " ".join(flaw.cause for flaw, found in flaws.items() if found)

    assert "inside another" in causes(5)
    assert not causes(40)
    assert not causes(5, total=12)
    assert not causes(5, sd=0.5)
    assert not causes(5, shift=30)
    # With no row to spare, a component inside another is spurious however wide it is.
    assert "inside another" in causes(needed, sd=1)
    assert not causes(needed + 1, sd=1)
    assert not causes(needed, sd=1, shift=30)
