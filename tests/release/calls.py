"""The calls of `em.fit` whose results and checkpoints the release saved.

The saved files belong to these exact calls and to data.csv, which holds 60 simulated rows from two
groups. So add calls, but never change one. Only public names are used.
"""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import scipy.sparse
from jax.scipy.stats import norm

import emjax as em
from emjax.priors import Beta, Dirichlet, Gamma, NormalInverseWishart, StickBreaking
from tests.user_models import LINKAGE_COUNTS, Linkage, Logistic

FOLDER = pathlib.Path(__file__).parent
TABLE = pd.read_csv(FOLDER / "data.csv", encoding="utf-8").round(2)

SIZES, COVARIATES = TABLE[["length", "width", "depth"]], TABLE[["age", "dose"]]
POINTS, LENGTHS = SIZES.to_numpy()[:, :2], TABLE["length"].to_numpy()
ITEMS = TABLE[["item1", "item2", "item3", "item4"]]
THREE_GROUPS = np.vstack([POINTS[:10] - [4, 0], POINTS[10:]])
INCOMPLETE = SIZES.mask(np.arange(180).reshape(60, 3) % 13 == 0)
COUNTS = TABLE["visits"].to_numpy()[:12].reshape(4, 3)

BANDED = np.eye(12, 4) + np.eye(12, 4, -4) + np.eye(12, 4, -8) + 0.5 * np.eye(12, 4, -1)
# One full row among short ones, which makes Tomography store a sparse matrix in another way.
UNEVEN = np.vstack([np.ones(11), np.eye(11)])


def two_normals(params, x, z):
    return jnp.log(params["weights"][z]) + norm.logpdf(x, params["mean"][z]).sum()


def start_two_normals(key, data):
    return {"weights": jnp.ones(2) / 2, "mean": jax.random.uniform(key, (2,), maxval=3)}


def random_effect(params, x, z):
    return norm.logpdf(z).sum() + norm.logpdf(x, params["mean"] + z).sum()


def start_random_effect(key, data):
    return {"mean": jax.random.normal(key)}


def blur(image):
    return image + 0.5 * jnp.roll(image, 1, axis=0)


def regression(response):
    return em.Data(response, covariates=COVARIATES)


def brief(model, data, method=None, **options):
    """A fit of a few iterations, by plain EM unless told."""
    defaults = {"method": method or em.EM(), "restarts": 1, "max_iter": 4}
    return {"model": model, "data": data} | defaults | options


def variational(family, data, prior=None):
    return brief(em.Variational(em.Mixture(family, 2, prior)), data)


CLOSED_FORMS = em.Product(
    visits=(em.Poisson(Gamma(2.0, 0.5)), "visits"),
    wait=(em.Exponential(), "wait"),
    passed=(em.Bernoulli(Beta(2.0, 3.0)), ["item1", "item2"]),
    colour=(em.Categorical(prior=Dirichlet(1.5)), "colour"),
    tally=(em.Multinomial(), ["a", "b", "c"]),
)
NEWTON_FORMS = em.Product(
    wait=(em.Gamma(), "wait"),
    visits=(em.NegativeBinomial(), "visits"),
    passed=(em.LogisticRegression(), "item2"),
    events=(em.PoissonRegression(), "events"),
)

RESULTS = {
    "gaussian_full": brief(em.Mixture(em.Gaussian(), 2), SIZES, restarts=2, search=em.Race())
    | {"method": None, "max_iter": None},
    "gaussian_diag": brief(
        em.Mixture(em.Gaussian("diag", NormalInverseWishart()), 3, Dirichlet(2.0)),
        INCOMPLETE,
        search=em.SplitMerge(1),
    ),
    "gaussian_spherical": brief(
        em.Mixture(em.Gaussian("spherical", ridge=0.01), 2),
        POINTS,
        em.HardEM(),
        fixed={"weights": [0.4, 0.6], "mean": [[0.0, np.nan], [np.nan, np.nan]]},
    ),
    "gaussian_tied_float64": brief(em.Mixture(em.Gaussian("tied"), 2), POINTS, em.Annealed(1.5, 2)),
    "collapsed": brief(em.Mixture(em.Gaussian(), 2), POINTS[:, [0, 0]], restarts=2),
    "student_t": brief(
        em.Mixture(em.StudentT(), 2), POINTS, em.ECM([["weights", "mean", "scale"], ["df"]])
    ),
    "product_closed_forms": brief(
        em.Mixture(CLOSED_FORMS, 2),
        TABLE[["colour", "visits", "wait", "item1", "item2", "a", "b", "c"]],
        em.IncrementalEM(2),
    ),
    "product_newton_forms": brief(
        em.Mixture(NEWTON_FORMS, 2), regression(TABLE[["wait", "visits", "item2", "events"]])
    ),
    "linear_regression": brief(
        em.Mixture(em.LinearRegression(NormalInverseWishart()), 2),
        regression(TABLE["response"]),
        em.SparseEM(0.05, 2),
    ),
    "hmm": brief(em.HMM(em.Poisson(), 2, Dirichlet(1.5)), TABLE[["visits"]], em.AlphaEM(0.5)),
    "hmm_of_mixtures": brief(em.HMM(em.Mixture(em.Gaussian("diag"), 2), 2), POINTS),
    "mixture_of_hmms": brief(
        em.Mixture(em.HMM(em.Categorical(), 2), 2), em.Data(TABLE[["colour"]], lengths=[10] * 6)
    ),
    "variational_gaussian": variational(em.Gaussian(), POINTS, StickBreaking(2.0)),
    "variational_exponential": variational(em.Exponential(Gamma(2.0, 1.0)), TABLE[["wait"]]),
    "variational_bernoulli": variational(em.Bernoulli(Beta(2.0, 2.0)), ITEMS),
    "variational_categorical": variational(em.Categorical(), TABLE[["colour"]], Dirichlet(2.0)),
    "variational_multinomial": variational(em.Multinomial(), TABLE[["a", "b", "c"]]),
    "variational_hmm": brief(em.Variational(em.HMM(em.Poisson(), 2)), TABLE[["visits"]]),
    "kmeans": brief(em.KMeans(2), SIZES, em.Anderson(3)),
    "state_space": brief(em.StateSpace(1), SIZES[["length", "width"]]),
    "factor_analysis": brief(em.FactorAnalysis(1), SIZES, em.QuasiNewton(4)),
    "probabilistic_pca": brief(em.FactorAnalysis(1, "spherical"), INCOMPLETE, em.OnlineEM(20)),
    "censored": brief(
        em.CensoredRegression(0, 4), regression(TABLE["response"].clip(0, 4)), em.Newton()
    ),
    "truncated": brief(em.TruncatedRegression(0), regression(TABLE["wait"])),
    "irt_1pl": brief(em.IRT("1pl", 15), ITEMS.to_numpy()),
    "irt_2pl": brief(em.IRT(), ITEMS),
    "irt_3pl": brief(em.IRT("3pl", 15), ITEMS),
    "irt_graded": brief(em.IRT("graded", 15), TABLE[["a", "b", "c"]].clip(1, 3)),
    "tomography_beam": brief(
        em.Tomography(em.ParallelBeam(4, 3), (3, 3), 0.5), COUNTS, em.OrderedSubsets(2)
    ),
    "tomography_dense": brief(
        em.Tomography(BANDED, (2, 2)), COUNTS.ravel(), em.ConjugateGradient()
    ),
    "tomography_sparse": brief(
        em.Tomography(scipy.sparse.csr_array(BANDED), (2, 2)), COUNTS.ravel(), em.GEM()
    ),
    "tomography_uneven": brief(
        em.Tomography(scipy.sparse.csr_array(UNEVEN), (11,)), COUNTS.ravel(), em.Gradient()
    ),
    "tomography_function": brief(em.Tomography(blur, (4, 3)), COUNTS),
    "pcfg": brief(em.PCFG(2), ["a b", "a a b", "a b b a", "b", "b a", "a a b b"]),
    "latent_discrete": brief(
        em.Latent(
            two_normals, em.Discrete(2), start_two_normals, {"weights": em.constraints.simplex}
        ),
        LENGTHS,
    ),
    "latent_quadrature": brief(
        em.Latent(random_effect, em.Quadrature(1, 7), start_random_effect), LENGTHS
    ),
    "latent_monte_carlo": brief(
        em.Latent(random_effect, em.MonteCarlo(1, 32), start_random_effect), LENGTHS
    ),
    "user_model": brief(Linkage(), LINKAGE_COUNTS, em.GEM(optax.adam(0.1), 3)),
    "user_family": brief(em.Mixture(Logistic(), 2), LENGTHS),
}

# The results whose model holds a user's code, and so must be passed to `em.load`.
NEED_MODEL = {name for name in RESULTS if name.startswith(("latent", "user"))} | {
    "tomography_function"
}

CHECKPOINTS = {
    "default_finished": {"model": em.Mixture(em.Gaussian(), 2), "data": LENGTHS},
    "default": {"model": em.Mixture(em.Gaussian(), 2), "data": LENGTHS},
    "race": {"model": em.Mixture(em.Gaussian(), 2), "data": POINTS, "search": em.Race()},
    "split_merge": {
        "model": em.Mixture(em.Gaussian("tied"), 3),
        "data": THREE_GROUPS,
        "search": em.SplitMerge(),
    },
    "hmm": {"model": em.HMM(em.Poisson(), 2), "data": TABLE[["events"]].to_numpy()},
    "named_covariates": {
        "model": em.Mixture(em.LinearRegression(), 2),
        "data": regression(TABLE[["response"]]),
        "method": em.EM(),
        "restarts": 4,
        "key": 1,
    },
    "stream": {
        "model": em.Mixture(em.Gaussian("diag"), 2),
        "data": em.Stream(lambda: iter([POINTS[:25], POINTS[25:]])),
        "restarts": 4,
    },
}

# After how many rounds a fit was killed, where one is too few to leave the state of interest: a
# race that has dropped restarts, a split-and-merge move on trial, and a stream under way.
ROUNDS = {"race": 2, "split_merge": 2, "stream": 4}


def in_float64(name):
    return name.endswith("float64")
