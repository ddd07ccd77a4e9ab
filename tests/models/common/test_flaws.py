"""Models of discrete data with more free parameters than their tables can identify."""

import jax
import numpy as np
import pytest

import emjax as em
from emjax.core.model import parameter_shapes
from emjax.core.problem import make_problem
from emjax.priors import Beta, Dirichlet

GENERATOR = np.random.default_rng(0)
CHANCES = np.where(GENERATOR.integers(2, size=(500, 1)), 0.8, 0.2)
FLAGS = 1 * (GENERATOR.random((500, 70)) < CHANCES)
CODES = GENERATOR.integers(5, size=(500, 3))
BOTH = np.c_[FLAGS[:, :2], CODES]


def successes(trials):
    hits = GENERATOR.binomial(trials, 0.5, 500)
    return np.c_[hits, trials - hits]


def classes(k, prior=None):
    return em.Mixture(em.Bernoulli(prior), k)


def product(k, other):
    return em.Mixture(em.Product(flags=(em.Bernoulli(), [0, 1]), other=(other, 2)), k)


# The model, the data, what is fixed, and whether there are too many parameters.
CASES = {
    "one class, one item": (classes(1), FLAGS[:, :1], None, False),
    "two classes, two items": (classes(2), FLAGS[:, :2], None, True),
    "two classes, three items": (classes(2), FLAGS[:, :3], None, False),
    "three classes, four items": (classes(3), FLAGS[:, :4], None, True),
    "five classes, five items": (classes(5), FLAGS[:, :5], None, False),
    "more cells than an integer holds": (classes(5), FLAGS, None, False),
    "enough is fixed": (classes(2), FLAGS[:, :2], {"probs": [[0.2, 0.2], [np.nan] * 2]}, False),
    "too little is fixed": (classes(2), FLAGS[:, :2], {"weights": [0.5, 0.5]}, True),
    "an informative prior": (classes(2, Beta(2, 2)), FLAGS[:, :2], None, False),
    "a flat prior": (classes(2, Beta(1, 1)), FLAGS[:, :2], None, True),
    "a prior on weights": (em.Mixture(em.Bernoulli(), 2, Dirichlet(2)), FLAGS[:, :2], None, True),
    "labels": (classes(2), em.Data(FLAGS[:, :2], labels=FLAGS[:, 2]), None, False),
    "a two-way table": (em.Mixture(em.Categorical(), 2), CODES[:, :2], None, True),
    "a three-way table": (em.Mixture(em.Categorical(), 5), CODES, None, False),
    "two trials": (em.Mixture(em.Multinomial(), 2), successes(2), None, True),
    "three trials": (em.Mixture(em.Multinomial(), 2), successes(3), None, False),
    "up to three trials": (
        em.Mixture(em.Multinomial(), 2),
        successes(CODES[:, 0] % 4),
        None,
        False,
    ),
    "a product, two classes": (product(2, em.Categorical()), BOTH, None, False),
    "a product, three classes": (product(3, em.Categorical()), BOTH, None, True),
    "a product with counts": (product(3, em.Poisson()), BOTH, None, False),
    "2pl, two items": (em.IRT(), FLAGS[:, :2], None, True),
    "2pl, three items": (em.IRT(), FLAGS[:, :3], None, False),
    "2pl, fixed slopes": (em.IRT(), FLAGS[:, :2], {"discrimination": [1, 1]}, False),
    "1pl, two items": (em.IRT("1pl"), FLAGS[:, :2], None, False),
    "3pl, three items": (em.IRT("3pl"), FLAGS[:, :3], None, True),
    "3pl, seventy items": (em.IRT("3pl"), FLAGS, None, False),
}


@pytest.mark.parametrize("case", CASES)
def test_parameters_are_counted_against_cells(case):
    model, data, fixed, expected = CASES[case]
    problem = make_problem(model, data, fixed)[1]
    shapes = parameter_shapes(problem.model, problem.data)
    params = jax.tree.map(lambda leaf: np.full(leaf.shape, 0.5, leaf.dtype), shapes)

    @jax.jit
    def found(problem, params):
        flaws = problem.model.flaws(params, problem.data, problem.fixed)
        return [value for flaw, value in flaws.items() if "more free parameters" in flaw.cause]

    assert any(found(problem, params)) == expected


@pytest.mark.slow
def test_a_fit_warns_and_a_selection_only_takes_note():
    with pytest.warns(em.ConvergenceWarning, match="more free parameters"):
        assert em.fit(classes(4), FLAGS[:, :3]).converged
    selection = em.select([classes(4), classes(2)], FLAGS[:, :3])
    assert selection.ranking == [1, 0]
    assert np.isfinite(selection.scores).all()
    assert ["more free parameters" in c.note for c in selection.candidates] == [True, False]
