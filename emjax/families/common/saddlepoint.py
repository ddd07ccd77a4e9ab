"""Log densities of counts and waiting times in Loader's saddle-point form.

The textbook x log λ - λ - log x! cancels terms of size x log x, so at a count of a million
float32 keeps no digit of it. Here the large terms cancel on paper instead.
"""

import functools

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.numerics import LOG_2PI
from emjax.core.types import Array

# B₂ᵢ / (2i (2i - 1)), the coefficients of Stirling's series.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def log_poisson(x: Array, mean: Array) -> Array:
    """log(meanˣ exp(-mean) / Γ(x + 1)), for any real ``x`` and ``mean`` of zero or more."""
    some, centre = jnp.where(x > 0, x, 1), jnp.where(mean > 0, mean, 1)
    at_peak = -0.5 * (LOG_2PI + jnp.log(some)) - stirling_error(1 / some)
    inside = jnp.where(mean > 0, at_peak - some * deviance(centre, some), -jnp.inf)
    return jnp.where(x > 0, inside, -mean)


def deviance(value: Array, reference: Array) -> Array:
    """t - 1 - log t at t = ``value / reference``, accurate also where t is near 1."""
    gap = (value - reference) / reference
    near = jnp.abs(gap) < 0.25
    small = jnp.where(near, gap, 0)
    return jnp.where(near, small**2 * deviance_series(small), gap - jnp.log(value / reference))


def deviance_series(gap: Array) -> Array:
    """(u - log(1 + u)) / u² at u = ``gap``, for a gap of at most 1/4 either way."""
    # With v = u / (2 + u), log(1 + u) = 2 (v + v³/3 + v⁵/5 + ...) and u - 2v = uv.
    half = 1 / (2 + gap)
    terms = 4 if _is_single() else 9
    odd = _polynomial(tuple(1 / (2 * i + 3) for i in range(terms)), (gap * half) ** 2)
    return half - 2 * gap * half**3 * odd


def stirling_error(inverse: Array) -> Array:
    """log Γ(n + 1) - log(√(2πn) (n/e)ⁿ) at n = 1 / ``inverse``, which may be zero."""
    shift, terms = (3, 4) if _is_single() else (10, 7)
    large = inverse * shift < 1
    n = 1 / jnp.where(large, 1, inverse)
    # Γ(n + 1) = Γ(m + 1) / ((n + 1) ... m) carries a small n to an m at which the series holds.
    # Unlike log Γ itself, this has derivatives that are cheap.
    m = n + shift
    # As a sum over an axis, since the third derivative of a long product is a huge program.
    ratios = m[..., None] / (n[..., None] + jnp.arange(1, shift, dtype=n.dtype))
    carried = (n + 0.5) * jnp.log(m / n) + jnp.log(ratios).sum(axis=-1) - shift
    small = jnp.where(large, inverse, 1 / m)
    return small * _polynomial(_STIRLING[:terms], small**2) + jnp.where(large, 0, carried)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


@_polynomial.defjvp
def _polynomial_jvp(
    coefficients: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    # Differentiating Horner's rule itself would triple the program with each order.
    derivative = tuple(i * coefficient for i, coefficient in enumerate(coefficients))[1:]
    return _polynomial(coefficients, *primals), _polynomial(derivative, *primals) * tangents[0]


def _is_single() -> bool:
    return numerics.float_dtype().itemsize == 4
