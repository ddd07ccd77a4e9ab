"""The table of stored names agrees with the code, and `load` holds files to it."""

import inspect
import pathlib

import numpy as np
import pytest

import emjax as em
from emjax.core.io import archive, codec, schema
from emjax.core.method import Method
from emjax.core.module import Module, attributes

VERSION_1 = pathlib.Path(__file__).parents[2] / "release" / "version_1.emjax"

RANDOM = np.random.default_rng(0)
REALS = RANDOM.normal(size=(40, 3))
BINARY = RANDOM.integers(2, size=(40, 3))
ONE_HOT = np.eye(3)[RANDOM.integers(3, size=40)]
REGRESSION = em.Data(BINARY[:, 0], covariates=REALS)

# Each model with data to bind it to, since binding sets attributes that the constructor does not.
MODELS = [
    *[(em.Mixture(family(), 2), REALS) for family in (em.Gaussian, em.StudentT)],
    *[(em.Mixture(family(), 2), np.exp(REALS)) for family in (em.Exponential, em.Gamma)],
    *[
        (em.Mixture(family(), 2), BINARY)
        for family in (em.Bernoulli, em.Categorical, em.NegativeBinomial, em.Poisson)
    ],
    *[
        (em.Mixture(family(), 2), REGRESSION)
        for family in (em.LinearRegression, em.LogisticRegression, em.PoissonRegression)
    ],
    (em.Mixture(em.Multinomial(), 2), ONE_HOT),
    (em.Mixture(em.Product(a=(em.Gaussian(), 0), b=(em.Poisson(), 1)), 2), BINARY),
    (em.Mixture(em.HMM(em.Gaussian(), 2), 2), [REALS[:20], REALS[20:]]),
    (em.Variational(em.Mixture(em.Gaussian(), 2)), REALS),
    *[(em.Mixture(em.Gaussian(code), 2), REALS) for code in ("EII", "EEE", "EEV", "EVE")],
    (em.HMM(em.Gaussian(), 2), REALS),
    (em.KMeans(2), REALS),
    (em.FactorAnalysis(1), REALS),
    (em.StateSpace(1), REALS),
    (em.IRT(), BINARY),
    (em.PCFG(2), [["a", "b"], ["b", "a", "a"]]),
    (em.CensoredRegression(0), REGRESSION),
    (em.TruncatedRegression(-1), REGRESSION),
    (em.Tomography(np.eye(3), (3,)), np.ones(3)),
    (em.Latent(lambda params, x, z: 0.0, em.Discrete(2), lambda key, x: {}), REALS),
]
# What the classes that are not among the models need, if their constructors need anything.
ARGUMENTS = {
    "AlphaEM": (0.5,),
    "ECM": ([["mean"], ["cov"]],),
    "IncrementalEM": (2,),
    "MonteCarlo": (1,),
    "OnlineEM": (10,),
    "OrderedSubsets": (2,),
    "ParallelBeam": ([0.0, 90.0], 4),
    "Quadrature": (1,),
}
PUBLIC = [
    value
    for module in (em, em.priors)
    for name in module.__all__
    if inspect.isclass(value := getattr(module, name))
    and issubclass(value, Module)
    and value not in (em.Model, em.Family, Method, em.Result)
]


def modules_within(value):
    if isinstance(value, Module):
        yield value
        value = attributes(value)
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from modules_within(item)


@pytest.fixture(scope="module")
def examples():
    return list(modules_within([(model, model.bind(data)) for model, data in MODELS]))


@pytest.mark.parametrize("name", schema.FIELDS)
def test_every_stored_name_resolves_to_a_class(name):
    assert schema.class_name(codec._find_class(name)) == name


def test_the_renamings_refer_to_stored_names():
    assert schema.RENAMED_CLASSES.keys() <= schema.FIELDS.keys()
    for name, renamed in schema.RENAMED_FIELDS.items():
        assert renamed.keys() <= set(schema.FIELDS[name].split())


@pytest.mark.parametrize("cls", PUBLIC, ids=lambda cls: cls.__name__)
def test_every_public_class_is_listed_with_all_its_attributes(cls, examples):
    instances = [example for example in examples if type(example) is cls]
    for module in modules_within(instances or [cls(*ARGUMENTS.get(cls.__name__, ()))]):
        stored = codec.encode(module)[0]
        assert stored["fields"].keys() <= set(schema.FIELDS[stored["class"]].split())


def test_load_names_a_field_that_it_does_not_know(tmp_path):
    result = em.load(VERSION_1)
    newer = codec.rebuild(em.Mixture, attributes(result.model) | {"novelty": 1})
    archive.write(tmp_path / "fit", "result", {"result": result.replace(model=newer)})
    with pytest.raises(ValueError, match=r"emjax\.models\.Mixture the field 'novelty'.*upgrade"):
        em.load(tmp_path / "fit")
