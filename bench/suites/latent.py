"""What a Gaussian mixture costs when it is written as a log joint, beside its closed form."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import multivariate_normal

import emjax as em
from bench.measure import Table, interleave, verdict

K = 3
SHAPES = [(300, 2), (3000, 2), (500, 6), (3000, 6)]
MOST_TIMES = 10


def log_joint(params, x, z):
    log_density = multivariate_normal.logpdf(x, params["mean"][z], params["cov"][z])
    return jnp.log(params["weights"][z]) + log_density


def init(key, x):
    mean = jax.random.choice(key, x, (K,), replace=False)
    return {"weights": jnp.ones(K) / K, "mean": mean, "cov": jnp.stack([jnp.cov(x.T)] * K)}


def clusters(n, d):
    """Clusters with correlated columns, whose centres are about six standard deviations apart."""
    generator = np.random.default_rng(0)
    centres = 4 * np.eye(K, d)
    factors = np.eye(d) + 0.5 * generator.normal(size=(K, d, d)) / np.sqrt(d)
    z = generator.integers(K, size=n)
    return centres[z] + np.einsum("nij,nj->ni", factors[z], generator.normal(size=(n, d)))


def run():
    constraints = {"weights": em.constraints.simplex, "cov": em.constraints.positive_definite}
    models = {
        "closed form": em.Mixture(em.Gaussian(), K),
        "log joint": em.Latent(log_joint, em.Discrete(K), init, constraints),
    }
    rows = []
    for n, d in SHAPES:
        x = clusters(n, d)
        calls = {name: functools.partial(em.fit, model, x) for name, model in models.items()}
        closed, latent = interleave(calls).values()
        ratio = latent.warm / closed.warm
        gap = float(latent.value.log_likelihood - closed.value.log_likelihood)
        print(f"{n} × {d}: {ratio:.1f}×, at most {MOST_TIMES}: {verdict(ratio <= MOST_TIMES)}")
        first = f"{latent.first:.1f} s / {closed.first:.1f} s"
        warm = f"{1000 * latent.warm:,.0f} ms / {1000 * closed.warm:,.0f} ms"
        rows.append([f"{n:,} × {d}", first, warm, f"{ratio:.1f}", f"{gap:+.2f}"])
    columns = ["data", "first call, log joint / closed form", "warm", "warm ratio"]
    yield Table("latent", [*columns, "difference in log-likelihood"], rows)
