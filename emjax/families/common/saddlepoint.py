"""Log densities of counts and waiting times in Loader's saddle-point form.

The textbook x log λ - λ - log x! cancels terms of size x log x, so at a count of a million
float32 keeps no digit of it. Here Stirling's formula cancels the large terms algebraically:

    log p(x) = -½ log(2π x) - stirling_error(1 / x) - x deviance(λ, x).

See Loader (2000), "Fast and accurate computation of binomial probabilities".
"""

import functools

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.numerics import LOG_2PI
from emjax.core.runtime.settings import derivative_rule
from emjax.core.types import Array

# B₂ᵢ / (2i (2i - 1)), the coefficients of Stirling's series.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)

#: `deviance_series` is accurate to the working precision for arguments smaller than this.
SERIES_RADIUS = 0.25


def log_poisson(x: Array, mean: Array) -> Array:
    """Return log(meanˣ exp(-mean) / Γ(x + 1)), for any real ``x`` and ``mean`` of zero or more."""
    # Zeros are handled at the end. Replacing them by 1 until then keeps NaN out of the gradient.
    safe_x = jnp.where(x > 0, x, 1)
    safe_mean = jnp.where(mean > 0, mean, 1)
    at_peak = -0.5 * (LOG_2PI + jnp.log(safe_x)) - stirling_error(1 / safe_x)
    if_positive = jnp.where(mean > 0, at_peak - safe_x * deviance(safe_mean, safe_x), -jnp.inf)
    return jnp.where(x > 0, if_positive, -mean)


def deviance(value: Array, reference: Array) -> Array:
    """Return t - 1 - log t at t = ``value / reference``, accurately also where t is near 1."""
    u = (value - reference) / reference
    near = jnp.abs(u) < SERIES_RADIUS
    small = jnp.where(near, u, 0)
    return jnp.where(near, small**2 * deviance_series(small), u - jnp.log(value / reference))


def deviance_series(u: Array) -> Array:
    """Return (u - log(1 + u)) / u² by its series, for |u| below `SERIES_RADIUS`."""
    # With v = u / (2 + u), log(1 + u) = 2 (v + v³/3 + v⁵/5 + ...) and u - 2v = uv.
    v_over_u = 1 / (2 + u)
    n_terms = 4 if _is_float32() else 9  # Later terms are below the working precision.
    tail = _polynomial(tuple(1 / (2 * i + 3) for i in range(n_terms)), (u * v_over_u) ** 2)
    return v_over_u - 2 * u * v_over_u**3 * tail


def stirling_error(inverse: Array) -> Array:
    """Return log Γ(n + 1) - log(√(2πn) (n/e)ⁿ) at n = 1 / ``inverse``.

    The argument is the reciprocal so that n may be infinite.
    """
    # From n = shift on, this many terms of Stirling's series reach the working precision.
    shift, n_terms = (3, 4) if _is_float32() else (10, 7)
    large = inverse * shift < 1
    # For a smaller n, evaluate the series at m = n + shift, and come back down by the recurrence
    # Γ(n + 1) = Γ(m + 1) / ((n + 1) ... m). Unlike log Γ itself, this is cheap to differentiate.
    n = 1 / jnp.where(large, 1, inverse)
    m = n + shift
    # Sum logarithms over an axis: the third derivative of a long product is a huge program.
    ratios = m[..., None] / (n[..., None] + jnp.arange(1, shift, dtype=n.dtype))
    correction = (n + 0.5) * jnp.log(m / n) + jnp.log(ratios).sum(axis=-1) - shift
    small = jnp.where(large, inverse, 1 / m)
    return small * _polynomial(_STIRLING[:n_terms], small**2) + jnp.where(large, 0, correction)


def stirling_error_slope(n: Array) -> Array:
    """Return the derivative of Stirling's error with respect to n: ψ(n) - log n + 1 / 2n."""
    _, slope = jax.jvp(lambda n: stirling_error(1 / n), (n,), (jnp.ones_like(n),))
    return slope


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Evaluate Σᵢ coefficients[i] xⁱ by Horner's rule."""
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


@_polynomial.defjvp
@derivative_rule
def _polynomial_jvp(
    coefficients: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    # The derivative is another polynomial. Letting JAX differentiate Horner's rule instead would
    # triple the size of the program with each order of derivative.
    derivative = tuple(i * coefficient for i, coefficient in enumerate(coefficients))[1:]
    return _polynomial(coefficients, *primals), _polynomial(derivative, *primals) * tangents[0]


def _is_float32() -> bool:
    return numerics.float_dtype().itemsize == 4
