"""The models of the stress run, each with a source of ordinary data."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

import emjax as em
from emjax import priors
from tests.user_models import Logistic


@dataclasses.dataclass(frozen=True)
class Subject:
    """A model, its variant with a prior, and something to hold fixed.

    ``draw(random, n)`` gives a `Data`. ``support`` says what values may be: "real", "positive",
    "count" or "code".
    """

    name: str
    model: Any
    draw: Callable[[np.random.Generator, int], em.Data]
    support: str = "real"
    with_prior: Any = None
    fixed: Any = None


def states(random, n):
    """Two clusters that come in runs, so that they also serve as hidden states."""
    return np.cumsum(random.random(n) < 0.15) % 2


def normals(d):
    def draw(random, n):
        centres = random.normal(size=(2, d)) * random.uniform(0.5, 4)
        mixing = np.eye(d) + 0.5 * random.normal(size=(d, d))
        return em.Data(centres[states(random, n)] + random.normal(size=(n, d)) @ mixing)

    return draw


def by_cluster(sample, d=2):
    """Values from ``sample(random, levels)``, where a level is a number from 0 to 1."""
    return lambda random, n: em.Data(1.0 * sample(random, random.random((2, d))[states(random, n)]))


def regression(respond):
    def draw(random, n):
        x = random.normal(size=(n, 2))
        predictor = 0.5 + (x * random.normal(size=(2, 2))[states(random, n)]).sum(axis=1)
        return em.Data(1.0 * respond(random, predictor)[:, None], covariates=x)

    return draw


def answers(grades):
    def draw(random, n):
        skill = (
            random.normal(size=(n, 1)) * 1.5 + random.logistic(size=(n, 5)) + random.normal(size=5)
        )
        return em.Data(1.0 * np.digitize(skill, np.linspace(-1, 1, grades + 1)[1:-1]))

    return draw


def table(random, n):
    return em.Data(np.hstack([normals(1)(random, n).values, COUNTS(random, n).values[:, :1]]))


def sentences(random, n):
    return em.Data(1.0 * random.integers(3, size=(n // 5 * 5, 1)), lengths=[5] * (n // 5))


def in_sequences(draw):
    return lambda random, n: draw(random, n).replace(lengths=[n // 2, 1, 9, n - n // 2 - 10])


def with_latent_covariates(draw):
    return lambda random, n: draw(random, n).replace(latent_covariates=random.normal(size=(n, 2)))


def with_inputs(draw):
    def driven(random, n):
        offset_and_input = np.column_stack([np.ones(n), random.normal(size=n)])
        observed = random.normal(size=(n, 1))
        return draw(random, n).replace(covariates=observed, latent_covariates=offset_and_input)

    return driven


def in_groups(draw):
    return lambda random, n: draw(random, n).replace(groups=np.arange(n) // 5)


def two_responses(random, n):
    data = LINES(random, n)
    return data.replace(values=data.values * [1, -0.5] + 0.3 * random.normal(size=(n, 2)))


def successes_and_failures(random, n):
    data = regression(lambda random, logit: random.binomial(12, special.expit(logit)))(random, n)
    return data.replace(values=np.hstack([data.values, 12 - data.values]))


COUNTS = by_cluster(lambda random, level: random.poisson(20 * level**2))
WAITS = by_cluster(lambda random, level: random.gamma(1 + 5 * level, 0.1 + level))
FLAGS = by_cluster(lambda random, level: random.random(level.shape) < level, d=5)
CODES = by_cluster(lambda random, level: random.binomial(3, level), d=3)
LINES = regression(lambda random, mean: mean + 0.3 * random.normal(size=len(mean)))
SYSTEM = np.random.default_rng(0).exponential(size=(60, 6)) ** 2
NIW = priors.NormalInverseWishart()
STAYING = {"transition": [[0.9, 0.1], [np.nan, np.nan]]}


def mixture(family, draw, support="real", prior=None, k=2, name=""):
    regular = prior and em.Mixture(family.replace(prior=prior), k, priors.Dirichlet(2.0))
    held = {"weights": [0.3] + [np.nan] * (k - 1)}
    return Subject(
        f"Mixture({family!r}){name}", em.Mixture(family, k), draw, support, regular, held
    )


def hmm(family, draw, support="real"):
    regular, draw = em.HMM(family, 2, priors.Dirichlet(2.0)), in_sequences(draw)
    return Subject(f"HMM({family!r})", em.HMM(family, 2), draw, support, regular, STAYING)


SUBJECTS = [
    mixture(em.Gaussian(), normals(2), prior=NIW, k=3),
    mixture(em.Gaussian(), normals(6), prior=NIW, name=" wide"),
    mixture(em.Gaussian("diag"), normals(5), prior=NIW),
    mixture(em.Gaussian("tied"), normals(3), prior=NIW),
    mixture(em.Gaussian("spherical"), normals(1), prior=NIW, k=3),
    mixture(em.StudentT(), normals(2), prior=NIW),
    mixture(em.Poisson(), COUNTS, "count", priors.Gamma(2.0, 0.1)),
    mixture(em.NegativeBinomial(), COUNTS, "count"),
    mixture(em.Multinomial(), CODES, "count", priors.Dirichlet(2.0)),
    mixture(em.Exponential(), WAITS, "positive", priors.Gamma(2.0, 0.1)),
    mixture(em.Gamma(), WAITS, "positive"),
    mixture(em.Bernoulli(), FLAGS, "code", priors.Beta(2.0, 2.0)),
    mixture(em.Categorical(4), CODES, "code", priors.Dirichlet(2.0)),
    mixture(em.LinearRegression(), LINES),
    mixture(em.LogisticRegression(), regression(lambda r, m: r.logistic(m) > 0), "code"),
    mixture(em.PoissonRegression(), regression(lambda r, m: r.poisson(np.exp(m / 2))), "count"),
    mixture(em.Product(size=(em.Gaussian(), 0), count=(em.Poisson(), 1)), table, "code"),
    mixture(Logistic(), normals(1), name=" of a user"),
    hmm(em.Gaussian(), normals(2)),
    hmm(em.Poisson(), COUNTS, "count"),
    hmm(em.Categorical(4), CODES, "code"),
    hmm(em.Mixture(em.Gaussian("diag"), 2), normals(1)),
    Subject("Variational", em.Variational(em.Mixture(em.Gaussian(), 3)), normals(2)),
    Subject("KMeans", em.KMeans(3), normals(2)),
    Subject("StateSpace", em.StateSpace(1), in_sequences(normals(2)), fixed={"transition": 0.8}),
    Subject("FactorAnalysis", em.FactorAnalysis(2), normals(6), fixed={"mean": np.zeros(6)}),
    Subject(
        "Censored",
        em.CensoredRegression(0),
        regression(lambda random, mean: np.maximum(random.normal(mean), 0)),
        "positive",
        fixed={"intercept": 0.0},
    ),
    Subject(
        "Truncated",
        em.TruncatedRegression(0),
        regression(lambda random, mean: np.abs(random.normal(mean + 1))),
        "positive",
        fixed={"coef": [0.0, np.nan]},
    ),
    Subject("IRT", em.IRT(), answers(2), "code", fixed={"discrimination": np.ones(5)}),
    Subject("IRT graded", em.IRT("graded"), answers(3), "code"),
    Subject("PCFG", em.PCFG(2), sentences, "code"),
    Subject(
        "Tomography",
        em.Tomography(SYSTEM, (2, 3)),
        lambda random, n: em.Data(
            1.0 * random.poisson(SYSTEM @ random.exponential(size=6))[:, None]
        ),
        "count",
    ),
    mixture(em.Gaussian("VEI"), normals(3), prior=NIW),
    mixture(em.Gaussian("EVV"), normals(2)),
    mixture(em.Gaussian("VEV"), normals(3)),
    mixture(em.Gaussian("VVE"), normals(3)),
    mixture(em.LinearRegression(), two_responses, prior=NIW, name=" of two responses"),
    mixture(em.LogisticRegression(), successes_and_failures, "count", name=" of several trials"),
    mixture(em.LinearRegression(), in_groups(LINES), name=" in groups"),
    Subject(
        "Mixture with latent covariates",
        em.Mixture(em.Gaussian(), 2),
        with_latent_covariates(normals(2)),
        fixed={"weights_coef": [[np.nan, 0.0]] * 2},
    ),
    Subject(
        "HMM with latent covariates",
        em.HMM(em.Poisson(), 2),
        in_sequences(with_latent_covariates(COUNTS)),
        "count",
    ),
    Subject(
        "StateSpace with inputs",
        em.StateSpace(1),
        in_sequences(with_inputs(normals(2))),
        fixed={"observation_cov": np.where(np.eye(2), np.nan, 0)},
    ),
    Subject("IRT 3pl with a prior", em.IRT("3pl", prior=priors.ItemPrior()), answers(2), "code"),
]
