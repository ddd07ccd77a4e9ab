"""A model with its data and fixed parameters: all that a method or an analysis sees."""

import jax
import jax.numpy as jnp

from emjax.core import family_checks, numerics, parameters
from emjax.core.data.caching import reading_once
from emjax.core.data.containers import as_data, to_device
from emjax.core.errors import AbsentColumnsError, one_data_warning
from emjax.core.family import Family
from emjax.core.family_parameters import is_within
from emjax.core.model import Model, as_floats, parameter_shapes, read_params
from emjax.core.module import Module, attributes, for_device, submodules
from emjax.core.optimize.reparameterisation import Reparameterisation
from emjax.core.protocols import accepts, has_q
from emjax.core.types import DataLike, Fixed, Params, Prepared, Scalar, Stats


class Problem(Module):
    """A model together with its prepared data and its fixed values.

    Methods and analyses call the model's hooks through this class, which checks what they return.

    Attributes:
        on_shortcut: whether ``model`` is the fast path that `Model.shortcut` offered. If a step
            then reports a NaN objective, the engine moves that restart to the stable path.
    """

    model: Model
    data: Prepared
    fixed: Fixed

    on_shortcut = False

    @property
    def has_traceable_q(self) -> bool:
        """Whether `q` is defined and runs as one traceable function, so that it has a gradient."""
        return has_q(self.model)

    @property
    def keeps_statistics(self) -> bool:
        """Whether `e_step` returns the statistics themselves, on which a method may compute."""
        return True

    def e_step(self, params: Params, **options: object) -> tuple[Stats, Scalar]:
        """Return the expected statistics and the log-likelihood. ``options`` go to the model."""
        result = self.model.e_step(params, self.data, **options)
        if not isinstance(result, tuple) or len(result) != 2 or jnp.shape(result[1]) != ():
            raise TypeError(
                f"{type(self.model).__name__}.e_step must return a pair: the statistics, and the "
                "total log-likelihood as one number."
            )
        return result[0], as_floats(result[1])

    def blank_statistics(self, params: Params) -> Stats:
        """Return statistics of the right shapes that are all zero, without running an E-step."""
        shapes = jax.eval_shape(self.model.e_step, params, self.data)[0]
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def q(self, params: Params, stats: Stats) -> Scalar:
        """Return what the M-step maximises: Q plus the log prior."""
        return self.model.q(params, stats, self.data) + self.log_prior(params)

    def m_step(self, params: Params, stats: Stats) -> Params:
        """Take the model's M-step, or gradient ascent if that cannot respect the fixed values."""
        if not self.fixed:
            new = self.model.m_step(params, stats, self.data)
        elif accepts(self.model.m_step, "fixed"):
            new = self.model.m_step(params, stats, self.data, fixed=self.fixed)
        else:
            new = Model.m_step(self.model, params, stats, self.data, fixed=self.fixed)
        new = as_floats(new)
        expected, found = (
            {name: jnp.shape(leaf) for name, leaf in parameters.named(tree).items()}
            for tree in (params, new)
        )
        structure: object = jax.tree.structure(params)
        if found != expected or structure != jax.tree.structure(new):
            raise TypeError(
                f"{type(self.model).__name__}.m_step returned parameters of shapes {found}; "
                f"expected those of init, {expected}."
            )
        return new

    def log_prior(self, params: Params) -> Scalar:
        """Return the log density of the prior."""
        return as_floats(self.model.log_prior(params))

    def objective(self, params: Params) -> Scalar:
        """Return what a fit maximises: the log-likelihood plus the log prior."""
        return self.e_step(params)[1] + self.log_prior(params)

    def n_observations(self) -> Scalar:
        """Return the sample size."""
        return as_floats(self.model.n_observations(self.data))

    def rounding(self, params: Params, objective: Scalar) -> Scalar:
        """Estimate the rounding error of the ``objective`` at ``params``, in nats."""
        # The rows' terms can cancel, so add one unit a row: the total alone understates the error.
        ordinary = numerics.epsilon() * (jnp.abs(objective) + self.n_observations())
        return ordinary + self.model.rounding(params, self.data)

    def reparameterise(self, origin: Params) -> Reparameterisation:
        """Return unconstrained coordinates for the free parameters, with zero at ``origin``."""
        return Reparameterisation(origin, self.model.constraints, self.fixed)


def make_problem(
    model: Model, data: DataLike, fixed: Params | None = None
) -> tuple[Model, Problem]:
    """Validate the arguments of a fit, and return the bound model and the problem.

    If ``model`` was fitted before, to columns that ``data`` lacks, it forgets their names and is
    bound afresh. That is safe in a fit, which uses no parameters of the old columns.
    """
    try:
        return make_problem_for_same_columns(model, data, fixed)
    except AbsentColumnsError:
        return make_problem_for_same_columns(_without_column_names(model), data, fixed)


def make_problem_for_same_columns(
    model: Model, data: DataLike, fixed: Params | None = None
) -> tuple[Model, Problem]:
    """Do as `make_problem` does, but refuse data that lacks a column the model was fitted to."""
    check_model(model)
    with one_data_warning(), reading_once(vars(as_data(data)).values()):
        bound = model.bind(data)
        return bound, make_bound_problem(bound, bound.prepare(data), fixed)


def _without_column_names(model: Model) -> Model:
    """Remove the training data's column names from ``model`` and from any model inside it."""
    names = {name: None for name in model._column_name_attributes if name in model.host_only}
    wrapped = {n: value for n, value in attributes(model).items() if isinstance(value, Model)}
    return model.replace(**names, **{n: _without_column_names(m) for n, m in wrapped.items()})


def make_bound_problem(model: Model, data: Prepared, fixed: Params | None) -> Problem:
    """Validate ``fixed``, and make the problem of a bound model on prepared data."""
    for module in submodules(model):
        if isinstance(module, Family):
            family_checks.warn_of_unused_methods(module)
    like = parameter_shapes(model, data)
    names = list(parameters.named(like))
    for declared in model.constraints:
        if not any(is_within(name, [declared]) for name in names):
            raise ValueError(
                f"{type(model).__name__}.constraints names {declared!r}, which init does not "
                f"return; the parameters are {', '.join(names)}."
            )
    values = parameters.read_values(
        "fixed", {} if fixed is None else fixed, like, model.constraints
    )
    model.check_values("fixed", values)
    model, values = to_device((for_device(model), values))
    return Problem(model, data, values)


def make_problem_at(
    model: Model, params: Params, data: DataLike, fixed: Params | None = None
) -> tuple[Problem, Params]:
    """Make the problem, and return it with the user's ``params``, with the fixed values put in."""
    _, problem = make_problem_for_same_columns(model, data, fixed)
    params = read_params(problem.model, params, problem.data)
    return problem, parameters.impose(params, problem.fixed, problem.model.constraints)


def check_model(model: object) -> None:
    """Raise a ``TypeError``, with a hint at the likely mistake, unless ``model`` is a `Model`."""
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"model is the class {model.__name__}; call it to make a model.")
    if not isinstance(model, Model):
        hint = (
            "A family is fitted as a component, as in em.Mixture(family, 1)."
            if hasattr(model, "log_prob")
            else "The model is the first argument."
        )
        raise TypeError(f"model must be an em.Model, not {type(model).__name__}. {hint}")
