"""The conjugate posterior of each kind of parameter.

A posterior is a dict of arrays, named after the arguments of its prior.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from emjax.constraints import positive, real
from emjax.core import numerics
from emjax.core.module import Module
from emjax.core.types import Array, Params, Scalar
from emjax.families.common import divergences
from emjax.families.gaussian.covariance import Layout
from emjax.families.gaussian.prior import Wishart


class Conjugate(Module):
    """The posterior of the model's parameter ``name``, under ``prior``.

    Attributes:
        constraints: of all the posterior's arrays, by name.
        takes_gaps: whether the prior stays conjugate where cells are missing.
    """

    name: str
    prior: Any
    constraints: ClassVar[dict[str, Any]]
    takes_gaps: ClassVar[bool] = True

    def before(self, like: Params) -> Params:
        """The prior, in the shapes of the posterior ``like``."""
        return {name: _spread(name, getattr(self.prior, name), like[name]) for name in like}

    def after(self, stats: Any) -> Params:
        """The posterior, given the expected statistics."""
        raise NotImplementedError

    def divergence(self, posterior: Params, other: Params) -> Scalar:
        """KL(posterior ‖ other)."""
        raise NotImplementedError

    def point(self, posterior: Params) -> Params:
        """One estimate of the model's parameters."""
        raise NotImplementedError

    def stand_in(self, posterior: Params) -> tuple[Params, Any]:
        """Parameters whose log density, plus a shift, is the expected log density; and the shift.

        The shift is ``(k, e)``, for each unit of `exposure`.
        """
        raise NotImplementedError

    def exposure(self, values: Array) -> Array:
        """How many times rows ``(n, d)`` take each shift, ``(n, e)``: once an observed cell."""
        return (~jnp.isnan(values)).astype(values.dtype)

    def permute(self, posterior: Params, order: Array) -> Params:
        """The same posterior, with component ``order[j]`` in place ``j``."""
        return {name: value[order] for name, value in posterior.items()}

    def is_exchangeable(self, posterior: Params) -> bool:
        """Whether the prior treats all components alike."""
        return all(np.ndim(getattr(self.prior, name)) < v.ndim for name, v in posterior.items())


class Probabilities(Conjugate):
    """A Dirichlet on a model's own probabilities, whose stand-ins sum to less than 1."""

    constraints = {"concentration": positive}

    def after(self, stats: Any) -> Params:
        return {"concentration": self.before({"concentration": stats})["concentration"] + stats}

    def divergence(self, posterior: Params, other: Params) -> Scalar:
        return divergences.dirichlet_divergence(posterior["concentration"], other["concentration"])

    def point(self, posterior: Params) -> Params:
        concentration = posterior["concentration"]
        return {self.name: concentration / concentration.sum(axis=-1, keepdims=True)}

    def stand_in(self, posterior: Params) -> tuple[Params, Any]:
        return {self.name: _exp(divergences.expected_logs(posterior["concentration"]))}, None

    def permute(self, posterior: Params, order: Array) -> Params:
        return {name: v[jnp.ix_(*[order] * v.ndim)] for name, v in posterior.items()}

    def is_exchangeable(self, posterior: Params) -> bool:
        return np.ndim(self.prior.concentration) == 0


class Sticks(Probabilities):
    """A Beta on the share that each component takes of what is left, ``(k, 2)``.

    The components beyond the last keep their prior and get no rows.
    """

    def before(self, like: Params) -> Params:
        ones = jnp.ones(len(like["concentration"]))
        return {"concentration": jnp.stack([ones, self.prior.concentration * ones], axis=1)}

    def after(self, stats: Array) -> Params:
        later = jnp.append(jax.lax.cumsum(stats[1:], reverse=True), 0)
        return {"concentration": jnp.stack([1 + stats, self.prior.concentration + later], axis=1)}

    def point(self, posterior: Params) -> Params:
        return {self.name: jax.nn.softmax(_broken(jnp.log(super().point(posterior)[self.name])))}

    def stand_in(self, posterior: Params) -> tuple[Params, Any]:
        logs = divergences.expected_logs(posterior["concentration"])
        return {self.name: _exp(_broken(logs))}, None

    def is_exchangeable(self, posterior: Params) -> bool:
        return False


class Categories(Probabilities):
    """A Dirichlet on each column's ``probs (k, d, c)``, of which only some may be categories."""

    exists: Any

    permute = Conjugate.permute
    is_exchangeable = Conjugate.is_exchangeable

    def after(self, stats: Any) -> Params:
        return {"concentration": self.exists * super().after(stats.total)["concentration"]}

    def stand_in(self, posterior: Params) -> tuple[Params, Any]:
        probs, shift = _normalised(posterior["concentration"])
        return {self.name: probs}, shift


class Tallies(Categories):
    """A Dirichlet on a multinomial's ``probs (k, c)``."""

    takes_gaps = False

    def after(self, stats: Any) -> Params:
        return super().after(stats._replace(total=stats.total[:, 0]))

    def stand_in(self, posterior: Params) -> tuple[Params, Any]:
        params, shift = super().stand_in(posterior)
        return params, shift[:, None]

    def exposure(self, values: Array) -> Array:
        return values.sum(axis=1, keepdims=True)


class Chances(Conjugate):
    """A Beta on each of a Bernoulli's ``probs (k, d)``."""

    constraints = {"a": positive, "b": positive}

    def after(self, stats: Any) -> Params:
        counts = {"a": stats.total[..., 0], "b": stats.total[..., 1]}
        return jax.tree.map(jnp.add, self.before(counts), counts)

    def divergence(self, posterior: Params, other: Params) -> Scalar:
        return divergences.dirichlet_divergence(_pair(posterior), _pair(other))

    def point(self, posterior: Params) -> Params:
        return {self.name: posterior["a"] / (posterior["a"] + posterior["b"])}

    def stand_in(self, posterior: Params) -> tuple[Params, Any]:
        probs, shift = _normalised(_pair(posterior))
        return {self.name: jnp.minimum(probs[..., 0], 1 - numerics.epsilon() / 2)}, shift


class EventRates(Conjugate):
    """A Gamma on each of a Poisson's ``rate (k, d)``."""

    constraints = {"shape": positive, "rate": positive}

    def after(self, stats: Any) -> Params:
        counts = {"shape": stats.total[..., 0], "rate": stats.count}
        return jax.tree.map(jnp.add, self.before(counts), counts)

    def divergence(self, posterior: Params, other: Params) -> Scalar:
        arrays = [gamma[name] for gamma in (posterior, other) for name in ("shape", "rate")]
        return divergences.gamma_divergence(*arrays)

    def point(self, posterior: Params) -> Params:
        return {self.name: posterior["shape"] / posterior["rate"]}

    def stand_in(self, posterior: Params) -> tuple[Params, Any]:
        mean, gap = self.point(posterior)[self.name], divergences.log_gap(posterior["shape"])
        least = jnp.finfo(mean.dtype).tiny ** 0.5
        return {self.name: jnp.maximum(mean * jnp.exp(gap), least)}, mean * jnp.expm1(gap)


class WaitingRates(EventRates):
    """A Gamma on each of an exponential's ``rate (k, d)``."""

    def after(self, stats: Any) -> Params:
        counts = {"shape": stats.count, "rate": stats.total[..., 0]}
        return jax.tree.map(jnp.add, self.before(counts), counts)

    def stand_in(self, posterior: Params) -> tuple[Params, Any]:
        return self.point(posterior), divergences.log_gap(posterior["shape"])


class Normal(Conjugate):
    """A normal-inverse-Wishart on a Gaussian's ``mean`` and ``cov``."""

    layout: Layout

    @property
    def constraints(self) -> dict[str, Any]:  # type: ignore[override]
        scale = self.layout.constraint
        return {"mean": real, "shrinkage": positive, "df": positive, "scale": scale}

    def before(self, like: Params) -> Params:
        return Wishart.of(self.prior, self.layout, like["mean"])._asdict()

    def after(self, stats: Any) -> Params:
        return Wishart.of(self.prior, self.layout, stats.mean).update(self.layout, stats)._asdict()

    def divergence(self, posterior: Params, other: Params) -> Scalar:
        return Wishart(**posterior).divergence(self.layout, Wishart(**other))

    def point(self, posterior: Params) -> Params:
        return Wishart(**posterior).typical()

    def stand_in(self, posterior: Params) -> tuple[Params, Any]:
        return self.point(posterior), Wishart(**posterior).shortfall(self.layout)[:, None]

    def exposure(self, values: Array) -> Array:
        # Missing cells are latent here, so a row counts in full whatever it lacks.
        return jnp.ones_like(values[:, :1])

    def permute(self, posterior: Params, order: Array) -> Params:
        shared = ("df", "scale") if self.layout.shared else ()
        return {name: v if name in shared else v[order] for name, v in posterior.items()}

    def is_exchangeable(self, posterior: Params) -> bool:
        return True


def _spread(name: str, value: Any, like: Array) -> Array:
    try:
        return jnp.broadcast_to(jnp.asarray(value, like.dtype), like.shape)
    except ValueError:
        raise ValueError(
            f"The prior's {name} has shape {np.shape(value)}; expected a number, or an array that "
            f"broadcasts to {like.shape}."
        ) from None


def _exp(logs: Array) -> Array:
    """Never underflows, so that only what does not exist is impossible."""
    least = np.log(np.finfo(logs.dtype).tiny).item() / 2
    return jnp.where(logs == -jnp.inf, 0, jnp.exp(jnp.maximum(logs, least)))


def _normalised(concentration: Array) -> tuple[Array, Array]:
    """Probabilities in proportion to exp E log π, and the log of what they were divided by."""
    logs = divergences.expected_logs(concentration)
    shift = jax.nn.logsumexp(logs, axis=-1)
    return _exp(logs - shift[..., None]), shift


def _broken(logs: Array) -> Array:
    """The log weights ``(k,)``, from the logs ``(k, 2)`` of the shares taken and left."""
    return logs[:, 0] + jnp.cumsum(jnp.append(0, logs[:-1, 1]))


def _pair(beta: Params) -> Array:
    return jnp.stack([beta["a"], beta["b"]], axis=-1)
