"""Spectral starts: the method of moments, after Anandkumar, Ge, Hsu, Kakade and Telgarsky (2014).

For some models, the data's low-order moments can be brought into the form

    M₂ = Σ wⱼ μⱼ μⱼᵀ,    M₃ = Σ wⱼ μⱼ ⊗ μⱼ ⊗ μⱼ,

with the components' weights wⱼ and vectors μⱼ. In coordinates where M₂ is the identity, the √wⱼ μⱼ
are orthonormal, and they are the eigenvectors of M₃ contracted with almost any vector. This file
has that decomposition, then each model's moments, then the parameters that follow from them.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.data.packing import PackedSequences
from emjax.core.family import Family
from emjax.core.module import for_device
from emjax.core.numerics import linalg, matmul
from emjax.core.runtime.compilation import jit
from emjax.core.types import Array, Key, Params
from emjax.families.categorical import Categorical
from emjax.families.gaussian.family import Gaussian
from emjax.families.multinomial import Multinomial

# How many random vectors M₃ is contracted with. The best result is kept.
_CONTRACTIONS = 8


class LowRankMoments(NamedTuple):
    """``second`` is M₂ ``(m, m)``. ``third(W)`` is M₃ with ``W (m, k)`` applied along each axis."""

    second: Array
    third: Callable[[Array], Array]


def cube(weights: Array, a: Array, b: Array, c: Array) -> Array:
    """Σᵢ weightsᵢ aᵢ ⊗ bᵢ ⊗ cᵢ over rows ``(n, k)``."""
    return numerics.einsum("na,nb,nc->abc", weights[:, None] * a, b, c)


def rotations(tensor: Array) -> Array:
    """The sum of the three cyclic orders of a tensor's axes."""
    return tensor + tensor.transpose(1, 2, 0) + tensor.transpose(2, 0, 1)


def independence(moments: LowRankMoments, k: int) -> Array:
    """The k-th eigenvalue of M₂ over the first, which is zero unless the μⱼ are independent."""
    values = linalg.singly(jnp.linalg.eigvalsh, moments.second)
    return values[-k] / values[-1]


def decompose(key: Key, moments: LowRankMoments, k: int) -> tuple[Array, Array]:
    """The weights ``(k,)`` and the vectors ``(k, m)``."""
    values, vectors = linalg.singly(jnp.linalg.eigh, moments.second)
    roots = jnp.sqrt(jnp.maximum(values[-k:], numerics.epsilon() * values[-1]))
    tensor = moments.third(vectors[:, -k:] / roots)
    directions = jax.random.normal(key, (_CONTRACTIONS, k), tensor.dtype)
    slices = linalg.symmetrize(numerics.einsum("abc,ic->iab", tensor, directions))
    bases = linalg.transpose(linalg.singly(jnp.linalg.eigh, slices)[1])
    # Close eigenvalues mix their vectors, so keep the basis that makes the tensor most diagonal.
    diagonals = numerics.einsum("abc,ija,ijb,ijc->ij", tensor, bases, bases, bases)
    best = (diagonals**2).sum(axis=1).argmax()
    # Each is ±1 / √w, and a weight is at most 1.
    scales = jnp.copysign(jnp.maximum(jnp.abs(diagonals[best]), 1), diagonals[best])
    found = numerics.matmul(scales[:, None] * bases[best] * roots, vectors[:, -k:].T)
    return scales**-2 / (scales**-2).sum(), found


# The moments of Gaussian mixtures, multinomial mixtures and categorical chains.


def of_spherical_normals(z: Array, weights: Array, k: int) -> LowRankMoments:
    """Moments with μⱼ = (1, meanⱼ), from centred rows ``z (n, d)`` whose ``weights`` sum to 1.

    After Hsu and Kakade: the means span at most k - 1 directions, so the others show the noise,
    whose share of each moment can then be taken out.
    """
    variances, axes = linalg.singly(jnp.linalg.eigh, matmul(weights * z.T, z))
    n_noise_axes = z.shape[1] - k + 1
    rows = jnp.concatenate([jnp.ones_like(z[:, :1]), z], axis=1)
    noise_mask = jnp.diag(jnp.ones_like(rows[0]).at[0].set(0))
    by_variance = matmul(weights * (matmul(z, axes[:, :n_noise_axes]) ** 2).mean(axis=1), rows)

    def third(basis: Array) -> Array:
        y, noise = matmul(rows, basis), matmul(basis.T, matmul(noise_mask, basis))
        return cube(weights, y, y, y) - rotations(matmul(by_variance, basis)[:, None, None] * noise)

    return LowRankMoments(
        matmul(weights * rows.T, rows) - variances[:n_noise_axes].mean() * noise_mask, third
    )


def of_counts(counts: Array, weights: Array) -> LowRankMoments:
    """Moments of the probabilities, from pairs and triples of draws in ``counts (n, c)``."""
    total = counts.sum(axis=1)
    weights = jnp.where(total >= 3, weights, 0)
    pairs = numerics.divide(weights, weights.sum() * total * (total - 1))
    triples = numerics.divide(pairs, total - 2)

    def third(basis: Array) -> Array:
        y = matmul(counts, basis)
        twice = cube(jnp.ones_like(basis[:, 0]), basis, basis, matmul(triples * counts.T, y))
        thrice = cube(matmul(triples, counts), basis, basis, basis)
        return cube(triples, y, y, y) - rotations(twice) + 2 * thrice

    return LowRankMoments(matmul(pairs * counts.T, counts) - jnp.diag(matmul(pairs, counts)), third)


def of_triples(codes: Array, weights: Array, c: int, k: int) -> tuple[LowRankMoments, Array]:
    """Moments of the emissions, from ``codes (3, n)`` of consecutive steps, and p(this, next).

    Given the middle state the three are independent, and linear maps turn the outer two into
    views with the same conditional mean as the middle one.
    """

    def table(a: int, b: int) -> Array:
        return jnp.zeros((c, c), weights.dtype).at[codes[a], codes[b]].add(weights)

    left, values, right = linalg.singly(jnp.linalg.svd, table(0, 2))
    inverse = matmul(numerics.divide(right[:k].T, values[:k]), left[:, :k].T)
    before, after = matmul(table(1, 2), inverse), matmul(table(1, 0), inverse.T)

    def third(basis: Array) -> Array:
        views = matmul(before.T, basis), basis, matmul(after.T, basis)
        tensor = cube(weights, *(view[step] for view, step in zip(views, codes, strict=True)))
        return rotations(tensor + tensor.transpose(0, 2, 1)) / 6

    return LowRankMoments(linalg.symmetrize(matmul(before, table(0, 1))), third), table(1, 2)


# From the decomposed moments to starting parameters.

_OTHERWISE = 'Use fewer components, or another start such as init="kmeans".'


class HasComponents(Protocol):
    """What a spectral start needs of a `Mixture` or an `HMM`."""

    @property
    def family(self) -> Family: ...

    @property
    def n_components(self) -> int: ...

    @property
    def init(self) -> Callable[..., Params]: ...


class MomentEquations(NamedTuple):
    """A model's moments, and a function from the weights and vectors in them to parameters."""

    moments: LowRankMoments
    to_params: Callable[[Key, Array, Array], Params]


def spectral_start(model: HasComponents, key: Key, data: Rows | PackedSequences) -> Params:
    """Starting parameters. Restarts differ only in the contractions that they try."""
    equations = _equations(model, data)
    return equations.to_params(key, *decompose(key, equations.moments, model.n_components))


def check_spectral(model: HasComponents, data: Rows | PackedSequences) -> None:
    """Raise a ``ValueError`` if the moments of ``data`` cannot identify the components."""
    ratio = _independence(for_device(model), data)
    if not numerics.is_traced(ratio) and not ratio > 100 * numerics.epsilon():
        raise ValueError(
            f'init="spectral" needs the moments of the data to have rank {model.n_components}, and '
            "they have less: the components are not linearly independent, or there are too few "
            f"draws in a row or steps in a sequence (three are needed). {_OTHERWISE}"
        )


@jit
def _independence(model: HasComponents, data: Rows | PackedSequences) -> Array:
    return independence(_equations(model, data).moments, model.n_components)


def _equations(model: HasComponents, data: Rows | PackedSequences) -> MomentEquations:
    family = model.family
    if isinstance(data, Rows) and isinstance(family, Gaussian):
        return _gaussian(model, data)
    if isinstance(data, Rows) and isinstance(family, Multinomial):
        return _multinomial(model, data)
    if isinstance(data, PackedSequences) and isinstance(family, Categorical):
        return _chain(model, data, family.width)
    raise ValueError(
        'init="spectral" is for mixtures of Gaussian or Multinomial and for an HMM of Categorical, '
        f'not {model!r}. Use another start, such as init="kmeans".'
    )


def _gaussian(model: HasComponents, rows: Rows) -> MomentEquations:
    k, complete = model.n_components, ~jnp.isnan(rows.values).any(axis=1) & (rows.weights > 0)
    _require_rank(k, rows.values.shape[1], "columns")
    weights = complete * rows.weights / (complete * rows.weights).sum()
    centre = numerics.matmul(weights, jnp.where(complete[:, None], rows.values, 0))
    offsets = jnp.where(complete[:, None], rows.values - centre, 0)
    scale = jnp.sqrt(numerics.matmul(weights, offsets**2).mean())

    def to_params(key: Key, _: Array, vectors: Array) -> Params:
        means = centre + scale * numerics.divide(vectors[:, 1:], vectors[:, :1])
        # The moments do not give general covariances, but the rows nearest each mean do.
        return model.init(key, rows, strategy="kmeans++", given={"mean": means})

    return MomentEquations(of_spherical_normals(offsets / scale, weights, k), to_params)


def _multinomial(model: HasComponents, rows: Rows) -> MomentEquations:
    _require_rank(model.n_components, rows.values.shape[1], "categories")
    weights = jnp.where(jnp.isnan(rows.values).any(axis=1), 0, rows.weights)
    return MomentEquations(
        of_counts(jnp.nan_to_num(rows.values), weights),
        lambda _, weights, vectors: {"weights": weights, "probs": _probabilities(vectors)},
    )


def _chain(model: HasComponents, packed: PackedSequences, c: int) -> MomentEquations:
    k, rows = model.n_components, packed.rows()
    _require_rank(k, c, "categories")
    if rows.values.shape[1] != 1:
        raise ValueError(f'init="spectral" takes one column of categories. {_OTHERWISE}')
    codes = jnp.stack([jnp.roll(rows.values[:, 0], -step) for step in range(3)])
    starts = packed.starts.ravel()
    broken = jnp.roll(starts, -1) | jnp.roll(starts, -2) | jnp.isnan(codes).any(axis=0)
    weights = jnp.where(broken, 0, rows.weights)
    codes = jnp.nan_to_num(codes).astype(jnp.int32)
    found, pairs = of_triples(codes, weights / weights.sum(), c, k)

    def to_params(_: Key, shares: Array, vectors: Array) -> Params:
        probs = _probabilities(vectors)
        inverse = linalg.singly(jnp.linalg.pinv, probs)
        joint = numerics.matmul(inverse.T, numerics.matmul(pairs, inverse))
        return {"initial": shares, "transition": _probabilities(joint), "probs": probs[:, None]}

    return MomentEquations(found, to_params)


def _probabilities(estimates: Array) -> Array:
    """Make estimates positive and sum to 1. They can be negative, and EM never leaves a zero."""
    positive = jnp.maximum(estimates, 0)
    positive = numerics.divide(positive, positive.sum(axis=-1, keepdims=True))
    positive += 0.01 / estimates.shape[-1]
    return positive / positive.sum(axis=-1, keepdims=True)


def _require_rank(k: int, available: int, what: str) -> None:
    if k > available:
        raise ValueError(
            f'init="spectral" needs at least as many {what} as components for its moments to have '
            f"full rank, but there are {available} for {k}. {_OTHERWISE}"
        )
