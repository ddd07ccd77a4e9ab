"""The Kalman filter and the Rauch–Tung–Striebel smoother, in square-root form.

Write the state as x = m + L ξ, where m and L Lᵀ are its mean and covariance given the past, so that
ξ is standard normal. Everything in one step is then linear in ``2 s + d`` independent standard
normals: the whitened transition noise w, the whitened observation noise v, and ξ. Here ``s`` is the
size of the state and ``d`` that of an observation.

So each quantity is stored as a row: its coefficients on those normals, followed by its mean. The
state is the matrix [L | m]. Conditioning on one quantity means projecting its row out of the
others. No covariance is ever subtracted from another, so none can lose definiteness. A variance of
1e7 beside one of 1 costs 3.5 digits, and not 7.

The functions work on ``n`` segments of time side by side, in the layout of `matrices`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.data.packing import PackedSequences
from emjax.core.numerics import LOG_2PI, chunks
from emjax.core.types import Array, Params
from emjax.models.state_space import matrices
from emjax.models.state_space.matrices import (
    above,
    beside,
    identity,
    pad,
    product,
    square,
    transpose,
)
from emjax.models.state_space.statistics import equations


class Normal(NamedTuple):
    """A normal distribution for each step: ``mean (t, d)`` and ``cov (t, d, d)``."""

    mean: Array
    cov: Array


class System(NamedTuple):
    """The parameters as the filter takes them: shared `matrices`, with covariances as roots.

    Attributes:
        initial: ``(s, s + 1, 1)``, the first state as [L | m].
    """

    transition: Array
    transition_root: Array
    observation: Array
    observation_root: Array
    initial: Array

    @classmethod
    def of(cls, params: Params) -> "System":
        """Factorise the covariances of ``params``."""
        found = equations(params)
        first, moved, seen = found["initial"], found["transition"], found["observation"]
        initial = jnp.hstack([first.root, first.coefficients])
        parts = params["transition"], moved.root, params["observation"], seen.root, initial
        return cls(*(jnp.asarray(part)[..., None] for part in parts))


class Steps(NamedTuple):
    """The data of each step. The shapes are those of packed sequences, which `segments` rearranges.

    Attributes:
        values: ``(b, t, d)``, less the effect of any covariates, with NaN for missing cells.
        weights: ``(b, t)``.
        follows: ``(b, t)``, false at the first step of a sequence.
        continues: ``(b, t)``, false at the last step of a sequence.
        drift: ``(b, t, s)``, added to the state as it moves into each step; or None.
        observation: ``(b, t, d, s)``, or None if all steps have the system's observation matrix.
    """

    values: Array
    weights: Array
    follows: Array
    continues: Array
    drift: Array | None = None
    observation: Array | None = None

    @classmethod
    def of(cls, params: Params, packed: PackedSequences) -> "Steps":
        """Describe packed sequences, with the effects that ``params`` give to their inputs."""
        rows, starts, drift = packed.steps, packed.starts, None
        values = rows.values
        if rows.covariates is not None:
            values = values - numerics.matmul(rows.covariates, params["observation_coef"].T)
        if rows.latent_covariates is not None:
            drift = numerics.matmul(rows.latent_covariates, params["transition_coef"].T)
        return cls(values, packed.step_weights, ~starts, ~jnp.roll(starts, -1, axis=1), drift)

    def regression_weights(self, column_axis: int) -> tuple[Array, ...]:
        """Return how much each step counts in each of the three `EQUATIONS`."""
        observed = ~jnp.isnan(self.values).all(axis=column_axis)
        return tuple(self.weights * flag for flag in (~self.follows, self.continues, observed))


class Positions(NamedTuple):
    """Where w, x, v and ξ lie among the ``3 s + d`` unknowns of a step."""

    transition_noise: slice
    state: slice
    observation_noise: slice
    whitened_state: slice

    @classmethod
    def of(cls, s: int) -> "Positions":
        """Return the positions for a state of size ``s``."""
        return cls(slice(s), slice(s, 2 * s), slice(2 * s, -s), slice(-s, None))

    @property
    def of_regressions(self) -> tuple[slice, ...]:
        """The unknowns of each of the three `EQUATIONS`: ξ, then (w, x), then (x, v)."""
        x, v = self.state, self.observation_noise
        return self.whitened_state, slice(x.stop), slice(x.start, v.stop)


class Smoothed(NamedTuple):
    """What the filter and the smoother find. The compiler drops the parts that are not used.

    Attributes:
        log_densities: ``(b, t)``, of each observation given the earlier ones.
        means: ``(b, t, 3 s + d)``, the smoothed means of the unknowns (w, x, v, ξ).
        summed_covs: for each regression, the weighted sum of its unknowns' smoothed covariances.
        state_covs: ``(b, t, s, s)``, the smoothed covariance of x.
        filtered: the distribution of x given the observations up to its own step.
    """

    log_densities: Array
    means: Array
    summed_covs: tuple[Array, ...]
    state_covs: Array | None = None
    filtered: Normal | None = None


# One step. A state [L | m] may have several columns of means, which are all updated alike. That
# gives the result as a linear function of something that is not known yet.


class Update(NamedTuple):
    """The result of conditioning on an observation of ``d`` cells.

    Attributes:
        rows: those of x, and then of v and ξ if these are tracked. The normals are (v, ξ).
        errors: the whitened differences of prediction and observation, for each column of means.
        deviations: ``(d, n)``, the standard deviation of each cell given those before it, or zero
            if it is missing.
    """

    rows: Array
    errors: Array
    deviations: Array

    def log_normaliser(self) -> Array:
        """Return the log density ``(n,)`` of a prediction error of zero."""
        missing = self.deviations == 0
        terms = jnp.log(jnp.where(missing, 1, self.deviations)) + ~missing * LOG_2PI / 2
        return -terms.sum(axis=0)


class Decomposition(NamedTuple):
    """The unknowns (w, x, v, ξ) given the observations so far, as ``mean + future ξ' + rest z``.

    Here ξ' is the ξ of the next step, and z is standard normal and independent of all observations.
    """

    mean: Array
    future: Array
    rest: Array


def observe(
    state: Array,
    matrix: Array,
    root: Array,
    offset: Array,
    observed: Array | None = None,
    *,
    track_normals: bool = False,
) -> Update:
    """Condition ``state`` on the ``observed`` rows of ``matrix x + root v + offset`` being zero.

    ``offset`` belongs to the last columns of means. For an ordinary observation it is -y.
    """
    d, (s, columns, _) = len(root), state.shape
    prediction = product(matrix, state) + pad(offset, left=columns - offset.shape[1])
    rows = [beside(root, prediction), pad(state, left=d)]
    if track_normals:
        rows.append(identity(d + s, d + columns))
    found = matrices.gram_schmidt(above(*rows), d, d + s, observed)
    deviations = matrices.diagonal(found.coefficients[:d])
    return Update(found.rest[d:], found.units[:, d + s :], deviations)


def move(update: Update, matrix: Array, root: Array) -> tuple[Array, Decomposition | None]:
    """Return the next state ``matrix x + root w``, and the unknowns if the normals are tracked."""
    s, width = len(root), len(root) + len(update.errors)
    is_tracked = len(update.rows) > s
    moved = product(matrix, update.rows[:s])
    rows = beside(root, moved[:, :width])
    if is_tracked:
        rows = above(rows, identity(s, s + width), pad(update.rows[:, :width], left=s))
    # The units are the next ξ, so the next state's coefficients on them are the next L.
    coefficients, _, rest = matrices.gram_schmidt(rows, s, s + width)
    unknowns = Decomposition(pad(update.rows[:, width:], top=s), coefficients[s:], rest[s:])
    return beside(coefficients[:s], moved[:, width:]), unknowns if is_tracked else None


def filter_step(
    system: System, state: Array, step: Steps, *, track_normals: bool = False
) -> tuple[Array, Update, Decomposition | None]:
    """Take one ``step`` of the filter from its predicted ``state``, and return the next one's."""
    s, columns, _ = state.shape
    if step.drift is not None:
        state += pad(step.drift[:, None], left=columns - 1)
    initial = beside(system.initial[:, :s], pad(system.initial[:, s:], left=columns - s - 1))
    state = jnp.where(step.follows, state, initial)

    observed = ~jnp.isnan(step.values)
    matrix = system.observation if step.observation is None else step.observation
    offset = jnp.where(observed, -step.values, 0)[:, None]
    root = system.observation_root
    update = observe(state, matrix, root, offset, observed, track_normals=track_normals)
    state, unknowns = move(update, system.transition, system.transition_root)
    return state, update, unknowns


# All steps. Arrays have the ``l`` steps of a segment first, and the ``n`` segments last.


class _Filtered(NamedTuple):
    """What the forward pass keeps of each step. Of ``rest`` it keeps only two covariances."""

    log_density: Array
    mean: Array
    future: Array
    whitened_state_cov: Array
    state_cov: Array


#: For each regression, a running sum of covariances and what rounding has dropped from it.
_Sums = list[tuple[Array, Array]]


def smooth(system: System, steps: Steps, first: Array, evidence: Array | None) -> Smoothed:
    """Run the filter and the smoother over segments.

    Args:
        system: the parameters.
        steps: ``(l, ..., n)``.
        first: ``(s, s + 1, n)``, the predicted state at the first step of each segment.
        evidence: ``(s, s + 1, n)``, what all later steps say of the state x that follows each
            segment. It is [H | h], for the observation that H x + h + standard normal noise is
            zero. None if no sequence goes on after its segment.

    Returns:
        The results in the layout of ``steps``. The summed covariances are one for each segment.
    """
    s, _, n = first.shape
    at, k = Positions.of(s), 3 * s + steps.values.shape[1]
    xi, x = at.whitened_state, at.state

    def add_covs(sums: _Sums, step: Steps, left: Array, right: Array) -> _Sums:
        """Add the part ``left rightᵀ`` of the unknowns' covariance to each regression's sum."""
        added = []
        for total, weight, own in zip(
            sums, step.regression_weights(0), at.of_regressions, strict=True
        ):
            factors = left[own], transpose(right[own])
            covs = matrices.compute_once(product, *factors, if_needed=weight.any())
            added.append(chunks.compensated_add(*total, weight * covs))
        return added

    def forward(carry: tuple[Array, _Sums], step: Steps) -> tuple[tuple[Array, _Sums], _Filtered]:
        state, update, unknowns = filter_step(system, carry[0], step, track_normals=True)
        assert unknowns is not None
        mean, future, rest = unknowns
        log_density = update.log_normaliser() - (update.errors[:, 0] ** 2).sum(axis=0) / 2
        kept = _Filtered(log_density, mean, future, square(rest[xi]), square(rest[x]))
        return (state, add_covs(carry[1], step, rest, rest)), kept

    # The backward pass carries the smoothed distribution of the next step's ξ. After the end of a
    # sequence nothing is observed, so there it is standard normal.
    def backward(
        carry: tuple[Normal, _Sums], inputs: tuple[Steps, _Filtered]
    ) -> tuple[tuple[Normal, _Sums], Normal]:
        (following, sums), (step, kept) = carry, inputs
        following = numerics.select(step.continues, following, standard)
        mean = kept.mean + product(kept.future, following.mean)
        spread = product(kept.future, following.cov)
        whitened_cov = kept.whitened_state_cov + product(spread[xi], transpose(kept.future[xi]))
        state_cov = kept.state_cov + product(spread[x], transpose(kept.future[x]))
        sums = add_covs(sums, step, spread, kept.future)
        return (Normal(mean[xi], whitened_cov), sums), Normal(mean[:, 0], state_cov)

    sizes = [len(range(k)[own]) for own in at.of_regressions]
    zeros = [jnp.zeros((size, size, n), first.dtype) for size in sizes]
    (last, sums), kept = lax.scan(forward, (first, [(zero, zero) for zero in zeros]), steps)

    following = standard = Normal(zeros[0][:, :1], zeros[0] + identity(s))
    if evidence is not None:
        update = observe(last, evidence[:, :s], identity(s), evidence[:, s:], track_normals=True)
        following = Normal(update.rows[xi, -1:], square(update.rows[xi, :-1]))
    (_, sums), smoothed = lax.scan(backward, (following, sums), (steps, kept), reverse=True)

    filtered = Normal(kept.mean[:, x, 0], kept.state_cov + jax.vmap(square)(kept.future[:, x]))
    totals = tuple(total for total, _ in sums)
    return Smoothed(kept.log_density, smoothed.mean, totals, smoothed.cov, filtered)
