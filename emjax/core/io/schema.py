"""The names that files give to emjax's classes and to their fields.

These names are part of the file format, so none may change. If a class or an attribute is renamed
in the code, list it in `RENAMED_CLASSES` or `RENAMED_FIELDS`. If a class gains an attribute, add it
to `FIELDS`, and give the class a default for it, which older files will need.
"""

#: Each class that a file may hold, with all the fields that it may have there.
FIELDS = {
    "emjax.constraints.Equal": "",
    "emjax.constraints.Interval": "high low",
    "emjax.constraints.Positive": "",
    "emjax.constraints.PositiveDefinite": "",
    "emjax.constraints.Real": "",
    "emjax.constraints.Simplex": "",
    "emjax.constraints.UnitVector": "",
    "emjax.core.Beta": "a b",
    "emjax.core.Described": "description",
    "emjax.core.Flaw": "category cause cure fatal",
    "emjax.core.Gamma": "rate shape",
    "emjax.core.Restarts": (
        "causes flaws history log_likelihood n_evaluations n_iter n_reseeds objective params "
        "resolution status"
    ),
    "emjax.core.Result": (
        "fixed history log_likelihood method model n_iter n_observations n_parameters objective "
        "params restarts status"
    ),
    "emjax.engine.GainInQ": "max_iter tol",
    "emjax.engine.ParameterChange": "max_iter tol",
    "emjax.engine.Race": "",
    "emjax.engine.RemainingGain": "max_iter tol",
    "emjax.engine.Search": "",
    "emjax.engine.SplitMerge": "candidates",
    "emjax.engine.Starts": "common complete separate strategy",
    "emjax.families.Bernoulli": "prior",
    "emjax.families.Categorical": "categories n_categories prior sizes",
    "emjax.families.Design": "centre cov redundant",
    "emjax.families.EqualEigenvalues": "sharing",
    "emjax.families.EqualEigenvectors": "sharing",
    "emjax.families.Exponential": "prior",
    "emjax.families.Frame": "centre factor gaps grain padding variance whitener",
    "emjax.families.Gamma": "prior",
    "emjax.families.Gaussian": "covariance frame monotone prior raw_moments ridge structure",
    "emjax.families.LinearRegression": "constraints design prior raw_moments unit whitening",
    "emjax.families.LogisticRegression": "design equal_trials trials",
    "emjax.families.Multinomial": "prior total",
    "emjax.families.NegativeBinomial": "",
    "emjax.families.Placement": "positions width",
    "emjax.families.Poisson": "prior",
    "emjax.families.PoissonRegression": "design",
    "emjax.families.Product": "families names placement selections sizes",
    "emjax.families.ScaledDiagonals": "sharing",
    "emjax.families.ScaledMatrices": "sharing",
    "emjax.families.Sharing": "shape sphere volume",
    "emjax.families.StudentT": "frame prior",
    "emjax.methods.AlphaEM": "alpha",
    "emjax.methods.Anderson": "order",
    "emjax.methods.Annealed": "steps temperature",
    "emjax.methods.ConjugateGradient": "",
    "emjax.methods.ECM": "blocks",
    "emjax.methods.EM": "",
    "emjax.methods.GEM": "optimizer steps",
    "emjax.methods.Gradient": "optimizer",
    "emjax.methods.HardEM": "",
    "emjax.methods.HybridEM": "",
    "emjax.methods.IncrementalEM": "n_blocks",
    "emjax.methods.MonteCarloEM": "",
    "emjax.methods.Newton": "",
    "emjax.methods.OnlineEM": "batch_size decay",
    "emjax.methods.OrderedSubsets": "n_subsets",
    "emjax.methods.QuasiNewton": "order",
    "emjax.methods.SQUAREM": "",
    "emjax.methods.SparseEM": "sparse_steps threshold",
    "emjax.methods.SquareRootBFGS": "",
    "emjax.models.CensoredRegression": "columns design lower response_names upper",
    "emjax.models.Dense": "matrix",
    "emjax.models.Design": "centre factor whitener",
    "emjax.models.Discrete": "k",
    "emjax.models.Entries": "detectors n_detectors pixels values",
    "emjax.models.FactorAnalysis": "columns floor n_factors noise",
    "emjax.models.Function": "function",
    "emjax.models.HMM": (
        "columns covariate_names family latent_covariate_names latent_design n_components "
        "n_states prior scaled"
    ),
    "emjax.models.IRT": "columns kind levels n_nodes prior sizes unanimous unchosen",
    "emjax.models.KMeans": "n_clusters reader",
    "emjax.models.Latent": "columns constraints covariate_names draw_start latent log_joint",
    "emjax.models.Mixture": (
        "columns covariate_names family latent_covariate_names latent_design n_components prior"
    ),
    "emjax.models.MonteCarlo": "dim n_samples",
    "emjax.models.PCFG": "n_nonterminals scaled words",
    "emjax.models.PaddedRows": "pixels values",
    "emjax.models.ParallelBeam": "angles n_bins",
    "emjax.models.Quadrature": "dim n_nodes",
    "emjax.models.SequenceMixture": "columns covariate_names family n_components prior",
    "emjax.models.StateSpace": (
        "columns covariate_names latent_covariate_names most_missing regular shares_gains state_dim"
    ),
    "emjax.models.Tomography": "background shape system",
    "emjax.models.TruncatedRegression": "columns design lower response_names upper",
    "emjax.models.Variational": "model",
    "emjax.priors.Dirichlet": "concentration",
    "emjax.priors.ItemPrior": "difficulty guessing log_discrimination",
    "emjax.priors.NormalInverseWishart": "df mean scale shrinkage",
    "emjax.priors.StickBreaking": "concentration",
}

#: Classes that the code now calls something else: "emjax", the top-level folder, and the class.
RENAMED_CLASSES = {"emjax.families.Frame": "emjax.families.Whitening"}

#: Fields whose attribute in the code now has another name.
RENAMED_FIELDS = {
    "emjax.families.Frame": {
        "gaps": "has_missing",
        "grain": "quantisation_variance",
        "padding": "jitter",
    },
    "emjax.families.Gaussian": {"frame": "whitening"},
    "emjax.families.StudentT": {"frame": "whitening"},
}


def class_name(cls: type) -> str:
    """Return the name that files give to ``cls``. A user's class goes by its own name."""
    package, *inner = cls.__module__.split(".")
    if package != "emjax":
        return cls.__qualname__
    name = f"emjax.{inner[0]}.{cls.__name__}"
    return next((stored for stored, now in RENAMED_CLASSES.items() if now == name), name)


def renamed_fields(cls: type) -> dict[str, str]:
    """Map each renamed field's name in files to its attribute, for ``cls`` and its bases."""
    tables = [RENAMED_FIELDS.get(class_name(base), {}) for base in cls.__mro__]
    return {field: attribute for table in tables for field, attribute in table.items()}


def check_fields(name: str, fields: set[str]) -> None:
    """Refuse fields of one of emjax's classes that this release does not know."""
    if name in FIELDS and (unknown := sorted(fields - set(FIELDS[name].split()))):
        raise ValueError(
            f"The file gives {name} the field {unknown[0]!r}, which this emjax does not know. It "
            "was probably written by a newer release; upgrade emjax."
        )
