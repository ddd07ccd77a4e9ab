"""The conjugate posterior of each kind of parameter, and which of them a model has.

The variational posterior q(θ) is a product with one factor for each of the model's own
probabilities and one for the components. A `Conjugate` holds the formulas of one factor. The
factor's values are a dict of arrays, named after the arguments of its prior.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from emjax import priors
from emjax.constraints import positive, real
from emjax.core import numerics
from emjax.core.family import Family
from emjax.core.module import Module
from emjax.core.types import Array, HostArray, Params, Scalar, Stats
from emjax.families.bernoulli import Bernoulli
from emjax.families.categorical import Categorical
from emjax.families.common import divergences
from emjax.families.exponential import Exponential
from emjax.families.gaussian.covariance import Layout
from emjax.families.gaussian.family import Gaussian
from emjax.families.gaussian.prior import Wishart
from emjax.families.multinomial import Multinomial
from emjax.families.poisson import Poisson
from emjax.models.common.components import ComponentModel

#: The families that have a conjugate prior.
FAMILIES = (Gaussian, Poisson, Exponential, Bernoulli, Categorical, Multinomial)


class Conjugate(Module):
    """The formulas for the posterior of the model's parameter ``name``, under ``prior``.

    Attributes:
        constraints: the constraint on each of the posterior's arrays, by name.
        allows_missing: whether the prior stays conjugate if cells are missing.
    """

    name: str
    prior: Any
    constraints: ClassVar[dict[str, Any]]
    allows_missing: ClassVar[bool] = True

    def at_prior(self, like: Params) -> Params:
        """The posterior that equals the prior, with arrays of the same shapes as ``like``."""
        return {name: _broadcast(name, getattr(self.prior, name), like[name]) for name in like}

    def update(self, stats: Stats) -> Params:
        """The M-step: add the expected statistics to the prior, and return the posterior."""
        raise NotImplementedError

    def divergence(self, posterior: Params, other: Params) -> Scalar:
        """KL(posterior ‖ other)."""
        raise NotImplementedError

    def point(self, posterior: Params) -> Params:
        """A point estimate of the parameter, usually its posterior mean."""
        raise NotImplementedError

    def surrogate(self, posterior: Params) -> tuple[Params, Array | None]:
        """Express the expected log density as an ordinary log density plus a shift.

        That lets the wrapped model's own E-step serve as the variational E-step:

            E_q log p(x | θⱼ) = log p(x | surrogateⱼ) + shiftⱼ · exposure(x).

        Returns:
            The surrogate parameters and the shift ``(k, e)``. The shift is None for a model's own
            probabilities, whose surrogate exp E_q log π needs none.
        """
        raise NotImplementedError

    def exposure(self, values: Array) -> Array:
        """How often each row takes each shift, ``(n, e)``; by default once per observed cell."""
        return (~jnp.isnan(values)).astype(values.dtype)

    def permute(self, posterior: Params, order: Array) -> Params:
        """The same posterior, with component ``order[j]`` in place ``j``."""
        return {name: value[order] for name, value in posterior.items()}

    def is_exchangeable(self, posterior: Params) -> bool:
        """Whether the prior treats all components alike."""
        return all(np.ndim(getattr(self.prior, name)) < v.ndim for name, v in posterior.items())


class DirichletPosterior(Conjugate):
    """A Dirichlet on a model's own probabilities. Their surrogates sum to less than 1."""

    constraints = {"concentration": positive}

    def update(self, stats: Stats) -> Params:
        return {"concentration": self.at_prior({"concentration": stats})["concentration"] + stats}

    def divergence(self, posterior: Params, other: Params) -> Scalar:
        return divergences.dirichlet_divergence(posterior["concentration"], other["concentration"])

    def point(self, posterior: Params) -> Params:
        concentration = posterior["concentration"]
        return {self.name: concentration / concentration.sum(axis=-1, keepdims=True)}

    def surrogate(self, posterior: Params) -> tuple[Params, Array | None]:
        return {
            self.name: _floored_exp(divergences.expected_logs(posterior["concentration"]))
        }, None

    def permute(self, posterior: Params, order: Array) -> Params:
        return {name: v[jnp.ix_(*[order] * v.ndim)] for name, v in posterior.items()}

    def is_exchangeable(self, posterior: Params) -> bool:
        return np.ndim(self.prior.concentration) == 0


class StickBreakingPosterior(DirichletPosterior):
    """A Beta ``(k, 2)`` on the share that each component takes of the weight that is left.

    The process is truncated: components beyond the last keep their prior and get no rows.
    """

    def at_prior(self, like: Params) -> Params:
        ones = jnp.ones(len(like["concentration"]))
        return {"concentration": jnp.stack([ones, self.prior.concentration * ones], axis=1)}

    def update(self, stats: Array) -> Params:
        later = jnp.append(jax.lax.cumsum(stats[1:], reverse=True), 0)
        return {"concentration": jnp.stack([1 + stats, self.prior.concentration + later], axis=1)}

    def point(self, posterior: Params) -> Params:
        mean_shares = super().point(posterior)[self.name]
        return {self.name: jax.nn.softmax(_stick_log_weights(jnp.log(mean_shares)))}

    def surrogate(self, posterior: Params) -> tuple[Params, Array | None]:
        logs = divergences.expected_logs(posterior["concentration"])
        return {self.name: _floored_exp(_stick_log_weights(logs))}, None

    def is_exchangeable(self, posterior: Params) -> bool:
        return False


class CategoricalPosterior(DirichletPosterior):
    """A Dirichlet on each column's ``probs (k, d, c)``.

    Attributes:
        exists: which of the ``c`` entries are categories of each column; True if all are.
    """

    exists: HostArray | bool

    permute = Conjugate.permute
    is_exchangeable = Conjugate.is_exchangeable

    def update(self, stats: Stats) -> Params:
        return {"concentration": self.exists * super().update(stats.total)["concentration"]}

    def surrogate(self, posterior: Params) -> tuple[Params, Array | None]:
        probs, shift = _normalised(posterior["concentration"])
        return {self.name: probs}, shift


class MultinomialPosterior(CategoricalPosterior):
    """A Dirichlet on a multinomial's ``probs (k, c)``."""

    allows_missing = False

    def update(self, stats: Stats) -> Params:
        return super().update(stats._replace(total=stats.total[:, 0]))

    def surrogate(self, posterior: Params) -> tuple[Params, Array | None]:
        probs, shift = _normalised(posterior["concentration"])
        return {self.name: probs}, shift[:, None]

    def exposure(self, values: Array) -> Array:
        return values.sum(axis=1, keepdims=True)


class BernoulliPosterior(Conjugate):
    """A Beta on each of a Bernoulli's ``probs (k, d)``."""

    constraints = {"a": positive, "b": positive}

    def update(self, stats: Stats) -> Params:
        counts = {"a": stats.total[..., 0], "b": stats.total[..., 1]}
        return jax.tree.map(jnp.add, self.at_prior(counts), counts)

    def divergence(self, posterior: Params, other: Params) -> Scalar:
        return divergences.dirichlet_divergence(_as_dirichlet(posterior), _as_dirichlet(other))

    def point(self, posterior: Params) -> Params:
        return {self.name: posterior["a"] / (posterior["a"] + posterior["b"])}

    def surrogate(self, posterior: Params) -> tuple[Params, Array | None]:
        probs, shift = _normalised(_as_dirichlet(posterior))
        return {self.name: jnp.minimum(probs[..., 0], 1 - numerics.epsilon() / 2)}, shift


class PoissonPosterior(Conjugate):
    """A Gamma on each of a Poisson's ``rate (k, d)``."""

    constraints = {"shape": positive, "rate": positive}

    def update(self, stats: Stats) -> Params:
        counts = {"shape": stats.total[..., 0], "rate": stats.count}
        return jax.tree.map(jnp.add, self.at_prior(counts), counts)

    def divergence(self, posterior: Params, other: Params) -> Scalar:
        arrays = [gamma[name] for gamma in (posterior, other) for name in ("shape", "rate")]
        return divergences.gamma_divergence(*arrays)

    def point(self, posterior: Params) -> Params:
        return {self.name: posterior["shape"] / posterior["rate"]}

    def surrogate(self, posterior: Params) -> tuple[Params, Array | None]:
        mean = self.point(posterior)[self.name]
        # E log rate = log mean + gap. The surrogate rate is exp E log rate, and the shift corrects
        # the density's term -rate to -mean.
        gap = divergences.log_gap(posterior["shape"])
        least = jnp.finfo(mean.dtype).tiny ** 0.5
        return {self.name: jnp.maximum(mean * jnp.exp(gap), least)}, mean * jnp.expm1(gap)


class ExponentialPosterior(PoissonPosterior):
    """A Gamma on each of an exponential's ``rate (k, d)``."""

    def update(self, stats: Stats) -> Params:
        counts = {"shape": stats.count, "rate": stats.total[..., 0]}
        return jax.tree.map(jnp.add, self.at_prior(counts), counts)

    def surrogate(self, posterior: Params) -> tuple[Params, Array | None]:
        return self.point(posterior), divergences.log_gap(posterior["shape"])


class GaussianPosterior(Conjugate):
    """A normal-inverse-Wishart on a Gaussian's ``mean`` and ``cov``."""

    layout: Layout

    @property
    def constraints(self) -> dict[str, Any]:  # type: ignore[override]
        scale = self.layout.constraint
        return {"mean": real, "shrinkage": positive, "df": positive, "scale": scale}

    def at_prior(self, like: Params) -> Params:
        return Wishart.of(self.prior, self.layout, like["mean"])._asdict()

    def update(self, stats: Stats) -> Params:
        return Wishart.of(self.prior, self.layout, stats.mean).update(self.layout, stats)._asdict()

    def divergence(self, posterior: Params, other: Params) -> Scalar:
        return Wishart(**posterior).divergence(self.layout, Wishart(**other))

    def point(self, posterior: Params) -> Params:
        return Wishart(**posterior).point_estimate()

    def surrogate(self, posterior: Params) -> tuple[Params, Array | None]:
        return self.point(posterior), Wishart(**posterior).expected_log_density_offset(self.layout)[
            :, None
        ]

    def exposure(self, values: Array) -> Array:
        # Missing cells are latent here, so a row counts in full whatever it lacks.
        return jnp.ones_like(values[:, :1])

    def permute(self, posterior: Params, order: Array) -> Params:
        shared = ("df", "scale") if self.layout.shared else ()
        return {name: v if name in shared else v[order] for name, v in posterior.items()}

    def is_exchangeable(self, posterior: Params) -> bool:
        return True


# Which posteriors a model has.


def own_factors(model: ComponentModel) -> list[Conjugate]:
    """The posteriors of the model's own probabilities, in the order of its statistics."""
    assert model.prior is not None  # `Variational` gives the model one.
    if isinstance(model.prior, priors.StickBreaking):
        return [StickBreakingPosterior(model.own[0], model.prior)]
    # A (k, k) concentration is meant for an HMM's transitions. Its ``initial`` gets a flat prior.
    axes = len(getattr(model.prior.concentration, "shape", ()))
    return [
        DirichletPosterior(name, model.prior if axes <= i + 1 else priors.Dirichlet())
        for i, name in enumerate(model.own)
    ]


def family_factor(family: Any) -> Conjugate:
    """The posterior of the components' parameters."""
    name, prior = family.location, family.prior
    match family:
        case Gaussian():
            return GaussianPosterior(name, prior, family.layout)
        case Poisson():
            return PoissonPosterior(name, prior)
        case Exponential():
            return ExponentialPosterior(name, prior)
        case Bernoulli():
            return BernoulliPosterior(name, prior)
        case Multinomial():
            return MultinomialPosterior(name, prior, True)
    return CategoricalPosterior(name, prior, family.exists if family.sizes else True)


def with_default_prior(family: Any, survey: Stats) -> Family:
    """Give ``family`` a weak prior in the data's units, unless it has a prior already."""
    if family.prior is not None:
        return family
    match family:
        case Gaussian():
            # Use the scale for a single component. A scale that shrank as components were added
            # would encourage the surplus ones to take rows.
            columns = survey[0]
            prior = priors.NormalInverseWishart(shrinkage=1.0, df=len(columns.mean))
            return family.replace(prior=prior.completed(columns, 1, dense=family.layout.dense))
        case Poisson() | Exponential():
            mean = numerics.namespace(survey).where(survey.mean > 0, survey.mean, 1)
            rate = 1 / mean if isinstance(family, Poisson) else mean
            return family.replace(prior=priors.Gamma(1.0, rate))
    return family.replace(prior=family.conjugate())


# Arithmetic that the posteriors share.


def _broadcast(name: str, value: HostArray | float, like: Array) -> Array:
    """Broadcast the prior's argument ``name`` to the shape of ``like``, or explain why not."""
    try:
        return jnp.broadcast_to(jnp.asarray(value, like.dtype), like.shape)
    except ValueError:
        raise ValueError(
            f"The prior's {name} has shape {np.shape(value)}; expected a number, or an array that "
            f"broadcasts to {like.shape}."
        ) from None


def _floored_exp(logs: Array) -> Array:
    """Exponentiate without underflow, so that only a log of -inf gives an exact zero."""
    least = np.log(np.finfo(logs.dtype).tiny).item() / 2
    return jnp.where(logs == -jnp.inf, 0, jnp.exp(jnp.maximum(logs, least)))


def _normalised(concentration: Array) -> tuple[Array, Array]:
    """Probabilities proportional to exp E log π, and the log of the normalising constant."""
    logs = divergences.expected_logs(concentration)
    shift = jax.nn.logsumexp(logs, axis=-1)
    return _floored_exp(logs - shift[..., None]), shift


def _stick_log_weights(logs: Array) -> Array:
    """The log weights ``(k,)``, given the logs ``(k, 2)`` of the shares taken and left."""
    return logs[:, 0] + jnp.cumsum(jnp.append(0, logs[:-1, 1]))


def _as_dirichlet(beta: Params) -> Array:
    """A Beta's ``a`` and ``b`` as the concentration of a Dirichlet on two outcomes."""
    return jnp.stack([beta["a"], beta["b"]], axis=-1)
