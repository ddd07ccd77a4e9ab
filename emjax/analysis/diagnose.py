"""What kind of point a fit has reached, and how precise its estimates are."""

import contextlib
import dataclasses

import jax
import numpy as np

from emjax import constraints as sets
from emjax.analysis.information import Information
from emjax.analysis.local_objective import LocalObjective, distance_to_boundary
from emjax.core import numerics, parameters
from emjax.core.data.containers import to_device
from emjax.core.errors import warn
from emjax.core.model import Model
from emjax.core.problem import make_problem_at
from emjax.core.runtime.settings import entry_point
from emjax.core.types import DataLike, Params

_MEANING = {
    "maximum": "the objective falls in every direction",
    "saddle": "the objective rises in some direction, so this is no maximum. Try other starts",
    "ridge": "the objective is flat in some direction, so the data does not identify all entries",
    "boundary": "some entries are at the edge of their range, or running off to infinity",
    "not stationary": "the objective still has a slope. Fit for longer, or pass the fit's fixed=",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """What `diagnose` found at a point. Print it for a summary in words.

    Attributes:
        kind: the first of these that applies. ``"not stationary"``: the objective still has a
            slope. ``"saddle"``: it rises in some direction. ``"boundary"``: some entries are at the
            edge of their range, or running off to infinity. ``"ridge"``: the objective is flat in
            some direction. ``"maximum"``: it falls in every direction.
        rate: the factor by which a step of plain EM shrinks the error, which is the largest
            fraction of missing information. It leaves out ridges, and exceeds 1 at a saddle.
        gradient_norm: the length of the gradient, in units of the complete-data information. That
            is about the length of the next EM step in standard errors, whatever the data's units.
        covariance: the covariance matrix of the estimates. Its rows are all entries of the
            parameters, in the order of ``jax.flatten_util.ravel_pytree(params)``. It is zero for a
            fixed entry, and NaN for one that is unidentified, on a boundary, or only padding.
        unidentified: the names of the parameters with entries that the data does not determine.
        boundary: the names of the parameters with entries on a boundary.
    """

    kind: str
    rate: float
    gradient_norm: float
    covariance: np.ndarray
    unidentified: tuple[str, ...]
    boundary: tuple[str, ...]

    def __repr__(self) -> str:
        lines = {
            "rate of EM": f"{self.rate:.6g}",
            "gradient norm": f"{self.gradient_norm:.3g}",
            "unidentified": ", ".join(self.unidentified),
            "on a boundary": ", ".join(self.boundary),
        }
        shown = [f"  {label:<15}{text}" for label, text in lines.items() if text]
        return "\n".join([f"{self.kind}: {_MEANING[self.kind]}.", *shown])


@entry_point
def diagnose(model: Model, params: Params, data: DataLike, *, fixed: Params = None) -> Diagnosis:
    """Say whether ``params`` is a maximum of the objective, and how fast EM converges to it.

    It compares the observed information with the complete-data information. EM's rate is one minus
    the smallest generalised eigenvalue of the two matrices.

    A point within 0.01 nat of a stationary one (0.05 in float32) counts as that point. Second
    derivatives are taken in float64, whatever the precision of the fit.

    Args:
        model: the model, such as ``result.model``.
        params: the point, such as ``result.params``.
        data: the data of the fit.
        fixed: the parameters that the fit had fixed.

    Returns:
        A `Diagnosis` with ``kind``, ``rate``, ``gradient_norm`` and ``covariance``.

    Example:
        >>> import emjax as em
        >>> x = em.datasets.load("faithful")
        >>> result = em.fit(em.Mixture(em.Gaussian(), 2), x)
        >>> diagnosis = em.diagnose(result.model, result.params, x)
        >>> diagnosis.kind, diagnosis.rate < 0.5
        ('maximum', True)

    References:
        Dempster, Laird and Rubin (1977). Maximum likelihood from incomplete data via the EM
        algorithm. Journal of the Royal Statistical Society, Series B.
    """
    diagnosis, _ = _diagnose(model, params, data, fixed)
    return diagnosis


@entry_point
def standard_errors(
    model: Model, params: Params, data: DataLike, *, fixed: Params = None
) -> Params:
    """Compute the standard errors of a fit from the observed information.

    They are the square roots of the diagonal of (-∇²L)⁻¹, where L is the log-likelihood, or the log
    posterior if the model has a prior. The Hessian comes from automatic differentiation.

    Args:
        model: the model, such as ``result.model``.
        params: the point, such as ``result.params``.
        data: the data of the fit.
        fixed: the parameters that the fit had fixed.

    Returns:
        The errors, shaped like ``params``. A fixed entry gets zero. An entry that is unidentified
        or on a boundary gets NaN, with a warning. The others' errors take the boundary as known.

    Example:
        >>> import emjax as em
        >>> x = em.datasets.load("faithful")
        >>> result = em.fit(em.Mixture(em.Gaussian(), 2), x)
        >>> errors = em.standard_errors(result.model, result.params, x)
        >>> [round(float(error), 2) for error in errors["weights"]]
        [0.03, 0.03]

    References:
        Efron and Hinkley (1978). Assessing the accuracy of the maximum likelihood estimator:
        observed versus expected Fisher information. Biometrika.
    """
    diagnosis, params = _diagnose(model, params, data, fixed)
    if diagnosis.kind != "maximum":
        warn(_warning(diagnosis, params))
    errors = np.sqrt(diagnosis.covariance.diagonal()).astype(numerics.float_dtype())
    # NumPy splits the vector, since `ravel_pytree` would compile a program for each parameter.
    leaves, structure = jax.tree.flatten(params)
    parts = np.split(errors, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
    return jax.device_put(jax.tree.unflatten(structure, shaped))


def _diagnose(
    model: Model, params: Params, data: DataLike, fixed: Params
) -> tuple[Diagnosis, Params]:
    """Return the diagnosis, and the parameters with NaN for padding, as a result holds them."""
    problem, params = make_problem_at(model, params, data, fixed)
    if numerics.is_traced((problem, params)):
        raise TypeError("Standard errors and diagnoses run on the host, not under jit or grad.")
    constraints = problem.model.constraints
    params = parameters.padding_to_zero(jax.device_get(params), constraints)
    nan_padded = parameters.padding_to_nan(params, constraints)
    for name, value in parameters.named(params).items():
        constraint = parameters.constraint_of(constraints, name)
        expected = constraint.violation(value) if np.isfinite(value).all() else "finite"
        if expected:
            raise ValueError(f"params[{name!r}] must be {expected}.")

    # Second derivatives hold the third power of a variance, which overflows float32 in ordinary
    # units. So float64 is tried first. A model that insists on float32 raises a TypeError there.
    fit_epsilon = numerics.epsilon()
    with contextlib.suppress(TypeError), jax.enable_x64(True):
        problem64, params64 = to_device(jax.device_get((problem, params)))
        information = Information(problem64, jax.device_get(params64), fit_epsilon)
        return _interpret(information, nan_padded), nan_padded
    return _interpret(Information(problem, params, fit_epsilon), nan_padded), nan_padded


def _interpret(information: Information, nan_padded: Params) -> Diagnosis:
    """Turn the information into a diagnosis. NaN in ``nan_padded`` marks the padding."""
    objective, spectrum, flat = information.objective, information.spectrum, information.flat
    params = objective.origin

    # The delta method carries the covariance from the unconstrained coordinates to the entries.
    columns = [_flatten(evaluation.tangent) for evaluation in objective.along(information.active)]
    jacobian = np.reshape(columns, (len(columns), _flatten(params).size)).T
    changes = jacobian @ spectrum.directions
    concave = ~flat & (spectrum.fractions > 0)
    root = changes[:, concave] / np.sqrt(spectrum.fractions[concave])
    covariance = root @ root.T

    boundary = _on_boundary(objective, information.runaway)
    unidentified = ~boundary & _unidentified(changes, concave, spectrum.uninformed)
    unknown = boundary | unidentified | np.isnan(_flatten(nan_padded))
    covariance[unknown] = covariance[:, unknown] = np.nan
    kinds = {
        "not stationary": not information.stationary,
        "saddle": information.repelled or (~flat & ~concave).any(),
        "boundary": boundary.any(),
        "ridge": flat.any(),
        "maximum": True,
    }
    named = parameters.named(params)
    name_of_entry = np.repeat(list(named), [value.size for value in named.values()])
    return Diagnosis(
        kind=next(kind for kind, applies in kinds.items() if applies),
        rate=float(1 - spectrum.fractions[~flat].min(initial=1)),
        gradient_norm=information.gradient_norm,
        covariance=covariance,
        unidentified=tuple(np.unique(name_of_entry[unidentified]).tolist()),
        boundary=tuple(np.unique(name_of_entry[boundary]).tolist()),
    )


def _unidentified(changes: np.ndarray, concave: np.ndarray, uninformed: np.ndarray) -> np.ndarray:
    """Mark the entries that change along a direction in which the objective does not fall.

    Args:
        changes: each entry's change (rows) along each direction of the `Spectrum` (columns).
        concave: the directions in which the objective falls.
        uninformed: the directions in which even the complete data has no information.
    """
    squares = changes**2
    ordinary = squares[:, ~uninformed].sum(axis=1)
    along_ridges = squares[:, ~concave & ~uninformed].sum(axis=1)
    on_ridge = along_ridges > np.sqrt(numerics.epsilon()) * ordinary
    # A unit step along an uninformed direction is huge. The entries that take part in it move by
    # many standard errors, and the others by a small fraction of one.
    return on_ridge | (squares[:, uninformed].sum(axis=1) > ordinary)


def _on_boundary(objective: LocalObjective, runaway: np.ndarray) -> np.ndarray:
    """Mark the entries that are at an end of their range, or whose coordinate is in ``runaway``."""
    problem = objective.problem
    is_runaway = np.isin(np.arange(len(objective.names)), runaway)
    marks = []
    for name, distance in distance_to_boundary(problem, objective.origin).items():
        free = ~parameters.is_fixed(jax.device_get(problem.fixed), name, distance)
        at_end = np.array(free & (distance <= 0))
        at_end[objective.used[name]] |= is_runaway[objective.names == name]
        if isinstance(parameters.constraint_of(problem.model.constraints, name), sets.Simplex):
            # If all other free probabilities are zero, the last one is at the top of its range.
            one_left = (free & ~at_end).sum(axis=-1, keepdims=True) == 1
            at_end |= free & one_left & at_end.any(axis=-1, keepdims=True)
        marks.append(at_end)
    return _flatten(marks).astype(bool)


def _flatten(tree: Params) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


def _warning(diagnosis: Diagnosis, params: Params) -> str:
    """Explain why some standard errors are missing or cannot be trusted."""
    sentences = []
    if diagnosis.kind in ("not stationary", "saddle"):
        sentences.append(f"Standard errors need a maximum, but {_MEANING[diagnosis.kind]}.")
    if names := ", ".join(diagnosis.boundary):
        sentences.append(f"Entries of {names} are on a boundary, and their errors are NaN.")
    if names := ", ".join(diagnosis.unidentified):
        sentences.append(f"Entries of {names} are unidentified, and their errors are NaN.")
    if diagnosis.boundary or diagnosis.unidentified:
        lost = np.isnan(diagnosis.covariance.diagonal()) & ~np.isnan(_flatten(params))
        sentences.append(f"The entries are {_list_entries(params, lost)}.")
    return " ".join(sentences) or f"At params {_MEANING[diagnosis.kind]}."


def _list_entries(params: Params, chosen: np.ndarray) -> str:
    """List the entries that the mask ``chosen`` marks, as in ``coef[1, 0], intercept[1]``."""
    labels = []
    start = 0
    for name, value in parameters.named(params).items():
        marks = chosen[start : start + value.size].reshape(value.shape)
        start += value.size
        if marks.all() and marks.size:
            labels.append(name if marks.size == 1 else f"all of {name}")
        else:
            labels += [f"{name}{index}" for index in np.argwhere(marks).tolist()]
    return parameters.abridge(labels)
