"""Classification EM."""

from emjax.core.method import Method, Report
from emjax.core.problem import Problem
from emjax.core.types import Key, Params
from emjax.methods.common.needs import require_temperature


class HardEM(Method):
    """EM with the most probable value of the latent variable in place of its posterior.

    This is classification EM on a mixture, and Viterbi training on an HMM. It maximises
    log p(x, z | θ) over both z and θ, and ``objective`` and ``history`` hold that value. It ends
    after finitely many steps. Where components overlap, its estimates are biased.

    Example:
        >>> import emjax as em
        >>> model = em.Mixture(em.Gaussian(), 2)
        >>> method = em.HardEM()
        >>> result = em.fit(model, em.datasets.load("faithful"), method=method)
        >>> round(float(result.log_likelihood))
        -1130

    References:
        Celeux and Govaert (1992). A classification EM algorithm for clustering and two stochastic
        versions. Computational Statistics and Data Analysis.
    """

    reports_likelihood = False

    def validate(self, problem: Problem) -> None:
        require_temperature(self, problem)

    def init(self, problem: Problem, params: Params, key: Key) -> Params:
        return params

    def step(self, problem: Problem, params: Params) -> tuple[Params, Report]:
        stats, log_joint = problem.e_step(params, temperature=0.0)
        report = Report(params, log_joint, log_joint + problem.log_prior(params))
        return problem.m_step(params, stats), report
