"""Variational Bayes, as EM on the parameters of a posterior."""

from collections import Counter
from typing import Any, Self

import jax
import jax.numpy as jnp

from emjax import priors
from emjax.core import parameters
from emjax.core.errors import DataError, one_data_warning
from emjax.core.model import Model, as_floats, read_arguments
from emjax.core.module import for_device
from emjax.core.protocols import supported
from emjax.core.types import Array, Fixed, Key, Params, Scalar, Stats
from emjax.models.common.components import ComponentModel
from emjax.models.variational import parts
from emjax.models.variational.conjugates import Conjugate
from emjax.models.variational.shifted import Shifted


class Variational(Model):
    """A conjugate mixture or hidden Markov model, with a posterior q(θ) q(z) in place of a point.

    The objective is the evidence lower bound, all constants included:

        log Σ_z exp E_q[log p(x, z | θ)] - KL(q(θ) ‖ p(θ)).

    The first term is the wrapped model's E-step at the expected log parameters. A fit reports it
    as ``log_likelihood``, although it is the likelihood of no single θ; compare fits by
    ``objective``. The M-step adds the expected statistics to the prior. Components that the data
    does not need fall back to the prior, with a weight near zero.

    The parameters are the posterior's, named after the arguments of the priors. Where two would
    share a name, each takes its parameter's as a prefix, as in ``"transition.concentration"``.

    Args:
        model: a `Mixture` or `HMM` of `Gaussian`, `Poisson`, `Exponential`, `Bernoulli`,
            `Categorical` or `Multinomial`. Where it has no prior it gets a weak one, which
            ``result.model.model`` shows.
    """

    additive = True

    def __init__(self, model: Any) -> None:
        if not isinstance(model, ComponentModel) or not isinstance(model.family, parts.FAMILIES):
            names = ", ".join(family.__name__ for family in parts.FAMILIES)
            raise TypeError(
                f"Variational takes a Mixture or an HMM of a conjugate family ({names}), "
                f"not {model!r}."
            )
        if not model.monotone:
            raise ValueError("Variational takes no ridge. The prior's scale does that job.")
        if model.prior is None:
            model = model.replace(prior=priors.Dirichlet(1 / model.n_components))
        self.model: Any = model

    @property
    def strategies(self) -> tuple[str, ...]:
        return self.model.strategies

    @property
    def constraints(self) -> dict[str, Any]:
        return self._join([part.constraints for part in self._parts()])

    # The steps.

    def init(
        self,
        key: Key,
        data: Any,
        *,
        strategy: str | None = None,
        given: Fixed | None = None,
        restart: Array | None = None,
    ) -> Params:
        centres = {name: value for name, value in (given or {}).items() if name == "mean"}
        options = {"strategy": strategy, "given": centres, "restart": restart}
        start = as_floats(self.model.init(key, data, **supported(self.model.init, options)))
        return self._after(self.model.e_step(start, data)[0])

    def e_step(self, params: Params, data: Any, *, temperature: Any = None) -> tuple[Stats, Scalar]:
        model, stand_in = self._view(*_stand_in(for_device(self), params))
        return model.e_step(stand_in, data, temperature=temperature)

    def q(self, params: Params, stats: Stats, data: Any) -> Scalar:
        # Up to a constant, the bound at a given q(z) is minus the divergence from the best q(θ).
        return -self.log_prior(params) - self._divergence(params, self._after(stats))

    # Without ``fixed``, so that holding part of a posterior falls back on gradient ascent.
    def m_step(self, params: Params, stats: Stats, data: Any) -> Params:  # type: ignore[override]
        return self._after(stats)

    def log_prior(self, params: Params) -> Scalar:
        """-KL(q(θ) ‖ p(θ))."""
        prior = self._join([part.before(own) for part, own in self._split(params)])
        return -self._divergence(params, prior)

    # Using a fit.

    def point(self, params: Params) -> Params:
        """The wrapped model's parameters at their posterior means.

        A Gaussian's ``cov`` is the inverse of its mean precision.
        """
        params = parameters.as_dict(params)
        if set(params) != set(self.constraints):
            raise ValueError(
                f"params must hold {', '.join(self.constraints)}, not {', '.join(params)}."
            )
        points = [part.point(own) for part, own in self._split(as_floats(params))]
        return {name: value for point in points for name, value in point.items()}

    @one_data_warning()
    def posterior(self, params: Params, data: Any) -> Any:
        """q(z): the probability of each component or state, as the wrapped model arranges it."""
        model, stand_in = self._read_view(params, data)
        return model.posterior(stand_in, data)

    @one_data_warning()
    def predict(self, params: Params, data: Any) -> Any:
        """The most probable component of each row, or path of states, under q(z)."""
        model, stand_in = self._read_view(params, data)
        return model.predict(stand_in, data)

    def impute(self, params: Params, data: Any) -> Any:
        """The data with each missing cell filled in at the `point` estimate."""
        return self.model.impute(self.point(params), data)

    def sample(
        self, params: Params, key: Any, n: int, *, covariates: Any = None, lengths: Any = None
    ) -> Any:
        """``n`` random rows at the `point` estimate."""
        return self.model.sample(self.point(params), key, n, covariates=covariates, lengths=lengths)

    # Hooks. Those for data are the wrapped model's.

    def summarize(self, data: Any) -> Stats:
        return self.model.summarize(data)

    def adapt(self, summary: Stats) -> Self:
        family = parts.with_default_prior(self.model.family, summary[1])
        return self.replace(model=self.model.replace(family=family).adapt(summary))

    def prepare(self, data: Any) -> Any:
        data = self.model.prepare(data)
        if not self._parts()[-1].takes_gaps and self.model.rows(data).missing:
            raise DataError(
                f"data has missing cells, for which {self.model.family!r} has no conjugate "
                "posterior. Drop those rows, or fit the model without Variational."
            )
        return data

    def divisible(self, shape: tuple[int, ...]) -> bool:
        return self.model.divisible(shape)

    def widen(self, data: Any, like: Any) -> Any:
        return self.model.widen(data, like)

    def reweight(self, data: Any, factors: Array) -> Any:
        return self.model.reweight(data, factors)

    def n_observations(self, data: Any) -> Any:
        return self.model.n_observations(data)

    def n_parameters(self, params: Params, fixed: Fixed | None = None) -> Any:
        return self.model.n_parameters(self.point(params))

    def canonical(self, params: Params, data: Any) -> Params:
        split, k = self._split(params), self.model.n_components
        alike = all(part.is_exchangeable(own) for part, own in split)
        if not alike or self.model.rows(data).labels is not None:
            return params
        order = jnp.argsort(self.point(params)[self.model.family.location].reshape(k, -1)[:, 0])
        return self._join([part.permute(own, order) for part, own in split])

    def shortcut(self) -> Self | None:
        model = self.model.shortcut()
        return None if model is None else self.replace(model=model)

    def rounding(self, params: Params, data: Any) -> Scalar:
        return self.model.rounding(self.point(params), data)

    # The posterior, part by part.

    def _parts(self) -> list[Conjugate]:
        return [*parts.own_parts(self.model), parts.family_part(self.model.family)]

    def _names(self) -> list[dict[str, str]]:
        """For each part, what its arrays are called among the parameters."""
        uses = Counter(name for part in self._parts() for name in part.constraints)
        return [
            {name: f"{part.name}." * (uses[name] > 1) + name for name in part.constraints}
            for part in self._parts()
        ]

    def _join(self, pieces: list[Params]) -> Params:
        pairs = zip(self._names(), pieces, strict=True)
        return {full: piece[name] for names, piece in pairs for name, full in names.items()}

    def _split(self, params: Params) -> list[tuple[Conjugate, Params]]:
        pieces = [{name: params[full] for name, full in names.items()} for names in self._names()]
        return list(zip(self._parts(), pieces, strict=True))

    def _after(self, stats: Any) -> Params:
        if self.model.family.prior is None:
            raise ValueError(
                "The default prior is scaled to the data, which the model has not seen. Use "
                "result.model or model.bind(data), or give the family a prior."
            )
        return self._join([part.after(s) for part, s in zip(self._parts(), stats, strict=True)])

    def _divergence(self, params: Params, other: Params) -> Scalar:
        pairs = zip(self._split(params), self._split(other), strict=True)
        terms = [part.divergence(ours, theirs) for (part, ours), (_, theirs) in pairs]
        return jnp.stack(terms).sum()

    def _view(self, stand_in: Params, shift: Array) -> tuple[Any, Params]:
        """A model and parameters whose log joint is the expected log joint."""
        family = Shifted(self.model.family, self._parts()[-1], shift)
        return self.model.replace(family=family), stand_in

    def _read_view(self, params: Params, data: Any) -> tuple[Any, Params]:
        return self._view(*_stand_in(*read_arguments(self, params, data)[:2]))


@jax.jit
def _stand_in(model: Variational, params: Params) -> tuple[Params, Array]:
    """The stand-ins of all the parts, and the family's shift."""
    found = [part.stand_in(own) for part, own in model._split(params)]
    return {name: value for piece, _ in found for name, value in piece.items()}, found[-1][1]
