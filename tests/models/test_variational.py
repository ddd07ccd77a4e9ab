"""Variational Bayes, against exact evidence, enumeration and scikit-learn."""

import itertools

import jax
import numpy as np
import pytest
from scipy import special, stats
from sklearn.mixture import BayesianGaussianMixture

import emjax as em
from emjax.priors import Beta, Dirichlet, Gamma, NormalInverseWishart, StickBreaking
from tests.gaussians import clusters

RNG = np.random.default_rng(0)
POINTS, COUNTS = clusters(40, 2), RNG.poisson([2, 3, 1], (40, 3)).astype(float)
WITH_NAN = np.where(RNG.random(COUNTS.shape) < 0.2, np.nan, COUNTS)
MEAN, SCALE = np.array([1.0, 0.5]), np.array([[2.0, 0.5], [0.5, 1.0]])
PRIOR = NormalInverseWishart(MEAN, 0.5, 4.0, SCALE)


@jax.jit
def iterate(model, params, data):
    """The bound at ``params``, and the next iterate."""
    statistics, value = model.e_step(params, data)
    return value + model.log_prior(params), model.m_step(params, statistics, data)


def normal_evidence(x, mean, scale, df=4.0, shrinkage=0.5):
    """By the chain rule, with Student t predictions."""
    total, d = 0.0, x.shape[1]
    for row in x:
        shape = scale * (shrinkage + 1) / (shrinkage * (df - d + 1))
        total += stats.multivariate_t.logpdf(row, mean, shape, df - d + 1)
        scale = scale + shrinkage / (shrinkage + 1) * np.outer(row - mean, row - mean)
        mean, shrinkage, df = mean + (row - mean) / (shrinkage + 1), shrinkage + 1, df + 1
    return total


def spherical_evidence(x):
    """All cells are jointly Student t."""
    n, d = x.shape
    shape = 1.5 / 4 * np.kron(np.eye(n) + 1 / 0.5, np.eye(d))
    return stats.multivariate_t.logpdf(x.ravel(), np.tile(MEAN, n), shape, 4)


def gamma_evidence(events, exposure, shape=2.0, rate=3.0):
    logs = special.gammaln(shape + events) - special.gammaln(shape) + shape * np.log(rate)
    return (logs - (shape + events) * np.log(rate + exposure)).sum()


def log_beta(concentration):
    return special.gammaln(concentration).sum(axis=-1) - special.gammaln(concentration.sum(-1))


def dirichlet_evidence(counts, concentration=0.7):
    prior = np.full(np.shape(counts), concentration)
    return (log_beta(prior + counts) - log_beta(prior)).sum()


def label_evidence(x):
    columns = [column[~np.isnan(column)] for column in x.T]
    return sum(dirichlet_evidence(np.unique(column, return_counts=True)[1]) for column in columns)


SEEN, TOTAL = (~np.isnan(WITH_NAN)).sum(axis=0), np.nansum(WITH_NAN, axis=0)
EVIDENCE = {
    "full": (em.Gaussian("full", PRIOR), POINTS, normal_evidence(POINTS, MEAN, SCALE)),
    "tied": (em.Gaussian("tied", PRIOR), POINTS, normal_evidence(POINTS, MEAN, SCALE)),
    "diag": (
        em.Gaussian("diag", PRIOR),
        POINTS,
        sum(normal_evidence(POINTS[:, [j]], MEAN[[j]], SCALE[[j]][:, [j]]) for j in range(2)),
    ),
    "spherical": (em.Gaussian("spherical", PRIOR), POINTS, spherical_evidence(POINTS)),
    "poisson": (
        em.Poisson(Gamma(2, 3)),
        WITH_NAN,
        gamma_evidence(TOTAL, SEEN) - np.nansum(special.gammaln(WITH_NAN + 1)),
    ),
    "exponential": (em.Exponential(Gamma(2, 3)), WITH_NAN + 1, gamma_evidence(SEEN, TOTAL + SEEN)),
    "bernoulli": (em.Bernoulli(Beta(0.7, 0.7)), WITH_NAN % 2, label_evidence(WITH_NAN % 2)),
    "categorical": (em.Categorical(prior=Dirichlet(0.7)), WITH_NAN, label_evidence(WITH_NAN)),
    "multinomial": (
        em.Multinomial(Dirichlet(0.7)),
        COUNTS,
        dirichlet_evidence(COUNTS.sum(axis=0)) - (log_beta(COUNTS + 1)).sum()
        - np.log((COUNTS.sum(axis=1) + 1) * (COUNTS.sum(axis=1) + 2)).sum(),
    ),
}  # fmt: skip


@jax.jit
def bound_of_one_component(model, data):
    start = model.model.family.start(jax.random.key(0), data, data.weights[None])
    statistics = model.model.statistics(start, data.weights[:, None], data)
    return iterate(model, model.m_step(None, statistics, data), data)[0]


@pytest.mark.parametrize(
    ("name", "bits"), [*((name, 64) for name in EVIDENCE), ("full", 32), ("poisson", 32)]
)
def test_with_one_component_the_bound_is_the_log_evidence(name, bits):
    family, x, expected = EVIDENCE[name]
    with jax.enable_x64(bits == 64):
        model = em.Variational(em.Mixture(family, 1)).bind(x)
        found = bound_of_one_component(model, model.prepare(x))
    np.testing.assert_allclose(found, expected, rtol=1e-11 if bits == 64 else 1e-5)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("prior", "kind"),
    [(Dirichlet(0.3), "dirichlet_distribution"), (StickBreaking(0.3), "dirichlet_process")],
)
def test_iterates_are_scikit_learns(x64, prior, kind):
    peer = BayesianGaussianMixture(
        n_components=3, weight_concentration_prior_type=kind, weight_concentration_prior=0.3,
        mean_prior=MEAN, mean_precision_prior=0.5, degrees_of_freedom_prior=4,
        covariance_prior=SCALE, reg_covar=0, tol=0, max_iter=1, warm_start=True, random_state=0,
    )  # fmt: skip

    def posterior():
        return {
            "concentration": np.transpose(peer.weight_concentration_),
            "mean": peer.means_,
            "shrinkage": peer.mean_precision_,
            "df": peer.degrees_of_freedom_,
            "scale": peer.covariances_ * peer.degrees_of_freedom_[:, None, None],
        }

    peer.fit(POINTS)
    model = em.Variational(em.Mixture(em.Gaussian(prior=PRIOR), 3, prior)).bind(POINTS)
    params = posterior()
    for _ in range(10):
        params = iterate(model, params, model.prepare(POINTS))[1]
        peer.fit(POINTS)
    for name, expected in posterior().items():
        np.testing.assert_allclose(params[name], expected, rtol=1e-8, err_msg=name)
    np.testing.assert_allclose(model.point(params)["weights"], peer.weights_, rtol=1e-8)
    np.testing.assert_allclose(model.point(params)["cov"], peer.covariances_, rtol=1e-8)
    np.testing.assert_allclose(model.posterior(params, POINTS), peer.predict_proba(POINTS), 1e-7)


def test_a_hidden_markov_models_bound_is_that_of_all_its_paths(x64):
    x = np.array([0, 1, 1, 2, 0, 2])
    params = {
        "initial.concentration": np.array([0.7, 1.5]),
        "transition.concentration": np.array([[3.0, 0.8], [1.2, 2.0]]),
        "probs.concentration": np.array([[[2.0, 0.6, 1.1]], [[0.9, 2.5, 4.0]]]),
    }
    logs = [special.digamma(a) - special.digamma(a.sum(-1, keepdims=True)) for a in params.values()]
    paths = np.array(list(itertools.product(range(2), repeat=len(x))))
    joint = logs[0][paths[:, 0]] + logs[1][paths[:, :-1], paths[:, 1:]].sum(axis=1)
    joint += logs[2][paths, 0, x].sum(axis=1)
    divergence = sum(
        (log_beta(0 * a + 0.5) - log_beta(a)).sum() + ((a - 0.5) * log).sum()
        for a, log in zip(params.values(), logs, strict=True)
    )
    model = em.Variational(em.HMM(em.Categorical(3, Dirichlet(0.5)), 2))
    bound, new = iterate(model, params, model.prepare(x))
    np.testing.assert_allclose(bound, special.logsumexp(joint) - divergence, rtol=1e-11)
    moves = np.eye(2)[paths[:, :-1]].swapaxes(1, 2) @ np.eye(2)[paths[:, 1:]]
    expected = 0.5 + np.tensordot(special.softmax(joint), moves, 1)
    np.testing.assert_allclose(new["transition.concentration"], expected, rtol=1e-10)
    np.testing.assert_array_equal(model.predict(params, x), paths[joint.argmax()])


def test_surplus_components_empty_themselves():
    x = em.datasets.load("faithful")
    result = em.fit(em.Variational(em.Mixture(em.Gaussian(), 6)), x, restarts=4)
    point = result.model.point(result.params)
    assert result.converged
    assert (np.asarray(point["weights"]) > 0.01).sum() == 2
    assert (np.diff(point["mean"][:, 0]) >= 0).all()
    assert (np.diff(result.history) > -1e-3).all()


def test_counts_in_the_billions_keep_their_digits_in_float32():
    model = em.Variational(em.Mixture(em.Poisson(Gamma(2, 1e-3)), 1))
    shape, rate = 4e9, 2e6
    params = {"concentration": [rate], "shape": [[shape]], "rate": [[rate]]}
    mean_log = special.digamma(shape) - np.log(rate)
    expected = stats.gamma.entropy(shape, scale=1 / rate) + 2 * np.log(1e-3) + mean_log - 2
    found = jax.jit(model.log_prior)({name: np.float32(value) for name, value in params.items()})
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_what_is_not_conjugate_is_refused():
    with pytest.raises(TypeError, match="conjugate family"):
        em.Variational(em.Mixture(em.StudentT(), 2))
    with pytest.raises(ValueError, match="VEV"):
        em.Variational(em.Mixture(em.Gaussian("VEV"), 2))
    with pytest.raises(ValueError, match="ridge"):
        em.Variational(em.Mixture(em.Gaussian(ridge=0.1), 2))
    with pytest.raises(em.DataError, match="missing cells"):
        em.fit(em.Variational(em.Mixture(em.Multinomial(), 2)), WITH_NAN)
