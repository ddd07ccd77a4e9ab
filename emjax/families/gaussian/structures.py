"""mclust's covariance models, as the sets of covariances that they allow.

A code's three letters say whether the components' volume, shape and orientation are Equal, Vary,
or are those of the Identity. Each model is a `Structure`: a constraint on ``cov``, through which
gradient methods, accelerators and standard errors stay within the model. The models' M-steps are
in ``structured_m_step.py``.

A structure's coordinates have the shape of ``cov``. For each component, the first entry of the
diagonal scales the volume, the rest of the diagonal changes the shape, and the entries below the
diagonal change the orientation. Whatever is equal takes the first component's coordinates.
"""

from collections.abc import Callable
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from emjax.constraints import positive_definite
from emjax.core import numerics
from emjax.core.numerics import jacobi, linalg
from emjax.core.projection import Projectable
from emjax.core.types import Array, HostArray
from emjax.families.gaussian import structured_m_step
from emjax.families.gaussian.covariance import LAYOUTS, Layout
from emjax.families.gaussian.structured_m_step import Sharing

# How far a user's covariances may be from the model, relative to themselves. The first allows for
# values typed to a few digits. The second allows for float32, and grows with the conditioning.
_TOLERANCE = 1e-3
_ROUNDING = 1e-5


class Structure(Projectable):
    """The covariances of ``k`` components that have a volume, shape or orientation in common.

    Any axes before the components' belong to separate sets of components, as in a nested model.

    Attributes:
        sharing: whether the volumes and the shapes are equal.
        layout: how ``cov`` is stored.
    """

    sharing: Sharing
    layout: ClassVar[Layout] = LAYOUTS["full"]

    # What each kind of structure defines, for one set of components.

    @property
    def equal_orientation(self) -> Any:
        """Whether all components have the same orientation. It may be traced."""
        raise NotImplementedError

    def _estimate(self, samples: Array, shares: Array, current: Array | None) -> Array:
        """Return the likeliest covariances. ``current`` is a valid guess at them, or None."""
        raise NotImplementedError

    def _move(self, origin: Array, step: Array) -> Array:
        raise NotImplementedError

    def _difference(self, origin: Array, value: Array) -> Array:
        raise NotImplementedError

    # The M-step.

    def maximize(self, scatter: Array, count: Array, current: Array) -> Array:
        """Maximise -½ Σₖ [countₖ log det Σₖ + tr Σₖ⁻¹ scatterₖ], from the ``current`` ``cov``.

        A component without rows keeps what is its own, and takes what is shared from the others.
        """
        samples = numerics.divide(*self.layout.pool(scatter, count), current)
        samples = linalg.symmetrize(samples) if self.layout.dense else samples
        cov = self._estimate(samples, numerics.divide(count, count.sum(), 1 / len(count)), current)
        # There is no maximum if a sample covariance that matters is singular. Return the samples
        # then, so that the fit sees the singular one and reports a collapse.
        return jnp.where(jnp.isfinite(cov).all(), cov, samples)

    def rows_needed(self, d: int) -> Any:
        """Return the fewest rows with which a component cannot become singular."""
        volume, shape = self.sharing.volume, self.sharing.shape
        return shape * 2 * (1 - volume) + (1 - shape) * self.layout.rows_needed(d)

    def copies(self, k: int, d: int) -> Array:
        """Return how often ``cov`` repeats each of its matrices or variances."""
        identical = (self.sharing.volume * self.sharing.shape > 0) & self.equal_orientation
        return jnp.where(identical, k, 1) * jnp.where(self.sharing.sphere > 0, d, 1)

    # The constraint.

    def move(self, origin: Array, step: Array, is_fixed: Array) -> Array:
        return self._each_set(self._move, origin, step)

    def difference(self, origin: Array, value: Array, is_fixed: Array) -> Array:
        return self._each_set(self._difference, origin, value)

    def project(self, value: Array) -> Array:
        return _project(self, value)

    def used(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.tril(np.ones(shape, bool)) if self.layout.dense else np.ones(shape, bool)

    def free(self, origin: Array, is_fixed: Array) -> Array:
        return ~is_fixed & self._independent(is_fixed.shape)

    def count(self, is_fixed: HostArray) -> Any:
        return (~is_fixed & self._independent(is_fixed.shape)).sum()

    def violation(self, value: np.ndarray) -> str | None:
        sets = value.reshape(-1, *value.shape[-self._ndim :])
        sets = sets[~np.isnan(sets).reshape(len(sets), -1).all(axis=1)]
        if np.isnan(sets).any():
            return "given whole or not at all, since the components share a part of it"
        if self.layout.dense and (requirement := positive_definite.violation(sets)):
            return requirement
        if not self.layout.dense and (sets <= 0).any():
            return "positive"
        # Under a user's jit the projection is traced, and nothing more can be checked.
        if not len(sets) or numerics.is_traced(nearest := self.project(jnp.asarray(sets))):
            return None
        return None if self._is_close(sets, np.asarray(nearest)) else self._requirement()

    def _is_close(self, value: np.ndarray, other: np.ndarray) -> bool:
        """Whether ``other`` differs from ``value`` only by rounding, whatever the units."""
        blocks = (self.layout.blocks(cast(Array, cov)) for cov in (value, other))
        value, other = (np.asarray(block, np.float64) for block in blocks)
        whitener = np.linalg.inv(np.linalg.cholesky(value))
        distance = np.abs(whitener @ (other - value) @ whitener.swapaxes(-1, -2)).max()
        inflation = ((whitener**2).sum(axis=-2) * np.einsum("...ii->...i", value)).max()
        return bool(distance <= _TOLERANCE + _ROUNDING * inflation)

    def _requirement(self) -> str:
        """Return words that complete "must be ..."."""
        sharing = self.sharing
        parts = {
            "volume (determinant)": sharing.volume > 0,
            "shape": sharing.shape > sharing.sphere,
            "orientation (eigenvectors)": self.layout.dense and self.equal_orientation,
        }
        equal = " and ".join(name for name, is_equal in parts.items() if is_equal)
        requirements = ["the same in every column"] if sharing.sphere else []
        requirements += [f"of the same {equal} in every component"] if equal else []
        return " and ".join(requirements)

    def _independent(self, shape: tuple[int, ...]) -> Any:
        """Mark the coordinates that are not copies of the first component's, or always zero."""
        sharing = self.sharing
        component, *rest = np.indices(shape[-self._ndim :])
        row, column = rest[0], rest[-1]
        first = component == 0
        volume = (row == 0) & (column == 0) & (first | (sharing.volume == 0))
        form = (row > 0) & (row == column) & (first | (sharing.shape == 0)) & (sharing.sphere == 0)
        orientation = (row > column) & (first | (self.equal_orientation == 0))
        return volume | form | orientation

    def _log_ratios(self, diagonal: Array) -> Array:
        """Turn the coordinates ``diagonal (k, d)`` into the logs of factors for the variances."""
        volume = jnp.where(self.sharing.volume > 0, diagonal[:1, :1], diagonal[:, :1])
        shape = jnp.where(self.sharing.shape > 0, diagonal[:1], diagonal).at[:, 0].set(0)
        return volume + shape - shape.mean(axis=1, keepdims=True)

    @staticmethod
    def _diagonal_coordinates(log_ratios: Array) -> Array:
        """Undo `_log_ratios`."""
        return (log_ratios - log_ratios[:, :1]).at[:, 0].set(log_ratios.mean(axis=1))

    @property
    def _ndim(self) -> int:
        """The number of axes in the ``cov`` of one set of components."""
        return 3 if self.layout.dense else 2

    def _each_set(self, function: Callable[..., Array], *arrays: Array) -> Array:
        """Map ``function`` over any axes before the components'."""
        for _ in arrays[0].shape[: -self._ndim]:
            function = jax.vmap(function)
        return function(*arrays)


@jax.jit
def _project(structure: Structure, value: Array) -> Array:
    """Take the M-step as if ``value`` held the sample covariances of equally large components."""

    def of_set(value: Array) -> Array:
        cov = structure._estimate(value, jnp.full(len(value), 1 / len(value), value.dtype), None)
        return jnp.where(jnp.isfinite(structure.layout.whiten(cov)[1]).all(), cov, jnp.nan)

    return structure._each_set(of_set, value)


class ScaledMatrices(Structure):
    """EEE, VEE and EVV: Σₖ = λₖ Cₖ. The shape and the orientation are both equal, or both vary."""

    @property
    def equal_orientation(self) -> Any:
        return self.sharing.shape > 0

    def _estimate(self, samples: Array, shares: Array, current: Array | None) -> Array:
        guess = samples if current is None else current
        return structured_m_step.scaled_shapes(self.layout, self.sharing, samples, shares, guess)

    # The coordinates scale the Cholesky factors, which are in proportion if the Cₖ are equal.

    def _move(self, origin: Array, step: Array) -> Array:
        logs = self._log_ratios(linalg.diagonal(step)) / 2
        # The volume scales the whole factor, and not only its diagonal.
        size = jnp.exp(logs.mean(axis=1))[:, None, None]
        below = size * jnp.tril(jnp.where(self.equal_orientation, step[:1], step), -1)
        step = below + self.layout.from_diagonal(logs)
        return positive_definite.move(origin, step, jnp.zeros(origin.shape, bool))

    def _difference(self, origin: Array, value: Array) -> Array:
        step = positive_definite.difference(origin, value, jnp.zeros(origin.shape, bool))
        logs = linalg.diagonal(step)
        below = jnp.tril(step, -1) / jnp.exp(logs.mean(axis=1))[:, None, None]
        return below + self.layout.from_diagonal(self._diagonal_coordinates(2 * logs))


class ScaledDiagonals(ScaledMatrices):
    """EII, VII, EEI, VEI and EVI: Σₖ = λₖ Aₖ, stored as its diagonal."""

    layout = LAYOUTS["diag"]

    @property
    def equal_orientation(self) -> bool:
        return True

    def _move(self, origin: Array, step: Array) -> Array:
        return origin * jnp.exp(self._log_ratios(step))

    def _difference(self, origin: Array, value: Array) -> Array:
        return self._diagonal_coordinates(jnp.log(value / origin))


class _Rotating(Structure):
    """A structure whose coordinates scale the eigenvalues and turn the eigenvectors.

    The rotation is the Cayley transform R = (I - T)⁻¹ (I + T) of an antisymmetric matrix T.
    """

    def _axes(self, cov: Array) -> tuple[Array, Array]:
        """Return the eigenvectors, ``(k, d, d)`` or ``(1, d, d)``, and the eigenvalues."""
        raise NotImplementedError

    def _move(self, origin: Array, step: Array) -> Array:
        vectors, variances = self._axes(origin)
        identity = jnp.eye(origin.shape[-1], dtype=origin.dtype)
        below = jnp.tril(step[: len(vectors)], -1) * self._angle_units(variances)
        turn = below - below.mT
        # (I - T)⁻¹ = (I + TᵀT)⁻¹ (I + T), in which the matrix to invert is positive definite.
        rotation = linalg.solve(
            identity + linalg.product(turn.mT, turn),
            linalg.product(identity + turn, identity + turn),
        )
        factors = jnp.exp(self._log_ratios(linalg.diagonal(step)))
        return jacobi.from_axes(linalg.product(vectors, rotation), variances * factors)

    def _difference(self, origin: Array, value: Array) -> Array:
        vectors, variances = self._axes(origin)
        k, d = variances.shape
        # Starting at the origin's axes pairs each new axis with the nearest old one.
        groups = value.reshape(len(vectors), -1, d, d)
        new = jacobi.common_axes(groups, jnp.full(groups.shape[1], 1 / groups.shape[1]), vectors)
        rotation = linalg.product(vectors.mT, new.vectors)
        turn = linalg.solve(2 * jnp.eye(d) + rotation + rotation.mT, rotation - rotation.mT)
        diagonal = self._diagonal_coordinates(jnp.log(new.variances.reshape(k, d) / variances))
        below = jnp.tril(turn, -1) / self._angle_units(variances)
        return below + self.layout.from_diagonal(diagonal)

    def _angle_units(self, variances: Array) -> Array:
        """Return the angles ``(1, d, d)`` that change the covariances by about their own size.

        These are small between a long axis and a short one. Measuring rotations in them keeps all
        the coordinates on one scale, whatever the units of the columns.
        """
        spread = jnp.sqrt(variances)
        ratios = spread[:, :, None] / spread[:, None]
        return 1 / (ratios + ratios.mT).max(axis=0, keepdims=True)


class EqualEigenvalues(_Rotating):
    """EEV and VEV: Σₖ = λₖ Dₖ A Dₖᵀ."""

    @property
    def equal_orientation(self) -> bool:
        return False

    def _estimate(self, samples: Array, shares: Array, current: Array | None) -> Array:
        guess = samples if current is None else current
        return structured_m_step.equal_eigenvalues(self.sharing, samples, shares, guess)

    def _axes(self, cov: Array) -> tuple[Array, Array]:
        return structured_m_step.sorted_eigenvectors(cov)


class EqualEigenvectors(_Rotating):
    """EVE and VVE: Σₖ = λₖ D Aₖ Dᵀ."""

    @property
    def equal_orientation(self) -> bool:
        return True

    def _estimate(self, samples: Array, shares: Array, current: Array | None) -> Array:
        start = None if current is None else jacobi.common_axes(current, shares).vectors
        return structured_m_step.common_orientation(self.sharing, samples, shares, start)

    def _axes(self, cov: Array) -> tuple[Array, Array]:
        axes = jacobi.common_axes(cov, jnp.full(len(cov), 1 / len(cov), cov.dtype))
        return axes.vectors[None], axes.variances


#: The codes of the models in which components share nothing, and the covariance types they are.
UNSTRUCTURED = {"VVI": "diag", "VVV": "full"}

#: The other twelve models, by their codes.
STRUCTURES: dict[str, Structure] = {
    code: kind(Sharing(float(code[0] == "E"), float(code[1] != "V"), float(code[1] == "I")))
    for kind, codes in {
        ScaledDiagonals: ["EII", "VII", "EEI", "VEI", "EVI"],
        ScaledMatrices: ["EEE", "VEE", "EVV"],
        EqualEigenvectors: ["EVE", "VVE"],
        EqualEigenvalues: ["EEV", "VEV"],
    }.items()
    for code in codes
}
