"""What kind of point a fit has reached, and how precise its estimates are."""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np

from emjax import constraints as sets
from emjax.analysis.information import Information
from emjax.analysis.local_objective import Surface, clearance
from emjax.core import numerics, parameters
from emjax.core.data.containers import to_device
from emjax.core.errors import warn
from emjax.core.model import Model
from emjax.core.problem import make_problem_at
from emjax.core.types import Params

# A warning lists at most this many entries, to stay readable.
_ENTRIES_SHOWN = 12

_MEANING = {
    "maximum": "the objective falls in every direction",
    "saddle": "the objective rises in some direction, so this is no maximum. Try other starts",
    "ridge": "the objective is flat in some direction, so the data does not identify all entries",
    "boundary": "some entries are at the edge of their range, or running off to infinity",
    "not stationary": "the objective still has a slope. Fit for longer, or pass the fit's fixed=",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The outcome of `diagnose`.

    Attributes:
        kind: ``"not stationary"``, ``"saddle"``, ``"boundary"``, ``"ridge"`` or ``"maximum"``;
            the first of these that applies.
        rate: the factor by which a step of plain EM shrinks the error, which is the largest
            fraction of missing information. It leaves out ridges, and exceeds 1 at a saddle.
        gradient_norm: the length of the gradient, in units of the complete-data information. That
            is about the length of the next EM step in standard errors, whatever the data's units.
        covariance: of all entries, in the order of ``jax.flatten_util.ravel_pytree(params)``. It
            is zero for a fixed entry, and NaN for one that is unidentified, on a boundary, or only
            padding.
        unidentified: the parameters with entries that the data does not determine.
        boundary: the parameters with entries on a boundary.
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


def diagnose(model: Model, params: Params, data: Any, *, fixed: Any = None) -> Diagnosis:
    """Say whether ``params`` is a maximum of the objective, and how fast EM converges to it.

    A point within 0.01 nat of a stationary one (0.05 in float32) counts as that point. Second
    derivatives are taken in float64, whatever the precision of the fit.

    Args:
        model: the model, such as ``result.model``.
        params: the point, such as ``result.params``.
        data: the data of the fit.
        fixed: the parameters that the fit held.

    Returns:
        A `Diagnosis` with ``kind``, ``rate``, ``gradient_norm`` and ``covariance``.
    """
    return _diagnose(model, params, data, fixed)[0]


def standard_errors(model: Model, params: Params, data: Any, *, fixed: Any = None) -> Params:
    """The standard errors of a fit from the observed information, shaped like ``params``.

    With a prior, they come from the curvature of the log posterior. A fixed entry gets zero. An
    entry that is unidentified or on a boundary gets NaN, with a warning, and the others' errors
    then take the boundary as known. The arguments are those of `diagnose`.
    """
    diagnosis, like = _diagnose(model, params, data, fixed)
    if diagnosis.kind != "maximum":
        warn(_complaint(diagnosis, like))
    errors = np.sqrt(diagnosis.covariance.diagonal()).astype(numerics.float_dtype())
    leaves, structure = jax.tree.flatten(like)
    parts = np.split(errors, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
    return jax.device_put(jax.tree.unflatten(structure, shaped))


def _diagnose(model: Model, params: Params, data: Any, fixed: Any) -> tuple[Diagnosis, Params]:
    """The diagnosis, and the parameters as a result would hold them."""
    problem, params = make_problem_at(model, params, data, fixed)
    if numerics.is_traced((problem, params)):
        raise TypeError("Standard errors and diagnoses run on the host, not under jit or grad.")
    constraints, epsilon = problem.model.constraints, numerics.epsilon()
    params = parameters.padding_to_zero(jax.device_get(params), constraints)
    shown = parameters.padding_to_nan(params, constraints)
    for name, value in parameters.named(params).items():
        constraint = parameters.constraint_of(constraints, name)
        if valid := constraint.violation(value) if np.isfinite(value).all() else "finite":
            raise ValueError(f"params[{name!r}] must be {valid}.")

    # Second derivatives hold a variance's third power, which leaves the range of float32 in
    # ordinary units. A model that insists on float32 raises a TypeError, and then has its way.
    with contextlib.suppress(TypeError), jax.enable_x64(True):
        wide, point = to_device(jax.device_get((problem, params)))
        return _interpret(Information(wide, jax.device_get(point), epsilon), shown), shown
    return _interpret(Information(problem, params, epsilon), shown), shown


def _interpret(information: Information, shown: Params) -> Diagnosis:
    """The diagnosis of the point ``shown``, in which padding is NaN."""
    params = information.surface.origin
    surface, spectrum, flat = information.surface, information.spectrum, information.flat
    columns = [_flatten(probe.tangent) for probe in surface.along(information.live)]
    jacobian = np.reshape(columns, (len(columns), _flatten(params).size)).T
    motion = jacobian @ spectrum.directions
    firm = ~flat & (spectrum.shares > 0)
    root = motion[:, firm] / np.sqrt(spectrum.shares[firm])
    covariance = root @ root.T

    boundary = _on_boundary(surface, information.runaway)
    unidentified = ~boundary & _moves_freely(motion, firm, spectrum.void)
    unknown = boundary | unidentified | np.isnan(_flatten(shown))
    covariance[unknown] = covariance[:, unknown] = np.nan
    kinds = {
        "not stationary": not information.stationary,
        "saddle": information.repelled or (~flat & ~firm).any(),
        "boundary": boundary.any(),
        "ridge": flat.any(),
        "maximum": True,
    }
    named = parameters.named(params)
    owners = np.repeat(list(named), [value.size for value in named.values()])
    return Diagnosis(
        kind=next(kind for kind, applies in kinds.items() if applies),
        rate=float(1 - spectrum.shares[~flat].min(initial=1)),
        gradient_norm=information.gradient_norm,
        covariance=covariance,
        unidentified=tuple(np.unique(owners[unidentified]).tolist()),
        boundary=tuple(np.unique(owners[boundary]).tolist()),
    )


def _moves_freely(motion: np.ndarray, firm: np.ndarray, void: np.ndarray) -> np.ndarray:
    """Which entries change along a direction that is not ``firm``.

    ``motion`` holds each entry's change along each direction of the `Spectrum`.
    """
    squares = motion**2
    ordinary = squares[:, ~void].sum(axis=1)
    on_ridge = squares[:, ~firm & ~void].sum(axis=1) > np.sqrt(numerics.epsilon()) * ordinary
    # A void direction has so little information that a unit step along it is huge. The entries that
    # take part move by many standard errors, and the others by a small fraction of one.
    return on_ridge | (squares[:, void].sum(axis=1) > ordinary)


def _on_boundary(surface: Surface, runaway: np.ndarray) -> np.ndarray:
    """Which of all the entries are at an end of their range, or have ``runaway`` coordinates."""
    problem, marks = surface.problem, []
    leaving = np.isin(np.arange(len(surface.owners)), runaway)
    for name, room in clearance(problem, surface.origin).items():
        free = ~parameters.is_fixed(jax.device_get(problem.fixed), name, room)
        edge = np.array(free & (room <= 0))
        edge[surface.used[name]] |= leaving[surface.owners == name]
        if isinstance(parameters.constraint_of(problem.model.constraints, name), sets.Simplex):
            # The last probability left is at its upper end.
            alone = (free & ~edge).sum(axis=-1, keepdims=True) == 1
            edge |= free & alone & edge.any(axis=-1, keepdims=True)
        marks.append(edge)
    return _flatten(marks).astype(bool)


def _flatten(tree: Params) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


def _complaint(diagnosis: Diagnosis, params: Params) -> str:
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
    """The ``chosen`` ones of all the entries in words, such as ``coef[1, 0], intercept[1]``."""
    labels, start = [], 0
    for name, value in parameters.named(params).items():
        marks = chosen[start : start + value.size].reshape(value.shape)
        start += value.size
        if marks.all() and marks.size:
            labels.append(name if marks.size == 1 else f"all of {name}")
        else:
            labels += [f"{name}{index}" for index in np.argwhere(marks).tolist()]
    more = len(labels) - _ENTRIES_SHOWN
    return ", ".join(labels[:_ENTRIES_SHOWN]) + (f" and {more} more" if more > 0 else "")
