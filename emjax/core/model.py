"""The interface between a model and everything that fits or examines it."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics, parameters
from emjax.core.data.containers import Data, as_arrays, to_device
from emjax.core.errors import DataError, Flaw
from emjax.core.module import Module, for_device
from emjax.core.numerics.shapes import shapes_of
from emjax.core.optimize.ascent import ascend
from emjax.core.parameters import Constraints
from emjax.core.types import Array, Fixed, Key, Params, Scalar, Stats


class Model(Module):
    """What one E-step and one M-step are.

    A subclass writes `init`, `e_step` and `q`, and `m_step` if there is a closed form. All are
    pure functions for a single restart. Every other method is a hook with a working default.

    Attributes:
        constraints: parameter name to one of `emjax.constraints`; real where not listed.
        additive: true if statistics add over rows, and `q` and `m_step` read no rows.
        independent_rows: true if the log-likelihood and `q` are sums over rows. `additive`
            implies it.
        partial_m_step: names of parameters that `m_step` improves without maximising. A name may
            hold the wildcard ``*``.
        waived_checks: the checks of `emjax.check` that do not apply, by name, each with the reason.
        sampled: true if the E-step is a Monte Carlo estimate. `e_step` then uses one fixed sample,
            and EM calls `sampled_e_step`.
        default_restarts: how many starts a fit draws unless told; 1 suits a concave likelihood.
        monotone: false if the M-step is regularised in a way that the objective leaves out, so
            that a step may lower the objective.
        variances_may_vanish: true if the likelihood is often highest, and finite, where a positive
            parameter is zero or a covariance is singular. EM crawls there, so the default method
            then turns to the gradient of `q`.
        strategies: the names that `init` accepts as ``strategy=``. If `init` takes ``given=``, it
            gets the values from ``init`` and ``fixed`` that will overwrite part of its draw.
    """

    # The flags are plain class attributes, without annotations: `Module` would turn those into
    # arguments of a subclass's constructor. Type checkers see them as cached properties, the one
    # kind of member that a subclass may replace by a constant, a property or an instance attribute.
    if TYPE_CHECKING:

        @cached_property
        def constraints(self) -> Constraints: ...
        @cached_property
        def additive(self) -> bool: ...
        @cached_property
        def independent_rows(self) -> bool: ...
        @cached_property
        def partial_m_step(self) -> tuple[str, ...]: ...
        @cached_property
        def waived_checks(self) -> Mapping[str, str]: ...
        @cached_property
        def default_restarts(self) -> int: ...
        @cached_property
        def sampled(self) -> bool: ...
        @cached_property
        def monotone(self) -> bool: ...
        @cached_property
        def variances_may_vanish(self) -> bool: ...
        @cached_property
        def strategies(self) -> tuple[str, ...]: ...

    else:
        constraints = {}
        additive = False
        independent_rows = False
        partial_m_step = ()
        waived_checks = {}
        default_restarts = 32
        sampled = False
        monotone = True
        variances_may_vanish = False
        strategies = ()

    # Those of `host_only` that record the names of the training data's columns. A fit to other
    # columns resets them to None. A model that uses other attributes for names lists them here.
    _column_name_attributes: ClassVar[tuple[str, ...]] = (
        "columns",
        "covariate_names",
        "response_names",
    )

    # The hooks that every model writes. `m_step` and `log_prior` are optional.

    def init(self, key: Key, data: Any) -> Params:
        """Random parameters to start from."""
        raise NotImplementedError(f"{type(self).__name__} must define init(key, data).")

    def e_step(self, params: Params, data: Any) -> tuple[Stats, Scalar]:
        """The expected statistics, and the log-likelihood at ``params``."""
        raise NotImplementedError(f"{type(self).__name__} must define e_step(params, data).")

    def q(self, params: Params, stats: Stats, data: Any) -> Scalar:
        """The expected complete-data log-likelihood, up to terms that are free of ``params``."""
        raise NotImplementedError(f"{type(self).__name__} must define q(params, stats, data).")

    def m_step(
        self, params: Params, stats: Stats, data: Any, *, fixed: Fixed | None = None
    ) -> Params:
        """The parameters that maximise `q` plus `log_prior`; by default, by gradient ascent.

        An override may leave out ``fixed``. A fit with fixed parameters then uses the default.
        """
        return ascend(
            lambda new: self.q(new, stats, data) + self.log_prior(new),
            params,
            self.constraints,
            fixed,
        )

    def log_prior(self, params: Params) -> Scalar:
        """The log density of the prior; zero for maximum likelihood."""
        return jnp.zeros(())

    def log_likelihood(self, params: Params, data: Any) -> Scalar:
        """The total log-likelihood of ``data`` in nats, all constants included."""
        return _log_likelihood(*read_arguments(self, params, data))

    # Hooks for reading data. They run on the host, or on tracers inside `solve`.

    def bind(self, data: Any) -> Self:
        """The model with whatever it infers from the data filled in: ``result.model``."""
        return self.adapt(self.summarize(data))

    def summarize(self, data: Any) -> Stats:
        """What `adapt` needs to know of the data, as statistics that add over batches."""
        return None

    def adapt(self, summary: Stats) -> Self:
        """The bound model, given the summary of all the data."""
        return self

    def prepare(self, data: Any) -> Any:
        """Validate ``data`` and lay it out for the steps. Prepared data passes unchanged."""
        return as_arrays(data)

    def check_strategy(self, strategy: str, data: Any) -> None:
        """Raise a ``ValueError`` if one of `strategies` cannot work on this prepared data."""

    def check_values(self, argument: str, values: Fixed) -> None:
        """Raise a ``ValueError`` if parameters that a user gave break a rule that spans several."""

    # Hooks for working on part of the prepared data, where rows are independent.

    def divisible(self, shape: tuple[int, ...]) -> bool:
        """Whether an array of data of this shape may be cut into batches along its first axis."""
        return self.additive or self.independent_rows

    def widen(self, data: Any, like: Any) -> Any:
        """Prepared host ``data`` padded, with no effect, to the trailing shapes of ``like``."""
        return data

    def n_rows(self, data: Any) -> int:
        """How many independent rows, or sequences, the prepared data has."""
        leaves = jax.tree.leaves(data)
        return len(leaves[0]) if leaves and leaves[0].ndim else 1

    def take(self, data: Any, index: Array) -> Any:
        """The prepared data of the rows ``index``."""
        return jax.tree.map(lambda leaf: leaf[index], data)

    def reweight(self, data: Any, factors: Any) -> Any:
        """The prepared data with each row counted ``factors (n,)`` times as much.

        None if the model takes no weights.
        """
        if not isinstance(data, Data) or data.weights is None:
            return None
        return data.replace(weights=data.weights * factors)

    # Hooks for judging a fit.

    def n_observations(self, data: Any) -> Any:
        """The sample size that BIC uses."""
        if isinstance(data, Data) and data.weights is not None:
            return data.weights.sum()
        return self.n_rows(data)

    def n_parameters(self, params: Params, fixed: Fixed | None = None) -> Any:
        """The number of free parameters that AIC and BIC use."""
        return parameters.count_free(params, fixed, self.constraints)

    def flaws(self, params: Params, data: Any, fixed: Fixed) -> dict[Flaw, Array]:
        """Each way in which a fit may have collapsed, with whether this one has."""
        return {}

    def canonical(self, params: Params, data: Any) -> Params:
        """Equivalent parameters in a standard form, such as with components in order."""
        return params

    # Hooks for numerics.

    def sampled_e_step(
        self, params: Params, data: Any, key: Key, effort: Scalar
    ) -> tuple[Stats, Scalar, Scalar]:
        """`e_step` from fresh draws, and the standard error of its log-likelihood.

        ``effort``, from 0 to 1, is the share of the largest sample to draw.
        """
        raise NotImplementedError

    def shortcut(self) -> Self | None:
        """A variant of this bound model with faster, less robust arithmetic, if there is one.

        Its `e_step` returns a NaN log-likelihood where it cannot be trusted, and `fit` then
        carries that restart on with this model.
        """
        return None

    def rounding(self, params: Params, data: Any) -> Scalar:
        """The rounding error of the log-likelihood in nats, beyond that of an ordinary sum."""
        return jnp.zeros(())


def parameter_shapes(model: Model, data: Any) -> Params:
    """The shapes of the parameters of ``model`` on prepared ``data``. Computes nothing."""
    return shapes_of(_draw, for_device(model), data)


def read_params(model: Model, params: Params, data: Any) -> Params:
    """A user's complete ``params`` as arrays, checked against the shape of prepared ``data``."""
    shape = next((leaf.shape for leaf in jax.tree.leaves(data)), ())
    try:
        like = parameter_shapes(model, data)
    except (TypeError, ValueError, IndexError, ZeroDivisionError) as error:
        # A bound model holds arrays of its training data's width, which other data cannot meet.
        shapes = {name: np.shape(value) for name, value in parameters.named(params).items()}
        raise DataError(
            f"This model, with parameters of shapes {shapes}, cannot take data of shape {shape}. "
            "Give it the columns that it was fitted to."
        ) from error
    try:
        values = parameters.read_values(
            "params", params, like, None, context=f" for data of shape {shape}"
        )
    except ValueError as error:
        raise DataError(str(error)) from None
    if absent := [name for name in parameters.named(like) if name not in values]:
        raise ValueError(f"params lacks {', '.join(absent)}.")
    return to_device(parameters.unnamed(values, like))


def read_arguments(model: Any, params: Params, data: Any) -> tuple[Any, Params, Any]:
    """The door of every method that applies a fitted model: arguments ready for compiled code."""
    data = model.prepare(data)
    return for_device(model), read_params(model, params, data), data


def as_floats(params: Params) -> Params:
    """Whatever `init` or `m_step` returned, as arrays in the working precision."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, numerics.float_dtype()), params)


def read_key(key: Any) -> Key:
    """A typed JAX key from an int or from either kind of key."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and key.shape == ():
        return key
    if dtype == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    generator = cast(Any, jax.config).jax_default_prng_impl
    if type(key) is int and 0 <= key < 2**31 and generator == "threefry2x32":
        # The same key as below, without the program that JAX would compile to make it.
        return jax.random.wrap_key_data(jax.device_put(np.array([0, key], np.uint32)))
    if type(key) is int or (
        dtype is not None and jnp.issubdtype(dtype, np.integer) and not key.ndim
    ):
        return jax.random.key(key)
    raise ValueError(f"key must be an int or a single JAX key, not {key!r}.")


def _draw(model: Model, data: Any) -> Params:
    return as_floats(model.init(jax.random.key(0), data))


@jax.jit
def _log_likelihood(model: Model, params: Params, data: Any) -> Scalar:
    return model.e_step(params, data)[1]
