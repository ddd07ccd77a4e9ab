"""Where restarts begin."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax.constraints import Simplex
from emjax.core import numerics, parameters, projection
from emjax.core.model import as_floats, parameter_shapes
from emjax.core.module import Module
from emjax.core.numerics.chunks import vmap_restarts
from emjax.core.parameters import Constraints
from emjax.core.problem import Problem
from emjax.core.protocols import supported
from emjax.core.types import Array, Fixed, Key, Params
from emjax.engine import batches

# Restart i draws its attempt a from the key folded with i + a × this, which exceeds any i.
_STRIDE = 2**24


class Starts(Module):
    """The ``init`` argument, validated.

    Attributes:
        strategy: a named way to draw, or None for the model's own.
        common: values that all restarts start from, by name.
        separate: values with a leading restart axis.
        complete: whether these leave nothing to draw.
    """

    strategy: str | None
    common: dict[str, Array]
    separate: dict[str, Array]
    complete: bool

    @classmethod
    def read(cls, problem: Problem, init: Params | str) -> "Starts":
        """Validate ``init`` for ``problem``."""
        model = problem.model
        if isinstance(init, str) and init not in model.strategies:
            named = f"one of {list(model.strategies)}, " if model.strategies else ""
            raise ValueError(
                f"init={init!r} is not a start that {type(model).__name__} offers. "
                f"Pass {named}a dict of parameters, or None."
            )
        if isinstance(init, str):
            model.check_strategy(init, problem.data)
        if init is None or isinstance(init, str):
            return cls(init, {}, {}, False)
        like = parameters.named(shapes := parameter_shapes(model, problem.data))
        given = parameters.read_values("init", init, shapes, model.constraints, restart_axis=True)
        model.check_values("init", given)
        # A start that misses an equality constraint by rounding could score higher than the
        # optimum, so that EM would seem to fall.
        given = projection.project(given, model.constraints)
        if not numerics.is_traced(given):
            given = batches.to_host(given)
        separate = {name: v for name, v in given.items() if v.ndim > like[name].ndim}
        if len(counts := {len(v) for v in separate.values()}) > 1:
            raise ValueError(f"init has restart axes of different lengths: {sorted(counts)}.")
        complete = all(_covers(name, given, problem.fixed) for name in like)
        common = {name: v for name, v in given.items() if name not in separate}
        return cls(None, common, separate, complete)

    @property
    def count(self) -> int | None:
        """How many restarts ``init`` provides for, if it says."""
        return next((len(values) for values in self.separate.values()), None)

    def at(self, index: np.ndarray) -> "Starts":
        """The starts of the restarts ``index``."""
        return self.replace(separate={name: v[index] for name, v in self.separate.items()})

    def as_given(self, index: np.ndarray, like: Params) -> Params:
        """Complete starts for the restarts ``index``, on the host, structured as ``like`` is."""
        common = {
            name: np.broadcast_to(v, (len(index), *v.shape)) for name, v in self.common.items()
        }
        return parameters.unnamed(common | self.at(index).separate, like)


def draw(
    problem: Problem,
    starts: Starts,
    key: Key,
    index: Array,
    attempt: Array,
    *,
    guided: bool = False,
) -> Params:
    """The starting parameters of the restarts ``index``, for which ``starts`` was selected.

    Each depends only on ``key``, its own index, and how often it has been re-seeded.

    If ``guided``, the values of ``init`` only guide the draw, and are not imposed on it. Their
    probabilities of zero stay, since those are part of a model's structure.
    """
    model = problem.model

    def one(separate: dict[str, Array], index: Array, attempt: Array) -> Params:
        given = starts.common | separate
        if starts.complete and not guided:
            params = parameters.unnamed(
                problem.fixed | given, parameter_shapes(model, problem.data)
            )
        else:
            options: dict[str, Any] = {"strategy": starts.strategy} if starts.strategy else {}
            options |= supported(model.init, {"given": given | problem.fixed, "restart": index})
            own_key = derive_key(key, index + attempt * _STRIDE)
            params = as_floats(model.init(own_key, problem.data, **options))
        given = _zero_probabilities(given, model.constraints) if guided else given
        params = parameters.impose(params, given, model.constraints)
        return parameters.impose(params, problem.fixed, model.constraints)

    return vmap_restarts(one)(starts.separate, index, attempt)


def derive_key(key: Key, number: Array) -> Key:
    """A key whose random numbers depend only on ``key`` and ``number``, even under ``vmap``.

    Under ``vmap`` the "rbg" generators draw a whole batch from its first key. So their keys are
    hashed into one for Threefry, JAX's default generator.
    """
    if "rbg" in str(jax.random.key_impl(key)):
        words = jax.random.key_data(key)
        key = jax.random.wrap_key_data(words[:2], impl="threefry2x32")
        key = jax.random.fold_in(jax.random.fold_in(key, words[2]), words[3])
    return jax.random.fold_in(key, number)


def _zero_probabilities(given: Fixed, constraints: Constraints) -> Fixed:
    """The probabilities in ``given`` that are zero, with NaN for the others."""
    return {
        name: jnp.where(value == 0, value, jnp.nan)
        for name, value in given.items()
        if isinstance(parameters.constraint_of(constraints, name), Simplex)
    }


def _covers(name: str, *sources: Fixed) -> bool:
    """Whether the first source that has ``name`` gives all of its entries."""
    value = next((source[name] for source in sources if name in source), np.nan)
    return numerics.is_traced(value) or not np.isnan(np.asarray(value)).any()
