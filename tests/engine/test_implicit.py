import jax
import jax.numpy as jnp
import numpy as np
import pytest

import emjax as em
from tests.user_models import LINKAGE_COUNTS, Linkage, TwoPoissons

COUNTS = np.array(LINKAGE_COUNTS, float)
FAITHFUL = np.asarray(em.datasets.load("faithful"))[:60]
DEATHS = np.asarray(em.datasets.load("deaths"), float)
START = {"weights": [0.4, 0.6], "mean": [[2, 55], [4, 80]], "cov": [[0.1, 30]] * 2}
EM = em.EM()


def theta(counts, **options):
    return em.solve(Linkage(), counts, init={"theta": 0.5}, method=EM, **options).params["theta"]


def exact_theta(counts):
    n, b = counts.sum(), counts[0] - 2 * (counts[1] + counts[2]) - counts[3]
    return (b + jnp.sqrt(b**2 + 8 * n * counts[3])) / (2 * n)


def differences(function, point, direction, h=1e-4):
    above, below = function(point + h * direction), function(point - h * direction)
    return jax.tree.map(lambda a, b: (a - b) / (2 * h), above, below)


class Sum(em.Model):
    """x ~ N(a + b, 1), which identifies only the sum. ``pull`` draws that towards zero."""

    pull: float = 0.0

    def init(self, key, data):
        return {"a": jax.random.normal(key), "b": 1.0}

    def e_step(self, params, data):
        return (), self.q(params, (), data)

    def q(self, params, stats, data):
        return -((data - params["a"] - params["b"]) ** 2).sum() / 2

    def log_prior(self, params):
        return -self.pull * (params["a"] + params["b"]) ** 2 / 2


class LeastSquares(em.Model):
    """A regression with so many coefficients that the implicit system is solved by iteration.

    Its M-step goes only half of the way, so a fit stops well short of the maximum.
    """

    design: np.ndarray
    pseudo_inverse: np.ndarray

    def init(self, key, y):
        return {"coef": jnp.zeros(self.design.shape[1])}

    def e_step(self, params, y):
        return (), -((y - self.design @ params["coef"]) ** 2).sum() / 2

    def m_step(self, params, stats, y):
        return {"coef": (params["coef"] + self.pseudo_inverse @ y) / 2}


def least_squares():
    """Correlated covariates in units from 1e-6 to 1e6. The last is a multiple of the first."""
    random = np.random.default_rng(0)
    design = random.normal(size=(200, 71)).cumsum(axis=1) + 2 * random.normal(size=(200, 71))
    design[:, -1] = design[:, 0]
    units = 10 ** random.uniform(-6, 6, 71)
    model = LeastSquares(design * units, np.linalg.pinv(design) / units[:, None])
    return model, units, random.normal(size=200)


def test_a_loose_fit_has_the_exact_gradient_under_jit_and_vmap():
    counts = jnp.stack([COUNTS, COUNTS[::-1]])
    found = jax.jit(jax.vmap(jax.grad(lambda c: theta(c, tol=0.5))))(counts)
    np.testing.assert_allclose(found, jax.vmap(jax.grad(exact_theta))(counts), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.every_jax
def test_second_derivatives(x64):
    expected = jax.jit(jax.hessian(exact_theta))(COUNTS)
    np.testing.assert_allclose(jax.jit(jax.hessian(theta))(COUNTS), expected, rtol=1e-6)


def test_the_gradient_is_nan_unless_the_fit_converged():
    value, gradient = jax.value_and_grad(theta)(COUNTS, max_iter=1)
    assert np.isfinite(value)
    assert np.isnan(gradient).all()


def test_a_slow_problem_matches_finite_differences(x64):
    def rates(frequencies, **options):
        data = jnp.stack([DEATHS[:, 0], frequencies], axis=1)
        start = {"weight": 0.3, "rate": [1, 2.5]}
        return em.solve(TwoPoissons(), data, init=start, method=EM, **options).params["rate"]

    direction = np.random.default_rng(0).normal(size=len(DEATHS))
    tight = jax.jit(lambda frequencies: rates(frequencies, stop="params", tol=1e-14))
    expected = differences(tight, DEATHS[:, 1], direction, h=1e-3)
    np.testing.assert_allclose(jax.jacrev(rates)(DEATHS[:, 1]) @ direction, expected, rtol=1e-4)


@pytest.mark.slow
def test_a_mixture_in_its_data_weights_fixed_values_and_prior(x64):
    random = np.random.default_rng(0)
    towards_values, towards_weights = random.normal(size=(60, 2)), random.normal(size=60)

    def fitted(t):
        data = em.Data(FAITHFUL + t[0] * towards_values, weights=1 + t[1] * towards_weights)
        prior = em.priors.NormalInverseWishart(shrinkage=0.5 + t[3])
        family = em.Gaussian("diag", prior=prior)
        fixed = {"mean": jnp.array([[2 + t[2], jnp.nan], [jnp.nan, jnp.nan]])}
        options = {"init": START, "fixed": fixed, "method": EM, "stop": "params", "tol": 1e-12}
        result = em.solve(em.Mixture(family, 2), data, **options)
        measures = result.params, result.log_likelihood, result.objective, result.bic
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(measures)])

    plain = jax.jit(fitted)
    expected = np.stack([differences(plain, np.zeros(4), e, h=1e-5) for e in np.eye(4)], axis=1)
    found = jax.jit(jax.jacrev(fitted))(jnp.zeros(4))
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


def test_unidentified_directions_are_left_out():
    def fitted(pull):
        return em.solve(Sum(pull), np.array([1.0, 2, 6]), restarts=1, method=EM).params

    found = jax.jit(jax.jacfwd(fitted))(1.0)
    np.testing.assert_allclose([found["a"], found["b"]], -9 / 4**2 / 2, rtol=1e-4)


def test_a_large_system_has_the_derivative_of_least_squares(precision):
    model, units, y = least_squares()
    rtol = 1e-3 if precision == "float32" else 1e-9
    # Only the sum of the two proportional covariates' effects is identified. They share it evenly,
    # but an error in that share grows with the square of the condition number.
    contrasts = np.eye(len(units))
    if precision == "float32":
        contrasts = np.vstack([contrasts[0] + contrasts[-1], contrasts[1:-1]])

    def fitted(y):
        result = em.solve(model, y, restarts=1, method=EM, tol=0.5, max_iter=50)
        return jnp.append(contrasts @ (result.params["coef"] * units), result.log_likelihood)

    differentiate = jax.jacrev if precision == "float32" else jax.jacfwd
    found = jax.jit(differentiate(fitted))(y)
    expected = contrasts @ (model.pseudo_inverse * units[:, None])
    np.testing.assert_allclose(found[:-1], expected, atol=rtol * abs(expected).max())
    np.testing.assert_allclose(found[-1], model.design @ model.pseudo_inverse @ y - y, atol=rtol)


@pytest.mark.every_jax
def test_no_hessian_is_formed_and_the_likelihood_skips_the_solve():
    model = LeastSquares(np.ones((10, 301)), np.ones((301, 10)))

    def text(measure):
        def fitted(y):
            return measure(em.solve(model, y, restarts=1, method=EM, max_iter=20))

        return jax.jit(jax.grad(fitted)).lower(np.ones(10)).as_text()

    of_params = text(lambda result: result.params["coef"][0])
    assert "301x301" not in of_params
    of_likelihood = text(lambda result: result.log_likelihood + result.objective)
    assert of_likelihood.count("stablehlo.while") < of_params.count("stablehlo.while")


@pytest.mark.slow
def test_a_large_system_that_is_not_symmetric(x64):
    class Coupled(em.Model):
        """Its fixed point solves mean = x + coupling @ mean."""

        monotone = False
        coupling: np.ndarray

        def init(self, key, x):
            return {"mean": jnp.zeros(70)}

        def e_step(self, params, x):
            target = x + self.coupling @ params["mean"]
            return target, self.q(params, target, x)

        def q(self, params, target, x):
            return -((params["mean"] - target) ** 2).sum() / 2

        def m_step(self, params, target, x):
            return {"mean": target}

    random = np.random.default_rng(0)
    model, x = Coupled(0.05 * random.normal(size=(70, 70))), random.normal(size=70)

    def square(x):
        return (em.solve(model, x, restarts=1, method=EM).params["mean"] ** 2).sum() / 2

    inverse = np.linalg.inv(np.eye(70) - model.coupling)
    np.testing.assert_allclose(jax.jit(jax.hessian(square))(x), inverse.T @ inverse, atol=1e-9)


@pytest.mark.slow
def test_a_scan_of_steps_with_missing_cells_matches_finite_differences(x64):
    random = np.random.default_rng(0)
    x = np.where(random.random((30, 3)) < 0.3, np.nan, random.normal(size=(30, 3)))
    start = {"weights": np.ones(2) / 2, "mean": np.eye(2, 3), "cov": np.stack([np.eye(3)] * 2)}

    def stepped(x):
        def step(params, _):
            return em.step(em.Mixture(em.Gaussian(), 2), params, x), None

        return jnp.sin(jax.lax.scan(step, start, length=4)[0]["cov"]).sum()

    evaluate, direction = jax.jit(jax.value_and_grad(stepped)), random.normal(size=x.shape)
    expected = differences(lambda x: evaluate(x)[0], x, direction, h=1e-6)
    np.testing.assert_allclose((evaluate(x)[1] * direction).sum(), expected, rtol=1e-6)


def test_a_penalty_that_only_the_m_step_knows_of():
    class Shrunk(em.Model):
        monotone = False
        ridge: float

        def init(self, key, data):
            return {"mean": 0.0}

        def e_step(self, params, data):
            return (), -((data - params["mean"]) ** 2).sum() / 2

        def q(self, params, stats, data):
            return self.e_step(params, data)[1] - self.ridge * params["mean"] ** 2 / 2

        def m_step(self, params, stats, data):
            return {"mean": data.sum() / (len(data) + self.ridge)}

    def mean(ridge):
        return em.solve(Shrunk(ridge), np.array([1.0, 2, 6]), restarts=1, method=EM).params["mean"]

    assert jax.jit(jax.grad(mean))(1.0) == pytest.approx(-9 / 4**2, rel=1e-4)


def test_a_gradient_m_step_can_be_differentiated():
    def stepped(data):
        params = em.step(Sum(1.0), {"a": 0.0, "b": 1.0}, data)
        return params["a"] + params["b"]

    np.testing.assert_allclose(jax.jit(jax.grad(stepped))(jnp.arange(3.0)), 1 / 4, rtol=1e-4)


def test_nothing_of_the_iterations_is_stored_and_a_plain_solve_pays_nothing():
    def text(function):
        return jax.jit(function).lower(COUNTS).as_text()

    assert "lapack" not in text(theta)
    gradient = text(jax.grad(lambda counts: theta(counts, max_iter=77_776)))
    assert "77776x" not in gradient
    assert gradient.count("77777xf32>") <= text(lambda c: theta(c, max_iter=77_776)).count(
        "77777xf32>"
    )


@pytest.mark.slow
def test_a_chain_whose_first_state_is_all_but_certain():
    x, model = jnp.asarray(em.datasets.load("geyser")[:, 0]), em.HMM(em.Gaussian("diag"), 2)
    start = {"initial": [1e-22, 1], "transition": [[0.1, 0.9], [0.7, 0.3]], "mean": [59, 82]}
    options = {"init": start | {"cov": [80, 40]}, "method": em.EM(), "max_iter": 200}
    gradient = jax.grad(lambda x: em.solve(model, x, **options).params["mean"].sum())(x)
    # Moving every step moves both means as far.
    np.testing.assert_allclose(gradient.sum(), 2, rtol=1e-3)


@pytest.mark.slow
def test_a_fit_with_structured_covariances_scales_with_the_data(x64):
    """Scaling n rows of d values by s lowers the maximised log-likelihood by n d log s."""
    model = em.Mixture(em.Gaussian("VEI"), 2)
    start = START | {"cov": [[0.1, 30], [0.2, 60]]}

    def fitted(scale):
        return em.solve(model, scale * FAITHFUL, init=start, method=EM).log_likelihood

    assert jax.grad(fitted)(1.0) == pytest.approx(-FAITHFUL.size, rel=1e-6)
