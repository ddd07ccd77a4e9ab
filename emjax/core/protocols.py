"""What a model may offer beyond the hooks of `Model`, and who uses it.

A model offers one of these simply by having its methods. Code that needs one asks with
``isinstance(model, TheProtocol)``.
"""

from typing import Any, Protocol, runtime_checkable

from emjax.core.types import Array, Key, Params, Stats


@runtime_checkable
class HasLogJoints(Protocol):
    """A model whose rows each have one of ``k`` latent values. The lower bounds need it."""

    def log_joints(self, params: Params, data: Any) -> Array:
        """log p(row, latent value), ``(n, k)``."""


@runtime_checkable
class Enumerable(HasLogJoints, Protocol):
    """A model that can also take a posterior from outside. `SparseEM` needs it."""

    def statistics(self, params: Params, posterior: Array, data: Any) -> Stats:
        """What ``e_step`` would return if it had found ``posterior (n, k)``."""


@runtime_checkable
class Permutable(Protocol):
    """A model whose components can be relabelled. `bootstrap` uses it to match them up."""

    def posterior(self, params: Params, data: Any) -> Any:
        """The probability of each component, along the last axis."""

    def permute(self, params: Params, order: Array) -> Params:
        """The same distribution, with component ``order[j]`` in place ``j``."""


@runtime_checkable
class Sampleable(Protocol):
    """A model that can simulate data. The parametric `bootstrap` needs it."""

    def sample(self, params: Params, key: Any, n: int, **options: Any) -> Any:
        """``n`` random rows."""


@runtime_checkable
class Splittable(Protocol):
    """A model whose components can be split and merged. `SplitMerge` needs it."""

    def split_merge(self, params: Params, data: Any, key: Key, count: int) -> Params:
        """The parameters after each of the ``count`` most promising moves, stacked."""
