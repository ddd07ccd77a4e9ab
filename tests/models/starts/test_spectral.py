import numpy as np
import pytest

import emjax as em

PROBS = [[0.1, 0.1, 0.2, 0.6], [0.3, 0.5, 0.1, 0.1], [0.7, 0.1, 0.1, 0.1]]
CASES = {
    "gaussian": (
        em.Mixture(em.Gaussian("spherical"), 3),
        {"weights": [0.2, 0.3, 0.5], "mean": 5 * np.array(PROBS) - 9, "cov": [0.1, 0.2, 0.15]},
    ),
    "multinomial": (em.Mixture(em.Multinomial(), 3), {"weights": [0.2, 0.3, 0.5], "probs": PROBS}),
    "chain": (
        em.HMM(em.Categorical(4), 2),
        {
            "initial": [0.6, 0.4],
            "transition": [[0.9, 0.1], [0.15, 0.85]],
            "probs": np.array(PROBS)[::2, None],
        },
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_start_alone_is_near_the_truth(name):
    (model, truth), random = CASES[name], np.random.default_rng(0)
    if name == "multinomial":
        x = random.multinomial(8, np.array(PROBS)[random.choice(3, 40_000, p=truth["weights"])])
    else:
        x = model.sample(truth, 0, 40_000)
    start = em.fit(model, x, init="spectral", restarts=1, method=em.EM(), tol=0, max_iter=0)
    for parameter in truth.keys() - {"initial"}:
        np.testing.assert_allclose(start.params[parameter], truth[parameter], atol=0.04)


def test_failed_rank_conditions_are_explained():
    galaxies = em.datasets.load("galaxies")
    with pytest.raises(ValueError, match="as many columns as components"):
        em.fit(em.Mixture(em.Gaussian(), 3), galaxies, init="spectral")
    with pytest.raises(ValueError, match="rank 3"):
        em.fit(em.Mixture(em.Gaussian(), 3), galaxies * [1, 2, 3], init="spectral")
    with pytest.raises(ValueError, match="is for mixtures of Gaussian"):
        em.fit(em.Mixture(em.Poisson(), 2), galaxies, init="spectral")
