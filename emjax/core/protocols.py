"""What a model may offer beyond the hooks of `Model`, and who uses it.

A model offers one of these simply by having its methods. Code that needs one asks with
``isinstance(model, TheProtocol)``.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Protocol, TypeGuard, runtime_checkable

from emjax.core.model import Model
from emjax.core.types import Array, DataLike, Key, KeyLike, Params, Stats


@runtime_checkable
class HasLogJoints(Protocol):
    """A model whose rows each have one of ``k`` latent values. The lower bounds need it."""

    def log_joints(self, params: Params, data: DataLike) -> Array:
        """log p(row, latent value), ``(n, k)``."""


@runtime_checkable
class Enumerable(HasLogJoints, Protocol):
    """A model that can also take a posterior from outside. `SparseEM` needs it."""

    def statistics(self, params: Params, posterior: Array, data: DataLike) -> Stats:
        """What ``e_step`` would return if it had found ``posterior (n, k)``."""


@runtime_checkable
class Permutable(Protocol):
    """A model whose components can be relabelled. `bootstrap` uses it to match them up."""

    def posterior(self, params: Params, data: DataLike) -> Any:
        """The probability of each component, along the last axis."""

    def permute(self, params: Params, order: Array) -> Params:
        """The same distribution, with component ``order[j]`` in place ``j``."""


@runtime_checkable
class Sampleable(Protocol):
    """A model that can simulate data. The parametric `bootstrap` needs it."""

    def sample(self, params: Params, key: KeyLike, n: int, **options: Any) -> Any:
        """``n`` random rows."""


@runtime_checkable
class Splittable(Protocol):
    """A model whose components can be split and merged. `SplitMerge` needs it."""

    def split_merge(self, params: Params, data: DataLike, key: Key, count: int) -> Params:
        """The parameters after each of the ``count`` most promising moves, stacked."""


# A Protocol cannot tell whether a method has an optional argument or was overridden. Models
# declare those by how they write their hooks, and only the functions below look.


def accepts(hook: Callable[..., object], keyword: str) -> bool:
    """Whether a hook takes the optional argument ``keyword``."""
    function = getattr(hook, "__func__", hook)
    # Reading a signature is slow, but a callable other than a function may be unhashable.
    read = _signature_of if inspect.isfunction(function) else inspect.signature
    return keyword in read(function).parameters


_signature_of = functools.lru_cache(1024)(inspect.signature)


def supported(hook: Callable[..., object], options: dict[str, Any]) -> dict[str, Any]:
    """Those of the optional arguments ``options`` that a hook takes."""
    return {name: value for name, value in options.items() if accepts(hook, name)}


def overrides(instance: object, base: type, hook: str) -> bool:
    """Whether the class of ``instance`` replaces the default that ``base`` has for ``hook``."""
    return getattr(type(instance), hook) is not getattr(base, hook)


def has_log_joints(model: Model) -> TypeGuard[HasLogJoints]:
    """Whether this instance of a model offers `HasLogJoints`.

    ``isinstance`` with a Protocol is satisfied by the class alone. But a class may have the hook as
    a property that only some instances answer, as `Latent` does for a discrete latent variable.
    """
    return isinstance(model, HasLogJoints) and getattr(model, "log_joints", None) is not None


def has_q(model: Model) -> bool:
    """Whether the model defines Q, which gradient methods and the checks differentiate."""
    return overrides(model, Model, "q")


def has_closed_form(model: Model, *, with_fixed: bool = False) -> bool:
    """Whether the model's own `Model.m_step` runs, and not the default gradient ascent.

    An override that does not take ``fixed=`` runs only if no parameter is fixed.
    """
    own = overrides(model, Model, "m_step")
    return own and (not with_fixed or accepts(model.m_step, "fixed"))


def has_temperature(model: Model) -> bool:
    """Whether the model's E-step takes ``temperature=``, as annealing and hard EM need."""
    return accepts(model.e_step, "temperature")


def binds_by_summary(model: Model) -> bool:
    """Whether `Model.bind` is `summarize` and then `adapt`, so that it can work batch by batch."""
    return not overrides(model, Model, "bind")
