"""The interface between a model and everything that fits or examines it."""

from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics, parameters
from emjax.core.data.containers import Data, Rows, as_arrays, to_device
from emjax.core.data.padding import pad, padded_row_shapes, padded_shapes
from emjax.core.errors import DataError, Flaw
from emjax.core.module import Module, for_device
from emjax.core.numerics.shapes import shapes_of
from emjax.core.optimize.ascent import ascend
from emjax.core.parameters import Constraints
from emjax.core.runtime.compilation import jit
from emjax.core.runtime.settings import entry_point
from emjax.core.types import Array, DataLike, Fixed, Key, Params, Prepared, PyTree, Scalar, Stats

M = TypeVar("M", bound="Model")

# The rows' log-likelihoods must add up to the total within this share of their size. It is far
# above rounding in float32, since it only has to show that the rows are not independent after all.
_POINTWISE_TOLERANCE = 1e-3


class Model(Module):
    """The base class of models: it says what one E-step and one M-step are.

    EM alternates between computing Q(θ' | θ) = E[log p(x, z | θ') | x, θ], where z is hidden, and
    maximising it over θ'. A subclass writes `init`, `e_step` and `q`, and `m_step` if there is a
    closed form. Each is a pure JAX function for a single restart. Every other method is an
    advanced hook with a working default, and most models override none of them.

    Attributes:
        constraints: maps a parameter's name to one of `emjax.constraints`. A parameter that is
            not listed may be any real number.
        additive: true if the statistics add over rows, and `q` and `m_step` read no rows.
        independent_rows: true if the log-likelihood and `q` are sums over rows. `additive`
            implies this.
        partial_m_step: the names of the parameters that `m_step` improves without maximising. A
            name may hold the wildcard ``*``.
        waived_checks: maps the name of each check of `emjax.check` that does not apply to the
            reason why.
        sampled: true if the E-step is a Monte Carlo estimate. `e_step` then uses one fixed
            sample, and EM calls `sampled_e_step`.
        default_restarts: how many starts a fit draws by default. 1 suits a concave likelihood.
        monotone: false if the M-step is regularised in a way that the objective leaves out, so
            that a step may lower the objective.
        variances_may_vanish: true if the likelihood is often highest, and finite, where a
            positive parameter is zero or a covariance is singular. EM is very slow near such a
            point, so the default method then also uses the gradient of `q`.
        strategies: the names that `init` accepts as ``strategy=``.

    Example:
        The genetic linkage model, in which the first of four counts hides a share z:

        >>> import emjax as em
        >>> import jax, jax.numpy as jnp
        >>> class Linkage(em.Model):
        ...     constraints = {"p": em.constraints.unit_interval}
        ...     def init(self, key, y):
        ...         return {"p": jax.random.uniform(key, minval=0.1, maxval=0.9)}
        ...     def e_step(self, params, y):
        ...         p = params["p"]
        ...         probs = jnp.array([2 + p, 1 - p, 1 - p, p]) / 4
        ...         return y[0] * p / (2 + p), (y * jnp.log(probs)).sum()
        ...     def q(self, params, z, y):
        ...         p = params["p"]
        ...         return (z + y[3]) * jnp.log(p) + (y[1] + y[2]) * jnp.log1p(-p)
        ...     def m_step(self, params, z, y):
        ...         return {"p": (z + y[3]) / (z + y[1:].sum())}
        >>> result = em.fit(Linkage(), [125, 18, 20, 34], method=em.EM(), restarts=1)
        >>> round(float(result.params["p"]), 2)
        0.63

    References:
        Dempster, Laird and Rubin (1977). Maximum likelihood from incomplete data via the EM
        algorithm. Journal of the Royal Statistical Society, Series B 39.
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

    def init(self, key: Key, data: Prepared) -> Params:
        """Draw random parameters to start from. Called for each restart, and to learn the shapes.

        An override may also take any of these keywords. Each needs a default, because not every
        call passes it:

        - ``strategy``: one of `strategies`, if the user named it as in ``em.fit(init="...")``.
        - ``given``: the values from ``init`` and ``fixed`` that will overwrite part of the draw, by
          name, with NaN where an entry is free. Use them to draw the other parameters to match.
        - ``restart``: the restart's number from 0, as a traced integer. Use it to give different
          restarts different kinds of start.

        Args:
            key: this restart's random key.
            data: the prepared data.

        Returns:
            The parameters: a dict of arrays, or any pytree.
        """
        raise NotImplementedError(f"{type(self).__name__} must define init(key, data).")

    def e_step(self, params: Params, data: Prepared) -> tuple[Stats, Scalar]:
        """Compute the expected statistics and the log-likelihood. Called in every iteration.

        An override that also takes ``temperature=`` can be fitted by annealing and by hard EM.

        Args:
            params: the current parameters.
            data: the prepared data.

        Returns:
            Whatever `q` and `m_step` need to know of the posterior, as any pytree, and the total
            log-likelihood at ``params``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define e_step(params, data).")

    def q(self, params: Params, stats: Stats, data: Prepared) -> Scalar:
        """Compute Q, the expected complete-data log-likelihood.

        The default `m_step`, gradient methods, standard errors and `emjax.check` differentiate Q.

        Args:
            params: the parameters at which to evaluate Q.
            stats: what `e_step` returned, usually at other parameters.
            data: the prepared data.

        Returns:
            Q as one number. Terms that do not depend on ``params`` may be left out.
        """
        raise NotImplementedError(f"{type(self).__name__} must define q(params, stats, data).")

    def m_step(
        self, params: Params, stats: Stats, data: Prepared, *, fixed: Fixed | None = None
    ) -> Params:
        """Maximise `q` plus `log_prior`. Called in every iteration of EM.

        The default uses gradient ascent. Override it with a closed form where there is one.

        Args:
            params: the current parameters.
            stats: what `e_step` returned at ``params``.
            data: the prepared data.
            fixed: the values that must not change, by name, with NaN where an entry is free. An
                override may leave this argument out. A fit with fixed values then uses the default.

        Returns:
            The new parameters, with the same structure and shapes.
        """
        return ascend(
            lambda new: self.q(new, stats, data) + self.log_prior(new),
            params,
            self.constraints,
            fixed,
        )

    def log_prior(self, params: Params) -> Scalar:
        """Compute the log density of the prior, which a fit adds to the log-likelihood.

        Args:
            params: the parameters.

        Returns:
            One number. The default is zero, which gives maximum likelihood.
        """
        return jnp.zeros(())

    @entry_point
    def log_likelihood(self, params: Params, data: DataLike) -> Scalar:
        """Compute the log-likelihood of any data. This is for users to call, and is not a hook.

        Args:
            params: all the parameters, such as ``result.params``.
            data: data in any form that `emjax.fit` takes, other than a stream.

        Returns:
            The total in nats, with all constants included.
        """
        model, params, data = read_arguments(self, params, data)
        return _log_likelihood(model, params, pad(model, data))

    @entry_point
    def pointwise_log_likelihood(self, params: Params, data: DataLike) -> Array:
        """Compute the log-likelihood of each row, for anomaly scores or cross-validation.

        The default serves a model that declares `independent_rows` or `additive`. It runs `e_step`
        on each row alone, which it selects with `take`.

        Args:
            params: all the parameters, such as ``result.params``.
            data: data in any form that `emjax.fit` takes, other than a stream.

        Returns:
            ``(n,)``, in nats: one value for each row, or for each group or sequence where those
            are what is independent. The weights of an `emjax.Data` are ignored.

        Example:
            >>> import emjax as em
            >>> from jax.scipy.stats import norm
            >>> class Mean(em.Model):
            ...     independent_rows = True
            ...     def init(self, key, x):
            ...         return {"mean": x.mean()}
            ...     def e_step(self, params, x):
            ...         return (), norm.logpdf(x, params["mean"]).sum()
            >>> values = Mean().pointwise_log_likelihood({"mean": 0.0}, [0.0, 2.0])
            >>> [round(value, 2) for value in values.tolist()]
            [-0.92, -2.92]
        """
        name = type(self).__name__
        if not (self.independent_rows or self.additive):
            raise NotImplementedError(
                f"{name} does not declare independent rows, so a row has no log-likelihood of its "
                "own. If the log-likelihood is a sum over rows, set independent_rows = True; "
                "otherwise define pointwise_log_likelihood(params, data), or use log_likelihood."
            )
        values, total = _pointwise_log_likelihood(*read_arguments(self, params, data))
        if not (self.sampled or numerics.is_traced(values)):
            terms = np.asarray(values, np.float64)
            found, allowed = float(terms.sum()), _POINTWISE_TOLERANCE * (1 + abs(terms)).sum()
            if abs(found - float(total)) > allowed:
                raise ValueError(
                    f"{name} declares independent rows, but their log-likelihoods add up to "
                    f"{found:.6g} and not to the total, {float(total):.6g}. If some arrays of the "
                    "data do not have one entry for each row, override n_rows and take."
                )
        return values

    # Advanced hooks: reading data. They run on the host, or on tracers inside `solve`.

    def bind(self, data: DataLike) -> Self:
        """Fill in whatever the model infers from its training data, such as a default prior.

        Called once, at the start of a fit. Prefer to override `summarize` and `adapt`, which also
        work on a stream. An override of this method sees only the first batch of a stream.

        Args:
            data: the data as the user passed it.

        Returns:
            The bound model, which becomes ``result.model``.
        """
        return self.adapt(self.summarize(data))

    def summarize(self, data: DataLike) -> Stats:
        """Compute what `adapt` needs to know of the data. Called for each batch of a stream.

        Args:
            data: all the data, or one batch, as the user passed it.

        Returns:
            Statistics that can be added over batches. The default is None.
        """
        return None

    def adapt(self, summary: Stats) -> Self:
        """Make the bound model from the summary of the data. The default `bind` calls this last.

        Args:
            summary: what `summarize` returned, added over all batches.

        Returns:
            A changed copy of the model, as made by ``self.replace(...)``, or the model itself.
        """
        return self

    def prepare(self, data: DataLike) -> Prepared:
        """Validate data, and lay it out as `init`, `e_step`, `q` and `m_step` take it.

        Called on the bound model, for the training data and for any later data.

        Args:
            data: the data as the user passed it, or data that is prepared already, which must pass
                unchanged.

        Returns:
            A pytree of arrays. The default keeps the user's structure, and makes its leaves arrays.
        """
        return as_arrays(data)

    def check_strategy(self, strategy: str, data: Prepared) -> None:
        """Raise a ``ValueError`` if a way to start cannot work on this data.

        Called before any start is drawn, if the user named a strategy.

        Args:
            strategy: one of `strategies`.
            data: the prepared data.
        """

    def check_values(self, argument: str, values: Fixed) -> None:
        """Raise a ``ValueError`` if a user's values break a rule that spans several parameters.

        Called once each value has been checked against its own shape and constraint.

        Args:
            argument: the argument that held the values, such as "fixed", for the message.
            values: the values by name, with NaN where an entry was not given.
        """

    # Advanced hooks: working on part of the data, where rows are independent.

    def divisible(self, shape: tuple[int, ...]) -> bool:
        """Say whether a large array may be cut into batches along its first axis.

        Called before the data is prepared, when a fit decides whether to read it in batches.

        Args:
            shape: the shape of the user's array of values.

        Returns:
            True if the entries along the first axis are independent of each other.
        """
        return self.additive or self.independent_rows

    def widen(self, data: Prepared, like: Prepared) -> Prepared:
        """Pad a batch, without changing its likelihood, so that all batches have one shape.

        Called for streams and shards. Only a model whose batches can differ in more than their
        number of rows needs it, as when sequences differ in length.

        Args:
            data: one prepared batch, in NumPy.
            like: prepared data that has the wanted shapes after the first axis.

        Returns:
            The padded batch.
        """
        return data

    def n_rows(self, data: Prepared) -> int:
        """Count the independent parts of the data, among which `take` and `reweight` choose.

        Args:
            data: the prepared data.

        Returns:
            The number of rows or sequences. The default is the length of the first array.
        """
        leaves = jax.tree.leaves(data)
        return len(leaves[0]) if leaves and leaves[0].ndim else 1

    def take(self, data: Prepared, index: Array) -> Prepared:
        """Select rows, for a minibatch, a bootstrap sample or a fold of cross-validation.

        Args:
            data: the prepared data.
            index: the positions of the wanted rows, which may repeat.

        Returns:
            The prepared data of those rows.
        """
        return jax.tree.map(lambda leaf: leaf[index], data)

    def reweight(self, data: Prepared, factors: Any) -> Prepared:
        """Multiply the rows' weights. This drops or repeats rows without changing any shape.

        Called by the bootstrap and cross-validation, and to give the padding of a batch no weight.

        Args:
            data: the prepared data.
            factors: ``(n,)``, what to multiply each row's weight by.

        Returns:
            The reweighted data, or None if the model takes no weights.
        """
        if not isinstance(data, Data) or data.weights is None:
            return None
        return data.replace(weights=data.weights * factors)

    def _example_params(self, data: Prepared) -> Params:
        """Make parameters of the shapes that `init` gives. This is only traced, and never run."""
        return self.init(jax.random.key(0), data)

    def _padded_shapes(self, data: Prepared) -> Prepared:
        """Return the shapes to which a built-in model's data is padded, or ``data`` for none."""
        return padded_row_shapes(data) if isinstance(data, Rows) else data

    # Advanced hooks: assessing a finished fit.

    def n_observations(self, data: Prepared) -> Any:
        """Count the observations, for BIC and to estimate the rounding error of the objective.

        Args:
            data: the prepared data.

        Returns:
            The sample size. The default is the total weight, or else `n_rows`.
        """
        if isinstance(data, Data) and data.weights is not None:
            return data.weights.sum()
        return self.n_rows(data)

    def n_parameters(self, params: Params, fixed: Fixed | None = None) -> Any:
        """Count the free parameters, for AIC and BIC. Called at the end of a fit.

        Override it if the model has redundancies that `constraints` does not express.

        Args:
            params: the fitted parameters.
            fixed: the fixed values, which do not count.

        Returns:
            The number of free parameters.
        """
        return parameters.count_free(params, fixed, self.constraints)

    def flaws(self, params: Params, data: Prepared, fixed: Fixed) -> dict[Flaw, Array]:
        """Detect a fit that is not to be trusted, such as one with a collapsed component.

        Called on each restart when it ends. A fatal flaw marks the restart ``DEGENERATE``.

        Args:
            params: the restart's parameters.
            data: the prepared data.
            fixed: the fixed values.

        Returns:
            For each possible `Flaw`, a boolean that says whether this restart has it. The keys must
            not depend on the parameters' values.
        """
        return {}

    def canonical(self, params: Params, data: Prepared) -> Params:
        """Put parameters in a standard form, for example by sorting the components.

        Called on each restart when it ends, so that equivalent fits look alike.

        Args:
            params: the restart's parameters.
            data: the prepared data.

        Returns:
            Parameters of the same distribution.
        """
        return params

    # Advanced hooks: sampling and arithmetic.

    def sampled_e_step(
        self, params: Params, data: Prepared, key: Key, effort: Scalar
    ) -> tuple[Stats, Scalar, Scalar]:
        """Estimate the E-step from fresh random draws. EM calls this if `sampled` is true.

        Args:
            params: the current parameters.
            data: the prepared data.
            key: the random key of this iteration.
            effort: from 0 to 1, the fraction of the largest sample size to draw.

        Returns:
            The statistics, the log-likelihood, and the standard error of that log-likelihood.
        """
        raise NotImplementedError

    def shortcut(self) -> Self | None:
        """Offer a fast path: a variant of this bound model with faster, less stable arithmetic.

        A fit runs each restart on the fast path first. Wherever the variant cannot be trusted, its
        `e_step` must return a NaN log-likelihood. The restart then continues on the stable path,
        which is this model.

        Returns:
            The variant, or None if there is none.
        """
        return None

    def rounding(self, params: Params, data: Prepared) -> Scalar:
        """Estimate how much more rounding error the log-likelihood has than an ordinary sum.

        The stopping rule calls this, so that it does not take round-off for progress or for a fall.

        Args:
            params: the current parameters.
            data: the prepared data.

        Returns:
            The extra error in nats. The default is zero.
        """
        return jnp.zeros(())


def parameter_shapes(model: Model, data: Prepared) -> Params:
    """Return the shapes of the parameters of ``model`` on prepared ``data``, by tracing `init`."""
    model = for_device(model)
    # The shapes do not depend on the number of rows, so one trace serves many lengths.
    return shapes_of(_draw, model, padded_shapes(model, data))


def read_params(model: Model, params: Params, data: Prepared) -> Params:
    """Check a user's complete ``params`` against prepared ``data``, and return them as arrays."""
    shape = next((leaf.shape for leaf in jax.tree.leaves(data)), ())
    try:
        like = parameter_shapes(model, data)
    except (TypeError, ValueError, IndexError, ZeroDivisionError) as error:
        # A bound model holds arrays as wide as its training data. Tracing `init` on data of another
        # width fails somewhere inside, with a message that would not help.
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


def read_arguments(model: M, params: Params, data: DataLike) -> tuple[M, Params, Prepared]:
    """Validate the input of a method that applies a fitted model, such as ``predict``.

    Returns:
        The model, the parameters and the prepared data, all ready for compiled code.
    """
    data = model.prepare(data)
    return for_device(model), read_params(model, params, data), data


def as_floats(params: Params) -> Params:
    """Convert every leaf of a pytree to a JAX array in the working precision.

    A function, such as the activation in an equinox module, becomes a ``Partial``. That can be
    called in the same way, but is a pytree without leaves, so it is no parameter.
    """

    def convert(leaf: PyTree) -> PyTree:
        if callable(leaf):
            return jax.tree_util.Partial(leaf)
        return jnp.asarray(leaf, numerics.float_dtype())

    return jax.tree.map(convert, params)


def read_drawn(owner: Module, params: Params) -> Params:
    """Check what the ``init`` of a model or a family returned, and convert it by `as_floats`."""
    modules = jax.tree.map(lambda n: n if _is_equinox(n) else None, params, is_leaf=_is_equinox)
    in_equinox = parameters.named(modules)
    for name, leaf in parameters.named(params).items():
        if hasattr(leaf, "dtype"):
            is_valid = not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        elif isinstance(leaf, int) and name in in_equinox:
            is_valid = False  # It is a size or a flag. Elsewhere an int is a starting value.
        else:
            is_valid = callable(leaf) or (isinstance(leaf, Real) and not isinstance(leaf, bool))
        if not is_valid:
            found = "a random key" if hasattr(leaf, "dtype") else repr(leaf)
            raise TypeError(
                f"{type(owner).__name__}.init returned {found} as the parameter {name!r}, but "
                "parameters must be arrays of numbers. In an equinox module, mark that field with "
                "eqx.field(static=True). Of a flax nnx module, return nnx.state(module, nnx.Param)."
            )
    return as_floats(params)


def _is_equinox(node: PyTree) -> bool:
    """Whether ``node`` is an equinox module. This does not import that package."""
    return any(cls.__module__.partition(".")[0] == "equinox" for cls in type(node).__mro__)


def read_key(key: Any) -> Key:
    """Make a typed JAX key from an int, a typed key or a raw ``uint32`` key."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and key.shape == ():
        return key
    generator = cast(Any, jax.config).jax_default_prng_impl
    if dtype == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key, impl="threefry2x32")
    if dtype == np.uint32 and key.shape == (4,):
        return jax.random.wrap_key_data(key, impl="rbg" if generator == "threefry2x32" else None)
    if type(key) is int and 0 <= key < 2**31 and generator == "threefry2x32":
        # The same key as below, without the program that JAX would compile to make it.
        return jax.random.wrap_key_data(jax.device_put(np.array([0, key], np.uint32)))
    if type(key) is int or (
        dtype is not None and jnp.issubdtype(dtype, np.integer) and not key.ndim
    ):
        return jax.random.key(key)
    raise ValueError(f"key must be an int or a single JAX key, not {key!r}.")


def _draw(model: Model, data: Prepared) -> Params:
    return read_drawn(model, model._example_params(data))


@jit
def _log_likelihood(model: Model, params: Params, data: Prepared) -> Scalar:
    return model.e_step(params, data)[1]


@jit
def _pointwise_log_likelihood(model: Model, params: Params, data: Prepared) -> tuple[Array, Scalar]:
    """Return the unweighted log-likelihood of each row alone, and that of all rows together."""
    if isinstance(data, Data) and data.weights is not None:
        data = data.replace(weights=jnp.ones_like(data.weights))

    def of_row(index: Array) -> Scalar:
        return model.e_step(params, model.take(data, index[None]))[1]

    return jax.vmap(of_row)(jnp.arange(model.n_rows(data))), model.e_step(params, data)[1]
