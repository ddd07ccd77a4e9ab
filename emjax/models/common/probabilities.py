"""The prior and the M-step of a model's own probabilities, such as weights and transitions."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from emjax.core import numerics
from emjax.core.module import Module
from emjax.core.types import Array, Scalar
from emjax.families.categorical import most_likely
from emjax.priors import Dirichlet


def read_prior(prior: Any, shape: tuple[int, ...]) -> Any:
    """A validated prior on probabilities of at most this ``shape``."""
    if prior is None:
        return None
    if not isinstance(prior, Module) or not hasattr(prior, "concentration"):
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


def is_symmetric(prior: Any) -> bool:
    """Whether ``prior`` is known to treat all components alike."""
    return prior is None or np.ndim(prior.concentration) == 0


def log_prior(probs: Array, prior: Any) -> Scalar:
    """The log density of ``prior`` at ``probs``."""
    prior = _applied(prior, probs)
    return jnp.zeros(()) if prior is None else prior.log_density(probs)


def maximize(counts: Array, probs: Array, prior: Any, fixed: Array | None) -> Array:
    """What replaces ``probs``, given their expected ``counts`` and the ``fixed`` entries."""
    if (prior := _applied(prior, probs)) is not None:
        counts = jnp.maximum(counts + prior.pseudocounts(), 0)
    return most_likely(counts, {"probs": probs}, {} if fixed is None else {"probs": fixed})["probs"]


def _applied(prior: Any, probs: Array) -> Dirichlet | None:
    """The prior as it bears on ``probs``, if it does."""
    if prior is None or np.ndim(prior.concentration) > probs.ndim:
        return None
    if not isinstance(prior, Dirichlet):
        raise TypeError(f"{prior!r} is a prior for em.Variational(model) only.")
    # EM never reaches a zero that the prior repels, so the user put it there, and it stays.
    concentration = prior.concentration
    return prior.replace(
        concentration=jnp.where(probs == 0, jnp.minimum(concentration, 1), concentration)
    )


def underflow_floor() -> float:
    """A probability that outweighs any sum of terms that have underflowed."""
    return float(np.finfo(numerics.float_dtype()).tiny) / numerics.epsilon()
