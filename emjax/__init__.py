"""Expectation-maximisation in JAX: many restarts at once, checked by autodiff."""

from emjax import constraints, datasets, plot, priors
from emjax import typing as typing
from emjax.analysis.bootstrap import bootstrap
from emjax.analysis.bounds import entropy, free_energy, lower_bound, q_function
from emjax.analysis.checking.check import check
from emjax.analysis.diagnose import diagnose, standard_errors
from emjax.analysis.likelihood_ratio import likelihood_ratio_test
from emjax.analysis.select import select
from emjax.core.data.containers import Data
from emjax.core.data.stream import Stream
from emjax.core.errors import ConvergenceWarning, DataError, DataWarning, FitError, PrecisionWarning
from emjax.core.family import Family
from emjax.core.method import Method
from emjax.core.model import Model
from emjax.core.result import Result
from emjax.core.status import Status
from emjax.engine.fit import fit
from emjax.engine.searches.race import Race
from emjax.engine.searches.split_merge import SplitMerge
from emjax.engine.solve import solve, step
from emjax.families.bernoulli import Bernoulli
from emjax.families.categorical import Categorical
from emjax.families.exponential import Exponential
from emjax.families.gamma import Gamma
from emjax.families.gaussian.family import Gaussian
from emjax.families.multinomial import Multinomial
from emjax.families.negative_binomial import NegativeBinomial
from emjax.families.poisson import Poisson
from emjax.families.product import Product
from emjax.families.regression.glm import LogisticRegression, PoissonRegression
from emjax.families.regression.linear import LinearRegression
from emjax.families.student_t import StudentT
from emjax.methods.alpha_em import AlphaEM
from emjax.methods.anderson import Anderson
from emjax.methods.annealed import Annealed
from emjax.methods.conjugate_gradient import ConjugateGradient
from emjax.methods.ecm import ECM
from emjax.methods.em import EM
from emjax.methods.gem import GEM
from emjax.methods.gradient import Gradient
from emjax.methods.hard_em import HardEM
from emjax.methods.incremental_em import IncrementalEM
from emjax.methods.newton import Newton
from emjax.methods.online_em import OnlineEM
from emjax.methods.ordered_subsets import OrderedSubsets
from emjax.methods.quasi_newton import QuasiNewton
from emjax.methods.sparse_em import SparseEM
from emjax.methods.squarem import SQUAREM
from emjax.models.censored.censored import CensoredRegression
from emjax.models.censored.truncated import TruncatedRegression
from emjax.models.factor_analysis.model import FactorAnalysis
from emjax.models.grammar.model import PCFG
from emjax.models.hmm.model import HMM
from emjax.models.irt.model import IRT
from emjax.models.kmeans import KMeans
from emjax.models.latent.continuous import MonteCarlo, Quadrature
from emjax.models.latent.model import Latent
from emjax.models.latent.variable import Discrete
from emjax.models.mixture import Mixture
from emjax.models.state_space.model import StateSpace
from emjax.models.tomography.model import Tomography
from emjax.models.tomography.parallel_beam import ParallelBeam
from emjax.models.variational.model import Variational
from emjax.storage import load, save

__version__ = "0.1.0"

__all__ = [
    "ECM",
    "EM",
    "GEM",
    "HMM",
    "IRT",
    "PCFG",
    "SQUAREM",
    "AlphaEM",
    "Anderson",
    "Annealed",
    "Bernoulli",
    "Categorical",
    "CensoredRegression",
    "ConjugateGradient",
    "ConvergenceWarning",
    "Data",
    "DataError",
    "DataWarning",
    "Discrete",
    "Exponential",
    "FactorAnalysis",
    "Family",
    "FitError",
    "Gamma",
    "Gaussian",
    "Gradient",
    "HardEM",
    "IncrementalEM",
    "KMeans",
    "Latent",
    "LinearRegression",
    "LogisticRegression",
    "Method",
    "Mixture",
    "Model",
    "MonteCarlo",
    "Multinomial",
    "NegativeBinomial",
    "Newton",
    "OnlineEM",
    "OrderedSubsets",
    "ParallelBeam",
    "Poisson",
    "PoissonRegression",
    "PrecisionWarning",
    "Product",
    "Quadrature",
    "QuasiNewton",
    "Race",
    "Result",
    "SparseEM",
    "SplitMerge",
    "StateSpace",
    "Status",
    "Stream",
    "StudentT",
    "Tomography",
    "TruncatedRegression",
    "Variational",
    "bootstrap",
    "check",
    "constraints",
    "datasets",
    "diagnose",
    "entropy",
    "fit",
    "free_energy",
    "likelihood_ratio_test",
    "load",
    "lower_bound",
    "plot",
    "priors",
    "q_function",
    "save",
    "select",
    "solve",
    "standard_errors",
    "step",
]
