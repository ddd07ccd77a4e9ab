"""Mixtures and HMMs with idle components, so that models of several sizes share their programs.

A model of k components is given arrays for more, and k becomes an argument of the compiled
programs. The surplus components start with a probability of exactly zero, which EM never changes.
They get no rows, so the E-step and Q need not know of them. What must know is overridden here: the
priors, the flaws and the count of parameters. `emjax.select` fits these models in the place of its
candidates, and users never see one.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core.errors import DataError, Flaw
from emjax.core.family import Family
from emjax.core.module import attributes, is_built_in, rebuild
from emjax.core.projection import Projectable
from emjax.core.types import Array, DataLike, Fixed, HostArray, Key, Params, Prepared, Scalar, Stats
from emjax.families.product import Product
from emjax.models.common import probabilities
from emjax.models.common.components import EMPTY, ComponentModel, is_empty
from emjax.models.hmm import HMM
from emjax.models.mixture import Mixture


class WithIdle(ComponentModel):
    """A model of which only the first ``n_active`` of the ``n_components`` take part in the fit.

    Attributes:
        original: the model without idle components. It reads the data, so that labels, errors and
            default priors are those of its own size.
        n_active: its number of components, as an array, so that no program depends on the value.
    """

    host_only = (*ComponentModel.host_only, "original")

    original: ComponentModel
    n_active: Array

    @property
    def _n_active(self) -> Array:
        return self.n_active

    @property
    def _is_active(self) -> Array:
        return jnp.arange(self.n_components) < self.n_active

    # Reading data.

    def summarize(self, data: DataLike) -> Stats:
        return self.original.summarize(data)

    def adapt(self, summary: Stats) -> Self:
        bound = self.original.adapt(summary)
        if bound.latent_design is not None:
            # `emjax.select` takes a refusal as its cue to fit the original instead.
            raise DataError("A softmax of latent covariates cannot give a probability of zero.")
        return rebuild(type(self), _attributes_for(bound, self.n_components))

    def prepare(self, data: DataLike) -> Prepared:
        # Compiled code has no original, but gets only data that is prepared already.
        return data if self.original is None else self.original.prepare(data)

    # The start, the M-step and the prior.

    def init(
        self,
        key: Key,
        data: DataLike,
        *,
        strategy: str | None = None,
        restart: Array | None = None,
    ) -> Params:
        model: Any = super()
        return self._with_copies(model.init(key, data, strategy=strategy, restart=restart))

    def m_step(
        self, params: Params, stats: Stats, data: DataLike, *, fixed: Fixed | None = None
    ) -> Params:
        new = super().m_step(params, stats, data, fixed=fixed)
        # A prior would move the idle components, and an accelerator would take that for progress.
        # Components that have something in common must move, or they would lose it.
        for name in params if _are_separate(self.family) else self.own:
            is_active = self._is_active.reshape(-1, *[1] * (params[name].ndim - 1))
            new[name] = jnp.where(is_active, new[name], params[name])
        return new

    def log_prior(self, params: Params) -> Scalar:
        family, is_active = self.family, self._is_active
        own = sum(probabilities.log_prior(params[name], self.prior, is_active) for name in self.own)

        def of_component(index: Array) -> Scalar:
            return family.total_log_prior(family.pick(self.of_family(params), index))

        each = jax.vmap(of_component)(jnp.arange(self.n_components)[:, None])
        return own + jnp.where(is_active, each, 0).sum()

    # Checking a fit.

    def flaws(self, params: Params, data: Prepared, fixed: Fixed) -> dict[Flaw, Array]:
        # A copy has no flaw that the first component lacks.
        return super().flaws(self._with_copies(params), data, fixed)

    def component_flaws(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        flaws = super().component_flaws(params, counts, fixed)
        return flaws | {EMPTY: (is_empty(counts) & self._is_active).any()}

    def n_parameters(self, params: Params, fixed: Fixed | None = None) -> Array:
        # Families count by the arrays' shapes, so count for every size and then look ours up.
        count = super().n_parameters
        sizes = range(1, self.n_components + 1)
        counts = [count(self._first(params, k), self._first(fixed or {}, k)) for k in sizes]
        return jnp.array(counts)[self.n_active - 1]

    def without_idle(self, params: dict[str, HostArray], leading_axes: int = 0) -> Params:
        """Return the parameters of `original`. The arrays may have leading axes, as of restarts."""
        return self._first(params, self.original.n_components, leading_axes)

    def _first(self, params: Params, k: int, leading_axes: int = 0) -> Params:
        """Keep the first ``k`` components of ``params``."""
        shared = self.from_family(dict.fromkeys(self.family.shared))
        kept = {}
        for name, value in params.items():
            n_axes = value.ndim - leading_axes if name in self.own else int(name not in shared)
            kept[name] = value[(slice(None),) * leading_axes + (slice(k),) * n_axes]
        return kept

    def _with_copies(self, params: Params) -> Params:
        """Give each idle component the family's parameters of the first, which are valid."""
        sources = jnp.where(self._is_active, jnp.arange(self.n_components), 0)
        return params | self.from_family(self.family.pick(self.of_family(params), sources))


# The bases differ in optional arguments of their hooks, which `select` never passes.
class MixtureWithIdle(WithIdle, Mixture):  # type: ignore[misc]
    """A `Mixture` whose last components have a weight of zero."""


class HMMWithIdle(WithIdle, HMM):  # type: ignore[misc]
    """An `HMM` whose last states are never entered."""


def with_idle(model: ComponentModel, total: int) -> WithIdle | None:
    """Add idle components to ``model`` to make ``total``. None if they could change its fit."""
    classes: dict[type, type[WithIdle]] = {Mixture: MixtureWithIdle, HMM: HMMWithIdle}
    cls = classes.get(type(model))
    factors = _factors(model.family)
    if cls is None or not is_built_in(model) or any(isinstance(f, ComponentModel) for f in factors):
        return None
    if model.latent_design is not None:
        return None
    # A prior that names each component fits only one size.
    if not (model.family.exchangeable and probabilities.is_symmetric(model.prior)):
        return None
    # Through a common parameter, the prior of an idle component would pull on the others.
    has_prior = any(getattr(factor, "prior", None) is not None for factor in factors)
    if has_prior and not _are_separate(model.family):
        return None
    return rebuild(cls, _attributes_for(model, total))


def _attributes_for(model: ComponentModel, total: int) -> dict[str, Any]:
    """Return the attributes of ``model`` once idle components have brought it to ``total``."""
    own = attributes(model)
    sizes = dict.fromkeys(own.keys() & {"n_components", "n_states"}, total)
    return own | sizes | {"original": model, "n_active": np.array(model.n_components, np.int32)}


def _factors(family: Family) -> list[Family]:
    """List the families of which ``family`` is the product, which may be just itself."""
    if not isinstance(family, Product):
        return [family]
    return [factor for part in family.families for factor in _factors(part)]


def _are_separate(family: Family) -> bool:
    """Whether the components have nothing in common, such as a covariance or its volume."""
    is_tied = any(isinstance(constraint, Projectable) for constraint in family.constraints.values())
    return not (family.shared or is_tied)
