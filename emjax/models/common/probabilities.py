"""A model's own probabilities, such as weights and transitions, with priors and fixed entries.

The M-step of such probabilities divides expected counts by their total. A Dirichlet prior adds
pseudocounts before the division. Fixed entries stay out of it, and the free entries then share
whatever probability the fixed ones leave.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from emjax.constraints import Constraint, simplex
from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.errors import Flaw
from emjax.core.types import Array, Fixed, Params, Scalar
from emjax.priors import Dirichlet, StickBreaking

Prior = Dirichlet | StickBreaking


@dataclasses.dataclass(frozen=True)
class Probabilities:
    """Probabilities that are the same for all rows, and are themselves a parameter.

    `SoftmaxRegression` has the same methods, for probabilities that depend on latent covariates.
    Both take all of a model's ``params``, and return only their own.

    Attributes:
        name: what the model calls them, such as "weights".
        shape: ``(k,)``, or ``(k, k)`` for one distribution in each row.
        prior: the model's prior, or None.
    """

    name: str
    shape: tuple[int, ...]
    prior: Prior | None

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return (self.name,)

    @property
    def constraints(self) -> dict[str, Constraint]:
        """The constraints of the parameters."""
        return {self.name: simplex}

    def like(self) -> dict[str, np.ndarray]:
        """Make arrays with the shapes of the parameters."""
        return {self.name: np.ones(self.shape)}

    def from_probs(self, probs: Array) -> Params:
        """Make the parameters that give every row these probabilities."""
        return {self.name: probs}

    def permute(self, params: Params, order: Array) -> Params:
        """Relabel the components, with the old ``order[j]`` in place ``j``."""
        return {self.name: params[self.name][jnp.ix_(*[order] * len(self.shape))]}

    # The probabilities.

    def log_probs(self, params: Params, rows: Rows) -> Array:
        """The log probabilities, with a last axis for the rows, of length 1 if all are alike."""
        return numerics.safe_log(params[self.name])[..., None]

    def typical(self, params: Params) -> Array:
        """The probabilities of a row at the centre of the training data."""
        return params[self.name]

    def average(self, params: Params, rows: Rows) -> Array:
        """The weighted mean of the probabilities of ``rows``."""
        return params[self.name]

    # Q and the M-step.

    def counts(self, responsibilities: Array) -> Array:
        """Reduce weighted ``responsibilities (k, n)`` to the counts that Q needs: Nⱼ = Σᵢ rᵢⱼ."""
        return responsibilities.sum(axis=1)

    def q(self, params: Params, counts: Array, rows: Rows) -> Scalar:
        """Compute this part of Q: Σⱼ Nⱼ log pⱼ, where 0 log 0 = 0."""
        return numerics.weigh(counts, numerics.safe_log(params[self.name])).sum()

    def maximize(self, params: Params, counts: Array, rows: Rows, fixed: Fixed) -> Params:
        """Take this part of the M-step: pⱼ = Nⱼ / Σ N, but for a prior or fixed entries."""
        return {self.name: maximize(counts, params[self.name], self.prior, fixed.get(self.name))}

    def log_prior(self, params: Params) -> Scalar:
        """Compute the log density of the prior."""
        return log_prior(params[self.name], self.prior)

    # Checking a fit.

    def flaws(
        self, params: Params, rows: Rows, fixed: Fixed, totals: Callable[[], Array]
    ) -> dict[Flaw, Array]:
        """Find estimates that the data does not determine.

        ``totals()`` computes how many times each distribution is drawn from at each row, which is
        ``(n,)`` for weights and ``(k, n)`` for transitions.
        """
        return {}

    def rounding(self, params: Params, rows: Rows) -> Scalar | float:
        """Estimate the log-likelihood's extra rounding error, as `Model.rounding` does."""
        return 0.0


def read_prior(prior: object, shape: tuple[int, ...]) -> Prior | None:
    """Validate a user's ``prior`` for a model whose largest array of probabilities is ``shape``."""
    if prior is None:
        return None
    if not isinstance(prior, Prior):
        raise TypeError(
            f"prior must be an em.priors.Dirichlet(...) or None, not {prior!r}. A prior on the "
            "components goes to the family."
        )
    valid = [shape[:rank] for rank in range(len(shape) + 1)]
    if (found := np.shape(prior.concentration)) not in valid:
        raise ValueError(
            f"The prior's concentration has shape {found}; expected a number or "
            f"{' or '.join(map(str, valid[1:]))}."
        )
    return prior


def is_symmetric(prior: Prior | None) -> bool:
    """Whether ``prior`` is known to treat all components alike."""
    return prior is None or np.ndim(prior.concentration) == 0


def log_prior(probs: Array, prior: Prior | None, is_active: Array | None = None) -> Scalar:
    """The log density of ``prior`` at ``probs``; zero if there is no prior on them.

    If ``is_active (k,)`` is given, it is the density of the model that has only those components.
    """
    if (dirichlet := _prior_on(probs, prior)) is None:
        return jnp.zeros(())
    if is_active is None:
        return dirichlet.log_density(probs)
    exists = is_active if probs.ndim == 1 else is_active[:, None] & is_active
    # An entry of concentration 1 adds nothing to the density, except that it counts in the total
    # concentration of its row. So put the right total in the normalising constant.
    concentration = jnp.where(exists, dirichlet.concentration, 1)
    total = jnp.where(exists.any(axis=-1), (exists * concentration).sum(axis=-1), 1)
    correction = (gammaln(total) - gammaln(concentration.sum(axis=-1))).sum()
    return dirichlet.replace(concentration=concentration).log_density(probs) + correction


def free_counts(counts: Array, probs: Array, prior: Prior | None, fixed: Array | None) -> Array:
    """Add the prior's pseudocounts to ``counts``, and set the counts of fixed entries to zero.

    Args:
        counts: the expected counts from the E-step.
        probs: the current probabilities, whose exact zeros get no pseudocounts.
        prior: the model's prior, or None.
        fixed: the fixed values with NaN at the free entries, or None if all are free.
    """
    if (dirichlet := _prior_on(probs, prior)) is not None:
        counts = jnp.maximum(counts + dirichlet.pseudocounts(), 0)
    return counts if fixed is None else jnp.where(jnp.isnan(fixed), counts, 0)


def maximize(counts: Array, probs: Array, prior: Prior | None, fixed: Array | None) -> Array:
    """The whole M-step for probabilities along the last axis, with `free_counts`'s arguments.

    A distribution whose counts are all zero keeps its current ``probs``.
    """
    counts = free_counts(counts, probs, prior, fixed)
    probs = numerics.divide(counts, counts.sum(axis=-1, keepdims=True), probs)
    return probs if fixed is None else simplex.complete(probs, fixed)


def underflow_floor() -> float:
    """A tiny probability that is still larger than any sum of terms that have underflowed."""
    return float(np.finfo(numerics.float_dtype()).tiny) / numerics.epsilon()


def _prior_on(probs: Array, prior: Prior | None) -> Dirichlet | None:
    """The Dirichlet prior that applies to ``probs``, or None.

    A concentration with more axes than ``probs`` is meant for another parameter: a ``(k, k)`` one
    applies to an HMM's transitions and not to its initial probabilities.
    """
    if prior is None or np.ndim(prior.concentration) > probs.ndim:
        return None
    if not isinstance(prior, Dirichlet):
        raise TypeError(f"{prior!r} is a prior for em.Variational(model) only.")
    # With a concentration above 1, EM never reaches an exact zero. So the user put that zero there,
    # and the prior is made flat at that entry to let it stay.
    concentration = prior.concentration
    return prior.replace(
        concentration=jnp.where(probs == 0, jnp.minimum(concentration, 1), concentration)
    )
