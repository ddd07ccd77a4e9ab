"""The interface between a component distribution and the models that hold several of them."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from emjax.core import family_checks, numerics, parameters
from emjax.core.data import missing
from emjax.core.data.containers import Rows
from emjax.core.data.table import Table
from emjax.core.errors import Flaw
from emjax.core.module import Module
from emjax.core.optimize.ascent import ascend
from emjax.core.parameters import Constraints
from emjax.core.protocols import accepts, overrides
from emjax.core.types import Array, Fixed, Key, Params, PyTree, Scalar, Stats


class Kernel(NamedTuple):
    """A family's share of an E-step, with all that depends only on the parameters done once.

    Attributes:
        log_densities: rows to their log density under each component, ``(k, n)``.
        sums: rows and their weighted responsibilities ``(k, n)`` to arrays, or `Statistic`s, which
            in an additive family add over chunks of rows.
        statistics: the total of the sums to the statistics that the M-step takes.
        width: about how many numbers a row needs along the way, which sizes the chunks.
        counts: optional; the sums to each component's total responsibility ``(k,)``, if they
            hold it already.
        shifted: optional; an offset ``(k,)``, which may be -inf, to `log_densities` with that
            added at no cost.
    """

    log_densities: Callable[[Rows], Array]
    sums: Callable[[Rows, Array], PyTree]
    statistics: Callable[[PyTree], Stats] = lambda sums: sums
    width: int = 1
    counts: Callable[[PyTree], Array] | None = None
    shifted: Callable[[Array], Callable[[Rows], Array]] | None = None


class Family(Module):
    """The distribution of one component. `Mixture` and `HMM` batch it.

    A subclass writes `init` and `log_prob`, and is then fitted by gradient ascent. The methods
    from `embed` on see all ``k`` components at once, and a closed form overrides them.

    Attributes:
        constraints: parameter name to one of `emjax.constraints`; real where not listed.
        shared: names of parameters that all components share, which have no component axis.
        additive: true if the statistics add over rows, and `maximize` reads no rows.
        monotone: as `Model.monotone`.
        location: the parameter whose first entry orders the components; by default "mean",
            "loc" or "mu", or else the first by name.
        exchangeable: false if the components must keep their order, as when their priors differ.
    """

    # `Model` explains why the flags are declared twice.
    if TYPE_CHECKING:

        @cached_property
        def constraints(self) -> Constraints: ...
        @cached_property
        def shared(self) -> tuple[str, ...]: ...
        @cached_property
        def additive(self) -> bool: ...
        @cached_property
        def monotone(self) -> bool: ...
        @cached_property
        def location(self) -> str | Any: ...  # None by default.
        @cached_property
        def exchangeable(self) -> bool: ...

    else:
        constraints = {}
        shared = ()
        additive = False
        monotone = True
        location = None
        exchangeable = True

    @property
    def partial_m_step(self) -> tuple[str, ...]:
        """The default: gradient ascent only improves the parameters, a closed form maximises."""
        return () if overrides(self, Family, "maximize") else ("*",)

    @property
    def has_own_checks(self) -> bool:
        """The default: true only for a kernel of emjax's own, which handles all missing cells."""
        return overrides(self, Family, "kernel") and self.kernel.__module__.startswith("emjax.")

    # The hooks that every family writes.

    def init(self, key: Key, data: Any) -> Params:
        """Random parameters of one component. ``data.values`` is ``(n, d)``."""
        raise NotImplementedError(f"{type(self).__name__} must define init(key, data).")

    def log_prob(self, params: Params, x: Array) -> Scalar:
        """The log density of one row ``x (d,)``. A regression also takes ``covariates=``.

        A wholly missing row counts for nothing and never gets here. One that lacks only some cells
        arrives with NaN in them, and is refused if that makes the result or its gradient NaN.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_prob(params, x).")

    def log_prior(self, params: Params) -> Scalar:
        """The log density of the prior at one component's parameters."""
        return jnp.zeros(())

    def draw(self, params: Params, key: Key) -> Array:
        """One random row ``(d,)``. A regression also takes ``covariates=``."""
        raise NotImplementedError(
            f"To sample, {type(self).__name__} must define draw(params, key)."
        )

    # Reading data, on the host.

    def encode(self, table: Table) -> Any:
        """The table as validated floats ``(n, d)``, with NaN where missing."""
        if not self.has_own_checks and not self.takes_covariates:
            family_checks.refuse_partial_rows(self, table)
        return table.numeric()

    def decode(self, values: Array) -> Any:
        """The inverse of `encode`, for rows that were sampled or imputed."""
        return values

    def survey(self, table: Table, rows: Rows) -> Stats:
        """What `tailor` needs to know of the data, as statistics that add over batches.

        The values are not encoded yet, so they come as ``table``, and ``rows`` holds the rest.
        """
        # A regression is checked here and not in `encode`, which does not get the covariates.
        if not self.has_own_checks and self.takes_covariates:
            family_checks.refuse_partial_rows(self, table, rows.covariates)
        return None

    def tailor(self, survey: Stats, n_components: int) -> Self:
        """The family with whatever it infers from the data filled in."""
        return self

    # All components at once.

    def embed(self, rows: Rows) -> Array:
        """The rows as points to be clustered for a start, ``(n, e)``; NaN is allowed."""
        if rows.covariates is None:
            return rows.values
        return jnp.concatenate([rows.values, rows.covariates], axis=1)

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        """Starting parameters, given a rough share ``(k, n)`` of each row for each component."""
        keys = jax.random.split(key, len(responsibilities))
        params = jax.vmap(lambda key: self.init(key, missing.fill_forward(rows)))(keys)
        params = {
            name: jnp.asarray(value[0] if name in self.shared else value, numerics.float_dtype())
            for name, value in params.items()
        }
        return self.maximize(params, self.collect(params, rows, responsibilities), rows, {})

    def kernel(self, params: Params) -> Kernel:
        """The E-step's work at ``params``. By default the statistics are the responsibilities."""

        def log_densities(rows: Rows) -> Array:
            rows, empty = missing.mask_empty_rows(rows)
            return jnp.where(empty, 0, self.by_row(params, rows))

        return Kernel(log_densities, lambda rows, responsibilities: responsibilities)

    def expected_log_prob(self, params: Params, stats: Stats, rows: Rows) -> Scalar:
        """The components' part of Q."""
        rows, empty = missing.mask_empty_rows(rows)

        def of_component(one: Params, shares: Array) -> Scalar:
            # A row that the component has no share in may overflow, and so spoil the gradient.
            def harmless(leaf: Array) -> Array:
                return jnp.where(shares[:, None] != 0, leaf, leaf[shares.argmax()])

            inputs = jax.tree.map(harmless, (rows.values, rows.covariates))
            return numerics.weigh(shares, self._log_probs(one, *inputs)).sum()

        return self.each(of_component, params, jnp.where(empty, 0, stats)).sum()

    def total_log_prior(self, params: Params) -> Scalar:
        """The components' part of the log prior."""
        return self.each(self.log_prior, params).sum()

    def maximize(self, params: Params, stats: Stats, rows: Rows, fixed: Fixed) -> Params:
        """The components' M-step, given ``fixed``; by default, by gradient ascent."""
        return ascend(
            lambda new: self.expected_log_prob(new, stats, rows) + self.total_log_prior(new),
            params,
            self.constraints,
            fixed,
        )

    def fill(self, params: Params, rows: Rows, posterior: Array) -> Array:
        """The best guess ``(n, d)`` at each missing cell, given the ``posterior (k, n)``."""
        raise NotImplementedError(f"To impute, {type(self).__name__} must define fill.")

    def n_free(self, params: Params, fixed: Fixed | None) -> Any:
        """The number of free parameters of all the components."""
        return parameters.count_free(params, fixed, self.constraints)

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        """`Model.flaws` for components that hold ``counts (k,)`` rows each."""
        return {}

    def runaways(self, params: Params, rows: Rows, fixed: Fixed) -> dict[Flaw, Array]:
        """`Model.flaws` that only the ``rows`` show: estimates on their way to infinity.

        For a family that is only a `log_prob`, that is a density which has become a spike.
        """
        if self.has_own_checks:
            return {}
        return family_checks.find_singular_component(self, params, rows)

    def shortcut(self) -> Self | None:
        """As `Model.shortcut`: a faster variant, whose log densities are NaN where unsafe."""
        return None

    def row_rounding(self, params: Params) -> Array:
        """The rounding error of a row's log density under each component, beyond the ordinary."""
        return jnp.zeros(())

    # Conveniences for subclasses and models to call. These are not hooks.

    @property
    def _needs_gradients(self) -> bool:
        """False if the E-step and the M-step are both closed forms, so that EM takes none."""
        return not (overrides(self, Family, "kernel") and overrides(self, Family, "maximize"))

    def collect(self, params: Params, rows: Rows, responsibilities: Array) -> Stats:
        """The statistics of given weighted ``responsibilities (k, n)``."""
        kernel = self.kernel(params)
        return kernel.statistics(kernel.sums(rows, responsibilities))

    def start_alone(self, key: Key, data: Any) -> Params:
        """`init` for a family with its own `start`: one component that holds all the rows."""
        weights = jnp.ones(len(data.values)) if data.weights is None else data.weights
        rows = Rows(data.values, weights=weights, covariates=data.covariates, missing=None)
        return self.pick(self.start(key, rows, weights[None]), jnp.int32(0))

    def by_row(self, params: Params, rows: Rows) -> Array:
        """`log_prob` of each row under each component, ``(k, n)``."""
        return self.each(lambda one: self._log_probs(one, rows.values, rows.covariates), params)

    def _log_probs(self, params: Params, values: Array, covariates: Array | None) -> Array:
        def of_row(x: Array, covariates: Array | None) -> Scalar:
            return self.log_prob(params, x, **self.with_covariates(covariates))

        return jax.vmap(of_row)(values, covariates)

    def each(self, function: Callable[..., PyTree], params: Params, *others: Array) -> PyTree:
        """``function`` of each component's parameters and its entry of ``others``, stacked."""
        axes = {name: None if name in self.shared else 0 for name in params}
        return jax.vmap(function, (axes, *[0] * len(others)))(params, *others)

    def pick(self, params: Params, index: Array) -> Params:
        """The parameters of the component, or components, ``index``."""
        return {name: v if name in self.shared else v[index] for name, v in params.items()}

    @property
    def takes_covariates(self) -> bool:
        """Whether this is a regression."""
        return accepts(self.log_prob, "covariates")

    def with_covariates(self, covariates: Array | None) -> dict[str, Any]:
        """The keyword arguments that `log_prob` and `draw` take for a row with ``covariates``."""
        return {"covariates": covariates} if self.takes_covariates else {}
