import numpy as np

import emjax as em
from tests.contract.case import Case
from tests.gaussians import clusters, some_params, with_missing

NORMAL = some_params("full", 2)
LOADINGS = np.array([[1.0, 0.0], [0.8, 0.6], [-0.5, 1.0], [0.3, -1.2], [1.1, 0.4], [0.2, 0.9]])
FREE = np.full((6, 2), np.nan)
FREE[0, 1] = 0

CASES = [
    Case(
        "student-t",
        em.Mixture(em.StudentT(), 2),
        truth={
            "weights": NORMAL["weights"],
            "mean": 3 * NORMAL["mean"],
            "scale": NORMAL["cov"],
            "df": [3.0, 4.0],
        },
        n=2000,
        slow=True,
    ),
    Case(
        "common-orientation",
        em.Mixture(em.Gaussian("EVE"), 2),
        data=lambda: clusters(60, 3),
        slow=True,
    ),
    Case(
        "equal-shape-hmm",
        em.HMM(em.Gaussian("VEV"), 2),
        data=lambda: clusters(60, 2),
        slow=True,
    ),
    Case(
        "variational",
        em.Variational(em.Mixture(em.Gaussian(), 2)),
        data=lambda: clusters(60, 2),
        slow=True,
    ),
    Case(
        "factor-analysis",
        em.FactorAnalysis(2),
        truth={"mean": np.arange(6.0), "loadings": LOADINGS, "noise": np.linspace(0.3, 0.8, 6)},
        fixed={"loadings": FREE},
        n=1000,
    ),
    Case(
        "probabilistic-pca-gaps",
        em.FactorAnalysis(1, "spherical"),
        data=lambda: with_missing(clusters(60, 4), 0.2),
    ),
]
