"""Hidden Markov models and grammars."""

import emjax as em
from tests.contract.case import Case

CASES = [
    Case(
        "hmm-poisson-prior",
        em.HMM(em.Poisson(), 2, prior=em.priors.Dirichlet(1.5)),
        truth={"initial": [0.4, 0.6], "transition": [[0.8, 0.2], [0.3, 0.7]], "rate": [2.0, 9.0]},
        lengths=[4, 6, 10] * 30,
    ),
    Case(
        "pcfg",
        em.PCFG(2),
        data=lambda: ["a b", "a a b", "a b b a", "b", "b a", "a a b b"],
        slow=True,
    ),
]
