"""A model that is given by its log joint."""

from collections.abc import Callable, Mapping
from typing import Any, Self, cast

import jax
import jax.numpy as jnp

from emjax.constraints import Constraint
from emjax.core import numerics
from emjax.core.data.containers import Data, as_arrays, as_data, read_rows, to_device
from emjax.core.data.names import match_frames, matched_names
from emjax.core.data.screening import Screening, warn_of_findings
from emjax.core.data.table import Table
from emjax.core.errors import DataError, Flaw
from emjax.core.model import as_floats, read_arguments
from emjax.core.protocols import accepts
from emjax.core.types import Array, Fixed, Key, Params, PyTree, Scalar, Stats
from emjax.models.common.arguments import CovariateModel
from emjax.models.latent.variable import Discrete, Joint, Variable, observed

SPIKE = Flaw(
    "the density has shrunk to a spike on some rows",
    "Use fewer values of the latent, or keep scales away from zero with constraints.interval",
)


@jax.tree_util.register_pytree_node_class
class Observations(Data):
    """Validated data, with ``weights`` present. ``bare`` says that it did not come as a `Data`."""

    def __init__(self, values: Any, *, bare: bool, **fields: Any) -> None:
        super().__init__(values, **fields)
        self.bare = bare


class Latent(CovariateModel):
    """A model from nothing but log p(x, z), where each row x has its own latent variable z.

    The E-step finds p(z | x) for each row, and the M-step raises Q = Σᵢ E log p(xᵢ, z) by guarded
    gradient ascent.

    Args:
        log_joint: ``(params, x, z)`` to the log density of one row and one value of the latent. A
            row of ``(n,)`` data has shape ``(1,)``. A regression also takes ``covariates=``.
        latent: `Discrete`, for which ``z`` is an integer; or `Quadrature` or `MonteCarlo`, for
            which it has shape ``(dim,)`` and the density must be positive at zero.
        init: ``(key, data)`` to random parameters. ``data`` is as it was passed, in arrays.
        constraints: parameter name to one of `emjax.constraints`; real where not listed.

    Attributes:
        columns: the names of the training data's columns, once bound to a data frame.
    """

    independent_rows = True
    host_only = ("columns", "covariate_names")
    columns = cast(Any, None)

    def __init__(
        self,
        log_joint: Callable[..., Scalar],
        latent: Variable,
        init: Callable[[Key, Any], Params],
        constraints: Mapping[str, Constraint] | None = None,
    ) -> None:
        for name, function in (("log_joint(params, x, z)", log_joint), ("init(key, data)", init)):
            if not callable(function):
                raise TypeError(f"{name} must be a function, not {function!r}.")
        if not isinstance(latent, Variable):
            raise TypeError(
                "latent must be em.Discrete(k), em.Quadrature(dim) or em.MonteCarlo(dim), not "
                f"{latent!r}."
            )
        for name, constraint in (constraints or {}).items():
            if not isinstance(constraint, Constraint):
                raise TypeError(
                    f"constraints[{name!r}] must be one of em.constraints, not {constraint!r}."
                )
        self.log_joint = log_joint
        self.latent = latent
        self.draw_start = init
        self.constraints = dict(constraints or {})

    @property
    def monotone(self) -> bool:
        # Points that follow the posterior change the error of the likelihood from step to step.
        return self.latent.exact

    @property
    def sampled(self) -> bool:
        return self.latent.sampled

    @property
    def default_restarts(self) -> int:
        return self.latent.default_restarts

    # The steps.

    def init(self, key: Key, data: Any) -> Params:
        rows = self.prepare(data)
        return self.draw_start(key, rows.values if rows.bare else rows)

    def e_step(self, params: Params, data: Any, *, temperature: Any = None) -> tuple[Stats, Scalar]:
        rows = self.prepare(data)
        if temperature is None:
            posterior, log_totals = self.latent.infer(self._joint(params), rows)
        elif isinstance(self.latent, Discrete):
            posterior, log_totals = numerics.softmax(self.log_joints(params, rows).T, temperature)
        else:
            raise ValueError(f"This method needs a Discrete latent, not {self.latent!r}.")
        return posterior, numerics.weigh(rows.weights, log_totals).sum()

    def sampled_e_step(
        self, params: Params, data: Any, key: Key, effort: Any
    ) -> tuple[Stats, Scalar, Scalar]:
        latent: Any = self.latent
        posterior, log_totals, variances = latent.draw(self._joint(params), data, key, effort)
        error = jnp.sqrt((data.weights**2 * variances).sum())
        return posterior, numerics.weigh(data.weights, log_totals).sum(), error

    def q(self, params: Params, stats: Stats, data: Any) -> Scalar:
        return self.latent.expect(self._joint(params), stats, self.prepare(data))

    def _joint(self, params: Params) -> Joint:
        def joint(row: PyTree, z: Array) -> Scalar:
            x, covariates = row
            x = jnp.atleast_1d(x) if isinstance(x, jax.Array) else x
            extra = {} if covariates is None else {"covariates": covariates}
            value = self.log_joint(params, x, z, **extra)
            if jnp.size(value) != 1:
                raise TypeError(
                    "log_joint must return one number for one row and one value of the latent, "
                    f"not shape {jnp.shape(value)}. Sum over the columns."
                )
            return as_floats(value).reshape(())

        return joint

    # The latent variable, row by row. Methods look for these hooks, so only `Discrete` has them.

    @property
    def log_joints(self) -> Callable[[Params, Any], Array]:
        """``(params, data)`` to log p(row, z), ``(n, k)``."""
        latent = self._discrete()
        return lambda params, data: latent.table(self._joint(params), self.prepare(data)).T

    @property
    def statistics(self) -> Callable[[Params, Array, Any], Stats]:
        """``(params, posterior, data)`` to what `e_step` would return for that posterior."""
        self._discrete()
        return lambda params, posterior, data: posterior.T

    def _discrete(self) -> Discrete:
        if not isinstance(self.latent, Discrete):
            raise AttributeError(f"The values of {self.latent!r} cannot be enumerated.")
        return self.latent

    # Using a fit.

    def posterior(self, params: Params, data: Any) -> Any:
        """Each row's posterior.

        Returns:
            Probabilities ``(n, k)`` for a discrete latent. For a real one, a named pair of
            ``mean (n, dim)`` and ``cov (n, dim, dim)``.
        """
        return _posterior(*read_arguments(self, params, data))

    def predict(self, params: Params, data: Any) -> Array:
        """Each row's most probable value ``(n,)``, or for a real latent its mean ``(n, dim)``.

        A row that no value of a discrete latent can produce gets -1.
        """
        return self.latent.estimate(self.posterior(params, data))

    def sampling_error(self, params: Params, data: Any) -> Scalar:
        """The standard error of `log_likelihood` in nats; zero unless the latent is sampled."""
        arguments = read_arguments(self, params, data)
        return _sampling_error(*arguments) if self.sampled else jnp.zeros(())

    # Hooks.

    def summarize(self, data: Any) -> tuple[Screening | None, Screening | None]:
        rows = self.prepare(data)
        tables = self._value_table(data, rows), self.covariate_table(data, rows)
        values, covariates = (Screening.of(t, rows.weights) if t else None for t in tables)
        return values, covariates

    def adapt(self, summary: tuple[Screening | None, Screening | None]) -> Self:
        warn_of_findings(*summary)
        columns, covariate_names = (screening and screening.names for screening in summary)
        return self.replace(columns=columns, covariate_names=covariate_names)

    def _value_table(self, data: Any, rows: Observations) -> Table | None:
        """The values with their names, unless they have more structure than rows and columns."""
        if getattr(rows.values, "ndim", None) not in (1, 2):
            return None
        names = matched_names(as_data(data).values, self.columns)
        table = Table(Table.read(rows.values).cells, names, "data")
        return table if names else table.aligned(self.columns)

    def prepare(self, data: Any) -> Observations:
        if isinstance(data, Observations):
            return data
        given = self.match_covariates(as_data(data))
        values = as_arrays(match_frames(given.values, self.columns, "data"))
        shapes = [leaf.shape for leaf in jax.tree.leaves(values)]
        if len({shape[:1] for shape in shapes}) != 1 or not shapes[0]:
            raise DataError(f"data has shapes {shapes}; expected one row an observation in each.")
        if (given.covariates is None) == accepts(self.log_joint, "covariates"):
            needs = "needs" if given.covariates is None else "takes no"
            raise DataError(f"log_joint {needs} em.Data(values, covariates=...).")
        n_labels = self.latent.k if isinstance(self.latent, Discrete) else None
        rows = read_rows(given, shapes[0][0], n_labels)
        fields = {name: getattr(rows, name) for name in ("weights", "labels", "covariates")}
        return to_device(Observations(values, bare=not isinstance(data, Data), **fields))

    def flaws(self, params: Params, data: Observations, fixed: Fixed) -> dict[Flaw, Array]:
        if not isinstance(self.latent, Discrete):
            return {}
        joint = self._joint(params)

        # Moving the rows by their rounding bends a sound log density by next to nothing.
        def shifted(amount: Scalar) -> Array:
            values = jax.tree.map(lambda leaf: _shift(leaf, amount), data.values)
            return jax.vmap(joint)(observed(data.replace(values=values)), best)

        def slope(amount: Scalar) -> Array:
            return jax.jvp(shifted, (amount,), (jnp.ones(()),))[1]

        best = self.latent.table(joint, data).argmax(axis=0)
        bend = jax.jvp(slope, (jnp.zeros(()),), (jnp.ones(()),))[1]
        return {SPIKE: ((bend < -1) & (bend > -jnp.inf) & (data.weights > 0)).any()}


def _shift(column: Array, amount: Scalar) -> Array:
    if not jnp.issubdtype(column.dtype, jnp.floating):
        return column
    return column + amount * 8 * numerics.epsilon() * jnp.abs(column)


@jax.jit
def _posterior(model: Latent, params: Params, rows: Observations) -> Any:
    return model.latent.describe(model.e_step(params, rows)[0])


@jax.jit
def _sampling_error(model: Latent, params: Params, rows: Observations) -> Scalar:
    return model.sampled_e_step(params, rows, jax.random.key(0), 1.0)[2]
