"""The interface between a component distribution and the models that hold several of them."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from emjax.core import closed_form, family_checks, numerics, parameters
from emjax.core.data import missing
from emjax.core.data.containers import Data, Rows
from emjax.core.data.table import Table
from emjax.core.errors import Flaw
from emjax.core.family_parameters import is_within
from emjax.core.model import read_drawn
from emjax.core.module import Module
from emjax.core.numerics.row_map import map_rows
from emjax.core.optimize.ascent import ascend
from emjax.core.parameters import Constraints
from emjax.core.protocols import accepts, overrides
from emjax.core.types import Array, Fixed, Key, Params, Prepared, PyTree, Scalar, Stats


class Kernel(NamedTuple):
    """The functions that make up a family's part of one E-step.

    `Family.kernel` makes them for given parameters. Work that depends only on the parameters, such
    as factorising covariances, is done then, once, and the functions run on each chunk of rows.

    Attributes:
        log_densities: maps rows to their log density under each component, ``(k, n)``.
        sums: maps rows and their weighted responsibilities ``(k, n)`` to a pytree of arrays. In
            an additive family these are added over the chunks.
        statistics: maps the total of the sums to the statistics that the M-step takes.
        width: about how many intermediate numbers one row needs. Chunks are sized by it.
        counts: optional. Maps the sums to each component's total responsibility ``(k,)``, which
            saves computing it again if the sums already hold it.
        shifted: optional. Maps an offset ``(k,)``, which may be -inf, to a function that returns
            the log densities plus that offset. It is for kernels that can add it at no cost.
    """

    log_densities: Callable[[Rows], Array]
    sums: Callable[[Rows, Array], PyTree]
    statistics: Callable[[PyTree], Stats] = lambda sums: sums
    width: int = 1
    counts: Callable[[PyTree], Array] | None = None
    shifted: Callable[[Array], Callable[[Rows], Array]] | None = None


class Family(Module):
    """The base class of component distributions, of which `Mixture` and `HMM` hold ``k``.

    A subclass writes `init` and `log_prob` for one component, and is then fitted by gradient
    ascent on Σᵢ Σⱼ rᵢⱼ log p(xᵢ | θⱼ), where r holds the responsibilities. `weighted_fit` replaces
    the ascent by a closed form. It is optional, as are `log_prior` and `draw`. Every other hook is
    advanced, and has a working default.

    The parameters may be any pytree of arrays, such as a flax or equinox network. The attributes
    below name an array by its path, as in ``"net.layers.0.bias"``, or a whole group, as ``"net"``.

    Attributes:
        constraints: maps a parameter's name to one of `emjax.constraints`. A parameter that is
            not listed may be any real number.
        shared: the names of the parameters that all components share. They have no component axis.
        additive: true if the statistics add over rows, and `maximize` reads no rows.
        monotone: false if the M-step is regularised in a way that the objective leaves out.
        partial_m_step: the names of the parameters that `maximize` improves without maximising.
            By default these are all of them under gradient ascent, and none under a closed form.
        location: the parameter by whose first entry the components are sorted. By default it is
            "mean", "loc" or "mu", or else the first by name.
        exchangeable: false if the components must keep their order, as when their priors differ.
        has_own_checks: true if the family itself deals with rows that lack some cells and with
            collapsed components. That turns off the checks in the default `encode`, `survey` and
            `runaways`.

    Example:
        >>> import emjax as em
        >>> import jax, jax.numpy as jnp
        >>> class Laplace(em.Family):
        ...     def init(self, key, data):
        ...         return {"loc": jax.random.choice(key, data.values)}
        ...     def log_prob(self, params, x):
        ...         return -(jnp.abs(x - params["loc"]) + jnp.log(2)).sum()
        >>> model = em.Mixture(Laplace(), 2)  # Ready for em.fit.
        >>> params = {"weights": [0.5, 0.5], "loc": [[0.0], [10.0]]}
        >>> model.predict(params, [1.0, 9.0, 2.0]).tolist()
        [0, 1, 0]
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
        def location(self) -> str | None: ...
        @cached_property
        def exchangeable(self) -> bool: ...
        @cached_property
        def has_own_checks(self) -> bool: ...

    else:
        constraints = {}
        shared = ()
        additive = False
        monotone = True
        location = None
        exchangeable = True
        has_own_checks = False

    @property
    def partial_m_step(self) -> tuple[str, ...]:
        """The parameters that `maximize` only improves. Set this flag if the default is wrong."""
        return () if self._has_closed_form else ("*",)

    # The hooks for one component. Every family writes `init` and `log_prob`.

    def init(self, key: Key, data: Prepared) -> Params:
        """Draw random parameters for one component. Called for each component of each restart.

        Args:
            key: the component's random key.
            data: the rows, with ``data.values`` of shape ``(n, d)``. Missing cells are filled.

        Returns:
            A dict of arrays, or any pytree.
        """
        raise NotImplementedError(f"{type(self).__name__} must define init(key, data).")

    def log_prob(self, params: Params, x: Array) -> Scalar:
        """Compute the log density of one row under one component.

        A regression also takes ``covariates=``, which is that row's predictors ``(p,)``.

        A row with no observed cell is ignored. A row that lacks only some cells arrives with NaN in
        them, and the data is refused if that makes the result or its gradient NaN.

        Args:
            params: one component's parameters.
            x: the row, ``(d,)``.

        Returns:
            One number.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_prob(params, x).")

    def weighted_fit(self, params: Params, data: Rows) -> Params:
        """Maximise Σᵢ wᵢ log p(xᵢ | θ) in closed form, for one component. This is optional.

        The default `maximize` and `start` call it in place of gradient ascent. With `shared`
        parameters, fixed values or a `log_prior`, they go on from its result by gradient ascent.
        An empty component keeps its parameters. `emjax.check` verifies the formula.

        Args:
            params: the component's current parameters.
            data: the rows: ``data.values (n, d)``, a regression's ``data.covariates (n, p)``, and
                the component's responsibilities w as ``data.weights (n,)``. Those include the rows'
                own weights, and are not all zero. Only a row that lacks some cells holds NaN.

        Returns:
            The new parameters, with the structure and shapes of ``params``.

        Example:
            >>> import emjax as em
            >>> import jax, jax.numpy as jnp
            >>> class Unit(em.Family):
            ...     def init(self, key, data):
            ...         return {"loc": jax.random.choice(key, data.values)}
            ...     def log_prob(self, params, x):
            ...         return jax.scipy.stats.norm.logpdf(x, params["loc"]).sum()
            ...     def weighted_fit(self, params, data):
            ...         return {"loc": jnp.average(data.values, axis=0, weights=data.weights)}
            >>> start = {"weights": [0.5, 0.5], "loc": [0.0, 20.0]}
            >>> em.step(em.Mixture(Unit(), 2), start, [1.0, 3.0, 21.0])["loc"].tolist()
            [[2.0], [21.0]]
        """
        raise NotImplementedError(f"{type(self).__name__} defines no weighted_fit(params, data).")

    def log_prior(self, params: Params) -> Scalar:
        """Compute the log density of the prior for one component.

        Args:
            params: one component's parameters.

        Returns:
            One number. The default is zero, which gives maximum likelihood.
        """
        return jnp.zeros(())

    def draw(self, params: Params, key: Key) -> Array:
        """Draw one random row from one component. Only sampling from the model needs this.

        A regression also takes ``covariates=``, which is that row's predictors ``(p,)``.

        Args:
            params: one component's parameters.
            key: a random key.

        Returns:
            The row, ``(d,)``.
        """
        raise NotImplementedError(
            f"To sample, {type(self).__name__} must define draw(params, key)."
        )

    # Advanced hooks: reading data. They run on the host.

    def encode(self, table: Table) -> Any:
        """Validate the user's values and turn them into numbers, such as the codes of categories.

        Called on the bound family, for the training data and for any later data.

        Args:
            table: the values as the user gave them.

        Returns:
            Floats ``(n, d)``, with NaN where a value is missing.
        """
        if not self.has_own_checks and not self.takes_covariates:
            family_checks.refuse_partial_rows(self, table)
        return table.numeric()

    def decode(self, values: Array) -> Any:
        """Undo `encode`. Called on rows that were sampled or imputed, before the user sees them.

        Args:
            values: encoded rows, ``(n, d)``.

        Returns:
            The rows in the user's terms.
        """
        return values

    def survey(self, table: Table, rows: Rows) -> Stats:
        """Summarise the training data for `tailor`, as `Model.summarize` does for a model.

        Called at the start of a fit, on all the data or on each batch of a stream.

        Args:
            table: the values, which are not encoded yet.
            rows: the weights, labels and covariates. ``rows.values`` is not to be used.

        Returns:
            Statistics that can be added over batches. The default is None.
        """
        # A regression is checked here and not in `encode`, which does not get the covariates.
        if not self.has_own_checks and self.takes_covariates:
            family_checks.refuse_partial_rows(self, table, rows.covariates)
        return None

    def tailor(self, survey: Stats, n_components: int) -> Self:
        """Fill in whatever the family infers from the training data, such as a default prior.

        Called once, at the start of a fit.

        Args:
            survey: what `survey` returned, added over all batches.
            n_components: how many components the model has.

        Returns:
            The bound family: a copy made by ``self.replace(...)``, or the family itself.
        """
        return self

    # Advanced hooks: all the components at once. Parameters have a first axis of length k.

    def embed(self, rows: Rows) -> Array:
        """Turn rows into the points that are clustered, by k-means or the like, to make a start.

        Args:
            rows: the encoded rows.

        Returns:
            Points ``(n, e)``, which may hold NaN. The default is the values and any covariates.
        """
        if rows.covariates is None:
            return rows.values
        return jnp.concatenate([rows.values, rows.covariates], axis=1)

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        """Make starting parameters from a rough clustering. Called for each restart.

        The default draws each component with `init`, and then takes one M-step.

        Args:
            key: the restart's random key.
            rows: the encoded rows.
            responsibilities: ``(k, n)``, the weight of each row in each component.

        Returns:
            The parameters of all the components.
        """
        keys = jax.random.split(key, len(responsibilities))
        filled = missing.fill_forward(rows)
        drawn = jax.vmap(lambda key: read_drawn(self, self.init(key, filled)))(keys)
        family_checks.check_names(self, drawn)
        params = self._map_arrays(drawn, shared=lambda array: array[0])
        return self.maximize(params, self.collect(params, rows, responsibilities), rows, {})

    def kernel(self, params: Params) -> Kernel:
        """Set up the family's part of one E-step. Called in every iteration.

        The default applies `log_prob` to each row, and its statistics are the responsibilities.
        Override it to vectorise the densities, or to reduce the rows to sufficient statistics. If
        the statistics change, override `expected_log_prob` to match.

        Args:
            params: the parameters of all the components.

        Returns:
            The `Kernel`, whose functions compute log densities and statistics at ``params``.
        """

        def log_densities(rows: Rows) -> Array:
            rows, empty = missing.mask_empty_rows(rows)
            return jnp.where(empty, 0, self.by_row(params, rows))

        return Kernel(log_densities, lambda rows, responsibilities: responsibilities)

    def expected_log_prob(self, params: Params, stats: Stats, rows: Rows) -> Scalar:
        """Compute the components' part of Q: Σᵢ Σⱼ rᵢⱼ log p(xᵢ | θⱼ).

        The model's `q` and the default `maximize` call it.

        Args:
            params: the parameters at which to evaluate it.
            stats: the statistics from `kernel`; by default the weighted responsibilities r.
            rows: the encoded rows, which an additive family must not read.

        Returns:
            One number.
        """
        rows, empty = missing.mask_empty_rows(rows)

        def of_component(one: Params, responsibilities: Array) -> Scalar:
            # The log density of a row with no responsibility may overflow, which would make the
            # gradient NaN despite its zero weight. Replace such rows with the most responsible one.
            is_used = responsibilities[:, None] != 0

            def mask_unused(leaf: Array) -> Array:
                return jnp.where(is_used, leaf, leaf[responsibilities.argmax()])

            inputs = jax.tree.map(mask_unused, (rows.values, rows.covariates))
            return numerics.weigh(responsibilities, self._log_probs(one, *inputs)).sum()

        return self.each(of_component, params, jnp.where(empty, 0, stats)).sum()

    def total_log_prior(self, params: Params) -> Scalar:
        """Compute the components' part of the log prior. The default adds up `log_prior`.

        Override it if the prior ties the components together, or differs between them.

        Args:
            params: the parameters of all the components.

        Returns:
            One number.
        """
        return self.each(self.log_prior, params).sum()

    def maximize(self, params: Params, stats: Stats, rows: Rows, fixed: Fixed) -> Params:
        """Take the components' M-step: maximise `expected_log_prob` plus `total_log_prior`.

        Called in every iteration of EM. The default uses `weighted_fit`, or else gradient ascent.

        Args:
            params: the current parameters of all the components.
            stats: the statistics from `kernel`. By default these are the responsibilities
                ``(k, n)``, multiplied by the rows' weights.
            rows: the encoded rows, which an additive family must not read.
            fixed: the values that must not change, by name, with NaN where an entry is free.

        Returns:
            The new parameters of all the components.
        """
        if self._uses_weighted_fit:
            return closed_form.maximize(self, params, stats, rows, fixed)
        return ascend(
            lambda new: self.expected_log_prob(new, stats, rows) + self.total_log_prior(new),
            params,
            self.constraints,
            fixed,
        )

    def fill(self, params: Params, rows: Rows, posterior: Array) -> Array:
        """Estimate the missing cells. Only the model's ``impute`` needs this.

        Args:
            params: the parameters of all the components.
            rows: the encoded rows, with NaN where a value is missing.
            posterior: ``(k, n)``, the probability of each component for each row.

        Returns:
            ``(n, d)``, with the best estimate in each missing cell.
        """
        raise NotImplementedError(f"To impute, {type(self).__name__} must define fill.")

    def n_free(self, params: Params, fixed: Fixed | None) -> Any:
        """Count the components' free parameters, for AIC and BIC.

        Args:
            params: the parameters of all the components.
            fixed: the fixed values, which do not count.

        Returns:
            The number of free parameters.
        """
        return parameters.count_free(params, fixed, self.constraints)

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        """Detect collapsed components from their parameters and sizes, when a restart ends.

        Args:
            params: the parameters of all the components.
            counts: ``(k,)``, about how many rows each component holds.
            fixed: the fixed values.

        Returns:
            For each possible `Flaw`, whether this restart has it, as in `Model.flaws`.
        """
        return {}

    def runaways(self, params: Params, rows: Rows, fixed: Fixed) -> dict[Flaw, Array]:
        """Detect estimates that are heading for infinity, where only the rows can show it.

        Called when a restart ends. An example is a logistic regression on separable rows. The
        default detects a component that has collapsed onto one value, whose density is unbounded.

        Args:
            params: the parameters of all the components.
            rows: the encoded rows.
            fixed: the fixed values.

        Returns:
            For each possible `Flaw`, whether this restart has it, as in `Model.flaws`.
        """
        if self.has_own_checks:
            return {}
        return family_checks.find_singular_component(self, params, rows)

    def shortcut(self) -> Self | None:
        """Offer a fast path, a variant with less stable arithmetic, as `Model.shortcut` does.

        Returns:
            The variant, whose log densities must be NaN wherever they cannot be trusted, or None.
        """
        return None

    def row_rounding(self, params: Params) -> Array:
        """Estimate how much more rounding error a row's log density has than usual.

        `Model.rounding` adds it up over the rows, for the stopping rule.

        Args:
            params: the parameters of all the components.

        Returns:
            The extra error in nats, as one number or one for each component. The default is zero.
        """
        return jnp.zeros(())

    # Conveniences for subclasses and models to call. These are not hooks.

    @property
    def _needs_gradients(self) -> bool:
        """False if the E-step and the M-step are both closed forms, so that EM takes none."""
        if not overrides(self, Family, "maximize"):
            return not self._weighted_fit_is_exact
        return not overrides(self, Family, "kernel")

    @property
    def _has_closed_form(self) -> bool:
        """Whether the M-step is the family's own, and not the default gradient ascent."""
        return overrides(self, Family, "maximize") or self._weighted_fit_is_exact

    @property
    def _has_own_statistics(self) -> bool:
        """Whether the statistics are something other than the responsibilities."""
        return overrides(self, Family, "kernel") and overrides(self, Family, "expected_log_prob")

    @property
    def _can_use_weighted_fit(self) -> bool:
        """Whether the default M-step runs, and would call `weighted_fit` if there were one."""
        return not (self._has_own_statistics or overrides(self, Family, "maximize"))

    @property
    def _uses_weighted_fit(self) -> bool:
        """Whether the family has `weighted_fit`, and the responsibilities that it needs."""
        return overrides(self, Family, "weighted_fit") and not self._has_own_statistics

    @property
    def _weighted_fit_is_exact(self) -> bool:
        """Whether `weighted_fit` on each component is the whole M-step, if nothing is fixed."""
        has_prior = any(overrides(self, Family, h) for h in ("log_prior", "total_log_prior"))
        return self._uses_weighted_fit and not (has_prior or self.shared)

    def collect(self, params: Params, rows: Rows, responsibilities: Array) -> Stats:
        """Compute the statistics that an E-step would return if it found these responsibilities.

        Args:
            params: the parameters of all the components.
            rows: the encoded rows.
            responsibilities: ``(k, n)``, already multiplied by the rows' weights.

        Returns:
            The statistics, as `maximize` takes them.
        """
        kernel = self.kernel(params)
        return kernel.statistics(kernel.sums(rows, responsibilities))

    def start_alone(self, key: Key, data: Data) -> Params:
        """Start one component on all the rows: the `init` of a family that has its own `start`.

        Args:
            key: a random key.
            data: as in `init`.

        Returns:
            The parameters of one component.
        """
        weights = jnp.ones(len(data.values)) if data.weights is None else data.weights
        rows = Rows(data.values, weights=weights, covariates=data.covariates, missing=None)
        return self.pick(self.start(key, rows, weights[None]), jnp.int32(0))

    def by_row(self, params: Params, rows: Rows) -> Array:
        """Apply `log_prob` to each row under each component.

        Args:
            params: the parameters of all the components.
            rows: the encoded rows.

        Returns:
            The log densities, ``(k, n)``.
        """
        return self.each(lambda one: self._log_probs(one, rows.values, rows.covariates), params)

    def _log_probs(self, params: Params, values: Array, covariates: Array | None) -> Array:
        def of_row(row: tuple[Array, Array | None]) -> Scalar:
            log_density = self.log_prob(params, row[0], **self.with_covariates(row[1]))
            if jnp.shape(log_density) != ():
                raise TypeError(
                    f"{type(self).__name__}.log_prob must return one number, not an array of shape "
                    f"{jnp.shape(log_density)}. Sum it over the row's columns."
                )
            return log_density

        return map_rows(of_row, (values, covariates))

    def each(self, function: Callable[..., PyTree], params: Params, *others: Array) -> PyTree:
        """Apply a function of one component to every component.

        Args:
            function: takes one component's parameters, and then its entry of each of ``others``.
            params: the parameters of all the components.
            *others: arrays whose first axis runs over the components.

        Returns:
            The results, stacked along a first axis.
        """
        arrays = parameters.named(params)
        axes = {name: None if is_within(name, self.shared) else 0 for name in arrays}

        def of_component(arrays: dict[str, Array], *entries: Array) -> PyTree:
            return function(parameters.unnamed(arrays, params), *entries)

        return jax.vmap(of_component, (axes, *[0] * len(others)))(arrays, *others)

    def pick(self, params: Params, index: Array) -> Params:
        """Select components, keeping the shared parameters as they are.

        Args:
            params: the parameters of all the components.
            index: the position of one component, or an array of positions.

        Returns:
            The parameters of the selected components.
        """
        return self._map_arrays(params, separate=lambda array: array[index])

    def _map_arrays(
        self,
        params: Params,
        *,
        separate: Callable[[Array], Array] = lambda array: array,
        shared: Callable[[Array], Array] = lambda array: array,
    ) -> Params:
        """Apply ``shared`` to the arrays that all components share, and ``separate`` to others."""
        mapped = {
            name: shared(array) if is_within(name, self.shared) else separate(array)
            for name, array in parameters.named(params).items()
        }
        return parameters.unnamed(mapped, params)

    def _locations(self, params: Params) -> Array | None:
        """The numbers ``(k,)`` by which to sort the components; None if they share everything."""
        arrays = parameters.named(params)
        names = [name for name in arrays if not is_within(name, self.shared)]
        if not names:
            return None
        groups = [self.location] if self.location else ["mean", "loc", "mu", names[0]]
        matches = [name for group in groups for name in names if is_within(name, [group])]
        if not matches:
            raise ValueError(
                f"{type(self).__name__}.location is {self.location!r}, but the parameters that "
                f"differ between components are {', '.join(names)}."
            )
        return arrays[matches[0]].reshape(len(arrays[matches[0]]), -1)[:, 0]

    @property
    def takes_covariates(self) -> bool:
        """Whether this is a regression, which a family declares by giving `log_prob` covariates."""
        return accepts(self.log_prob, "covariates")

    def with_covariates(self, covariates: Array | None) -> dict[str, Array | None]:
        """Make the keyword arguments that `log_prob` and `draw` take for one row.

        Args:
            covariates: the row's predictors ``(p,)``, or None.

        Returns:
            ``{"covariates": covariates}`` for a regression, and otherwise an empty dict.
        """
        return {"covariates": covariates} if self.takes_covariates else {}
