"""Which conjugate posteriors a model has, and the priors that it gets where it names none."""

from typing import Any

from emjax import priors
from emjax.core import numerics
from emjax.core.family import Family
from emjax.core.types import Stats
from emjax.families.bernoulli import Bernoulli
from emjax.families.categorical import Categorical
from emjax.families.exponential import Exponential
from emjax.families.gaussian.family import Gaussian
from emjax.families.multinomial import Multinomial
from emjax.families.poisson import Poisson
from emjax.models.common.components import ComponentModel
from emjax.models.variational import conjugates
from emjax.models.variational.conjugates import Conjugate

FAMILIES = (Gaussian, Poisson, Exponential, Bernoulli, Categorical, Multinomial)


def own_parts(model: ComponentModel) -> list[Conjugate]:
    """The posteriors of the model's own probabilities, in the order of its statistics."""
    if isinstance(model.prior, priors.StickBreaking):
        return [conjugates.Sticks(model.own[0], model.prior)]
    # A concentration with more axes than a parameter has is meant for the others alone.
    axes = len(getattr(model.prior.concentration, "shape", ()))
    return [
        conjugates.Probabilities(name, model.prior if axes <= i + 1 else priors.Dirichlet())
        for i, name in enumerate(model.own)
    ]


def family_part(family: Any) -> Conjugate:
    """The posterior of the components."""
    name, prior = family.location, family.prior
    match family:
        case Gaussian():
            return conjugates.Normal(name, prior, family.layout)
        case Poisson():
            return conjugates.EventRates(name, prior)
        case Exponential():
            return conjugates.WaitingRates(name, prior)
        case Bernoulli():
            return conjugates.Chances(name, prior)
        case Multinomial():
            return conjugates.Tallies(name, prior, True)
    return conjugates.Categories(name, prior, family.exists if family.sizes else True)


def with_default_prior(family: Any, survey: Stats) -> Family:
    """The family with a weak prior in the data's units, unless it has its own."""
    if family.prior is not None:
        return family
    match family:
        case Gaussian():
            # A scale that shrank as components were added would put the surplus ones to use.
            columns = survey[0]
            prior = priors.NormalInverseWishart(shrinkage=1.0, df=len(columns.mean))
            return family.replace(prior=prior.completed(columns, 1, dense=family.layout.dense))
        case Poisson() | Exponential():
            mean = numerics.namespace(survey).where(survey.mean > 0, survey.mean, 1)
            rate = 1 / mean if isinstance(family, Poisson) else mean
            return family.replace(prior=priors.Gamma(1.0, rate))
    return family.replace(prior=family.conjugate())
