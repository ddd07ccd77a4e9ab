"""Item response theory by marginal maximum likelihood."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from emjax import constraints
from emjax.constraints import Constraint
from emjax.core import numerics, parameters
from emjax.core.data.containers import Rows, to_device
from emjax.core.data.names import Names
from emjax.core.data.padding import per_row
from emjax.core.data.screening import warn_of_findings
from emjax.core.errors import DataError, Flaw, whole_number
from emjax.core.model import Model, read_arguments, read_key
from emjax.core.module import for_device
from emjax.core.numerics.chunks import chunk_rows, sum_over_chunks
from emjax.core.optimize.implicit import with_derivative
from emjax.core.runtime.compilation import Effort, jit
from emjax.core.runtime.settings import entry_point
from emjax.core.types import Array, DataLike, Fixed, HostArray, Key, KeyLike, Params, Scalar
from emjax.models.common.arguments import as_given, read_shaped, read_table, refuse_extras
from emjax.models.irt import item_prior, items
from emjax.models.irt.abilities import (
    Ability,
    Grid,
    ability_nodes,
    item_directions,
    score_indicators,
)
from emjax.models.irt.answers import Answers, encode_binary, encode_scores
from emjax.models.irt.items import Item
from emjax.priors import ItemPrior

KINDS = ("1pl", "2pl", "3pl", "graded")

# The fewest nodes that can stand for a normal distribution of abilities.
_MIN_NODES = 5
# Starting discriminations and guessing floors are typical values times a random factor in this
# range. A discrimination of 1 is typical, and so is a floor a little below one in five options.
_START_FACTORS = (0.7, 1.4)
_TYPICAL_GUESSING = 0.15
# Averaged over standard normal abilities, the logit of passing an item is about -a b / √(1 + v a²).
# This is v. It is 1 / 1.7², since σ(1.7 x) is close to the normal distribution function.
_LOGISTIC_FLATTENING = 0.35
# A steeper curve than this is nearly a step between two nodes of the grid. Real items stay far
# below it, so a discrimination beyond it has run away.
_MAX_DISCRIMINATION = 10.0
# An item is taken to be reverse-keyed if its score falls with ability by this many standard errors.
# The item's own answers raise that correlation, so few sound items get this far by chance.
_REVERSED_ERRORS = 2.0

_CURE = "Pass prior=em.priors.ItemPrior(), leave such items out, or fix them with fixed="
STEEP = Flaw(
    f"an item's discrimination has run away beyond {_MAX_DISCRIMINATION:g}, as when other items "
    "give away its answer",
    _CURE,
    fatal=False,
)
TOO_FEW_ITEMS = Flaw(
    "there are more free parameters than the patterns of answers to so few items can identify, so "
    "other estimates fit equally well",
    "Use more items or a kind with fewer parameters, fix some with fixed=, or pass "
    "prior=em.priors.ItemPrior()",
    fatal=False,
)
REVERSED = Flaw(
    "an item's score falls as ability rises, but the prior keeps its discrimination positive",
    "Reverse the scores of the items that correlate negatively with the total score, or pass "
    "prior=em.priors.ItemPrior(log_discrimination=None)",
    fatal=False,
)


class IRT(Model):
    """Item response theory: the answers of people to items, explained by each person's ability.

    The data has a row for each person and a column for each item, with NaN for an unanswered item.
    An ability θ is standard normal, and an answer is right with probability

        σ(discrimination × (θ - difficulty)),    where σ is the logistic function.

    As in Bock and Aitkin's algorithm, θ is summed over a grid. The E-step gives the expected number
    rⱼₖ(θ) of people at each θ with score k on item j. Then

        Q = Σⱼ Σₖ Σ_θ rⱼₖ(θ) log pⱼ(k | θ),

    and the M-step is a small logistic regression for each item. The parameters are
    ``discrimination (d,)`` and ``difficulty (d,)``.

    Args:
        kind: ``"2pl"``; ``"1pl"``, in which all discriminations are equal; ``"3pl"``, which adds a
            floor ``guessing (d,)`` to the probability; or Samejima's ``"graded"`` for ordered
            scores, with a ``difficulty (d, c - 1)`` for passing each score of an item. An item
            with fewer than ``c`` scores has NaN for the thresholds that it lacks.
        n_nodes: the size of the grid, which spans ±6. By default 61, and more for long tests.
        prior: an ``em.priors.ItemPrior``, or None for maximum likelihood. Without one, ``"3pl"``
            needs thousands of people.

    Attributes:
        levels: once a graded model is bound, each item's scores ``(d, c)``, padded with NaN.
        sizes: how many scores each item has in ``levels``.
        unchosen: the items in which nobody in the data has one of those scores. That happens when
            a bound model is fitted to other data.
        unanimous: the items to which everyone in the training data gave the same answer.
        columns: the names of the items, once bound to a data frame.

    Example:
        The difficulties of five items of the Law School Admission Test.

        >>> import emjax as em
        >>> result = em.fit(em.IRT("2pl"), em.datasets.load("lsat6"))
        >>> [round(float(b)) for b in result.params["difficulty"]]
        [-3, -1, 0, -2, -3]

    References:
        Bock and Aitkin (1981). Marginal maximum likelihood estimation of item parameters:
        application of an EM algorithm. Psychometrika.

        Samejima (1969). Estimation of latent ability using a response pattern of graded scores.
        Psychometrika Monograph Supplement 17.
    """

    additive = True
    sizes: tuple[int, ...] = ()
    unchosen: tuple[str, ...] = ()
    prior: ItemPrior | None = None
    host_only = ("columns",)

    def __init__(
        self, kind: str = "2pl", n_nodes: int | None = None, *, prior: ItemPrior | None = None
    ) -> None:
        if not isinstance(kind, str) or kind not in KINDS:
            raise ValueError(f"kind must be one of {list(KINDS)}, not {kind!r}.")
        if isinstance(n_nodes, ItemPrior):
            raise TypeError(f"Pass the prior by name, as in em.IRT({kind!r}, prior=...).")
        if not isinstance(prior, ItemPrior | None):
            raise TypeError(f"prior must be em.priors.ItemPrior(...) or None, not {prior!r}.")
        self.kind = kind
        if prior is not None:
            self.prior = prior
        self.n_nodes = None if n_nodes is None else whole_number("n_nodes", n_nodes, _MIN_NODES)
        self.levels: HostArray | None = None
        self.columns: Names | None = None
        self.unanimous: tuple[str, ...] = ()

    @property
    def constraints(self) -> dict[str, Constraint]:
        slopes = constraints.positive if "discrimination" in self._with_prior else constraints.real
        declared: dict[str, Constraint] = {
            "discrimination": constraints.Equal() if self.kind == "1pl" else slopes,
            "difficulty": constraints.real,
        }
        if self.kind == "3pl":
            declared["guessing"] = constraints.unit_interval
        if self.sizes:
            exists = np.arange(1, max(2, *self.sizes)) < np.array(self.sizes)[:, None]
            declared["difficulty"] = parameters.Padded(exists)
        return declared

    @property
    def _with_prior(self) -> set[str]:
        """The names of the parameters that have a prior."""
        return set() if self.prior is None else set(item_prior.arguments(self.prior))

    @property
    def default_restarts(self) -> int:
        # Only guessing floors are known to bring local maxima.
        return 4 if self.kind == "3pl" else 1

    # The start, the E-step, Q and the M-step.

    def init(self, key: Key, data: DataLike, *, given: Fixed | None = None) -> Params:
        """Draw discriminations near 1, and match the difficulties to the shares of the scores."""
        rows = self.prepare(data)
        d = rows.values.shape[1]
        c = 2 if self.levels is None else self.levels.shape[1]

        def count_scores(rows: Rows) -> Array:
            return numerics.matmul(score_indicators(rows, c), rows.weights).reshape(d, c)

        # Half a person is added to each score, so that every logit is finite.
        counts = sum_over_chunks(count_scores, rows, chunk_rows(d * c)) + 0.5
        share_failing = jnp.cumsum(counts, axis=1)[:, :-1] / counts.sum(axis=1, keepdims=True)

        low, high = _START_FACTORS
        n_slopes = 1 if self.kind == "1pl" else d
        factors = jax.random.uniform(key, (2, n_slopes), minval=low, maxval=high)
        slope = jnp.broadcast_to(factors[0], (d,))
        stretch = jnp.sqrt(slope**-2 + _LOGISTIC_FLATTENING)
        difficulty = jax.scipy.special.logit(share_failing) * stretch[:, None]
        if self._with_prior - {"guessing"} == {"difficulty"} and self.kind != "1pl":
            # As a slope passes through zero, the difficulty passes through infinity, which its
            # prior forbids. So a reverse-keyed item has to start with a negative slope.
            known = (given or {}).get("discrimination", jnp.nan)
            signs = jnp.where(jnp.isnan(known), item_directions(rows), jnp.where(known < 0, -1, 1))
            slope, difficulty = signs * slope, signs[:, None] * difficulty
        guessing = _TYPICAL_GUESSING * factors[1] if self.kind == "3pl" else None
        return self._as_params(Item(slope, difficulty, guessing, jnp.ones((d, c - 1), bool)))

    def e_step(self, params: Params, data: DataLike) -> tuple[Array, Scalar]:
        return self._grid(params).expected_counts(self.prepare(data))

    def q(self, params: Params, stats: Array, data: DataLike) -> Scalar:
        return numerics.weigh(stats, self._grid(params).log_probs).sum()

    def log_prior(self, params: Params) -> Scalar:
        if self.prior is None:
            return jnp.zeros(())
        item = self._as_items({name: jnp.asarray(value) for name, value in params.items()})
        return item_prior.log_prior(self.prior, item, tied=self.kind == "1pl")[0].sum()

    def m_step(
        self, params: Params, stats: Array, data: DataLike, *, fixed: Fixed | None = None
    ) -> Params:
        is_fixed = {
            name: jnp.asarray(parameters.is_fixed(fixed, name, value))
            for name, value in params.items()
        }
        start = self._as_items(params)
        nodes = ability_nodes(start, self.n_nodes)
        tied, log_prior = self.kind == "1pl", None
        if self.prior is not None:
            prior = jax.lax.stop_gradient(self.prior)
            log_prior = functools.partial(item_prior.log_prior, prior, tied=tied)
        best = items.maximize(start, self._as_items(is_fixed), stats, nodes, log_prior, tied=tied)

        def objective(new: Params, _: Params) -> tuple[Scalar, tuple[()]]:
            return self.q(new, stats, data) + self.log_prior(new), ()

        # The iterations are not differentiated. The result gets the exact maximum's derivative.
        new, _ = with_derivative(objective, self._as_params(best), (), self.constraints, fixed)
        if self.kind == "graded":
            # Padding is returned as it came: NaN from a result, and finite within a fit.
            new["difficulty"] = jnp.where(start.exists, new["difficulty"], params["difficulty"])
        return new

    def _as_items(self, params: Params) -> Item:
        """Convert parameters to one form for all kinds, with an axis of thresholds and no NaN."""
        difficulty = params["difficulty"].reshape(len(params["discrimination"]), -1)
        exists = jnp.ones(difficulty.shape, bool)
        if self.kind == "graded":
            exists = ~jnp.isnan(difficulty if self.levels is None else self.levels[:, 1:])
            difficulty = jnp.where(exists, difficulty, jnp.zeros_like(difficulty))
        return Item(params["discrimination"], difficulty, params.get("guessing"), exists)

    def _as_params(self, item: Item) -> Params:
        """Undo `_as_items`."""
        difficulty = item.difficulty if self.kind == "graded" else item.difficulty[:, 0]
        guessing = {} if item.guessing is None else {"guessing": item.guessing}
        return {"discrimination": item.discrimination, "difficulty": difficulty, **guessing}

    def _grid(self, params: Params) -> Grid:
        return Grid.of(self._as_items(params), self.n_nodes)

    # Using a fit.

    @entry_point
    def posterior(self, params: Params, data: DataLike) -> Ability:
        """Estimate each person's ability, with its uncertainty.

        Args:
            params: the parameters, such as ``result.params``.
            data: the answers, ``(n, d)``.

        Returns:
            A named pair of the posterior ``mean (n,)`` and standard deviation ``sd (n,)``.
        """
        return _abilities(*read_arguments(self, params, data))

    @entry_point
    def predict(self, params: Params, data: DataLike) -> Array:
        """Estimate each person's ability.

        Args:
            params: the parameters, such as ``result.params``.
            data: the answers, ``(n, d)``.

        Returns:
            The posterior means, ``(n,)``, also known as EAP scores.
        """
        return self.posterior(params, data).mean

    @entry_point
    def pointwise_log_likelihood(self, params: Params, data: DataLike) -> Array:
        """Compute the log probability of each person's answers.

        Args:
            params: the parameters, such as ``result.params``.
            data: the answers, ``(n, d)``. Any weights are ignored.

        Returns:
            ``(n,)``, in nats. Their weighted sum is `log_likelihood`.

        Example:
            >>> import emjax as em
            >>> params = {"discrimination": [1.0, 2.0], "difficulty": [0.0, 0.0]}
            >>> answers = [[1, float("nan")], [1, 1]]
            >>> values = em.IRT().pointwise_log_likelihood(params, answers)
            >>> [round(value, 2) for value in values.tolist()]
            [-0.69, -1.16]
        """
        return _log_likelihoods(*read_arguments(self, params, data))

    @entry_point
    def log_joints(self, params: Params, data: DataLike) -> Array:
        """Compute log p(answers, ability) for each person and each ability of the grid.

        Args:
            params: the parameters, such as ``result.params``.
            data: the answers, ``(n, d)``. Any weights are ignored.

        Returns:
            ``(n, q)``, for the ``q`` abilities ``np.linspace(-6, 6, q)``. The softmax of a row is
            that person's posterior.

        Example:
            >>> import emjax as em
            >>> params = {"discrimination": [1.0, 2.0], "difficulty": [0.0, 0.0]}
            >>> em.IRT().log_joints(params, [[1, 0], [1, 1]]).shape
            (2, 61)
        """
        return _log_joints(*read_arguments(self, params, data))

    @entry_point
    def impute(self, params: Params, data: DataLike) -> Array:
        """Fill in the unanswered items.

        Args:
            params: the parameters, such as ``result.params``.
            data: the answers, ``(n, d)``, with NaN where an item was not answered.

        Returns:
            The answers, ``(n, d)``, with the person's expected score in place of each NaN.
        """
        return as_given(_impute(*read_arguments(self, params, data)), data, self.columns)

    @entry_point
    def sample(
        self,
        params: Params,
        key: KeyLike,
        n: int,
        *,
        covariates: DataLike = None,
        lengths: ArrayLike | None = None,
    ) -> Array:
        """Simulate the answers of people with random abilities.

        Args:
            params: the parameters, such as ``result.params``.
            key: a seed or a JAX key.
            n: the number of people.
            covariates: must be None, since this model takes none.
            lengths: must be None, since the rows are not sequences.

        Returns:
            The answers, ``(n, d)``. A graded model that is not bound gives the scores 0, 1, 2, ...
        """
        refuse_extras(self, covariates=covariates, lengths=lengths)
        params = read_shaped(params, self._shapes(parameters.as_dict(params)))
        return _sample(for_device(self), params, read_key(key), whole_number("n", n))

    def _shapes(self, params: Params) -> dict[str, tuple[int, ...]]:
        """Return the shapes that ``params`` should have, where there is no data to set them."""
        if self.levels is None:
            shape = np.shape(params.get("difficulty", params.get("discrimination", ())))
        else:
            shape = self.levels[:, 1:].shape
        d = shape[0] if shape else 1
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(self.constraints, (d,))
        if self.kind == "graded":
            shapes["difficulty"] = (d, shape[1] if len(shape) > 1 else 1)
        return shapes

    def _scores(self, d: int, c: int) -> Array:
        """Return the score that each rank of each item stands for, ``(d, c)``."""
        ranks = jnp.zeros((d, 1)) + jnp.arange(c)
        return ranks if self.levels is None else jnp.nan_to_num(self.levels)

    # Hooks that the engine calls.

    def summarize(self, data: DataLike) -> Answers:
        table, rows = read_table(self, data, self.columns)
        return Answers.of(table, rows.weights, binary=self.kind != "graded")

    def adapt(self, summary: Answers) -> Self:
        summary.check()
        if self.prior is not None:
            item_prior.check_shapes(self.prior, len(summary.items))
        warn_of_findings(summary.screening)
        levels = summary.levels() if self.kind == "graded" and self.levels is None else self.levels
        bound = self.replace(levels=levels, columns=summary.names, unanimous=summary.unanimous())
        if levels is None or numerics.is_traced(levels):
            return bound
        sizes = tuple(np.count_nonzero(~np.isnan(np.asarray(levels)), axis=1).tolist())
        return bound.replace(sizes=sizes, unchosen=summary.lacking(sizes))

    def prepare(self, data: DataLike) -> Rows:
        if isinstance(data, Rows):
            return data
        table, rows = read_table(self, data, self.columns)
        if self.kind != "graded":
            return to_device(rows.replace(values=encode_binary(table)))
        if self.levels is None:
            raise DataError(
                "This graded model does not know its items' scores yet. Use result.model, or "
                "model.bind(data)."
            )
        return to_device(rows.replace(values=encode_scores(table, self.levels)))

    def check_values(self, argument: str, values: Fixed) -> None:
        slopes = values.get("discrimination")
        if slopes is None or numerics.is_traced(slopes) or "discrimination" not in self._with_prior:
            return
        if (np.asarray(slopes) <= 0).any():
            raise ValueError(
                f"{argument}['discrimination'] must be positive under a log-normal prior. Reverse "
                "the item's scores, or pass prior=em.priors.ItemPrior(log_discrimination=None)."
            )

    def n_parameters(self, params: Params, fixed: Fixed | None = None) -> Any:
        if self.kind != "graded":
            return super().n_parameters(params, fixed)
        free = {name: ~parameters.is_fixed(fixed, name, value) for name, value in params.items()}
        exists = self._as_items(params).exists
        # An item with a single score has no threshold, so its discrimination does nothing.
        slopes = free["discrimination"] & exists.any(axis=1)
        return slopes.sum() + (free["difficulty"] & exists).sum()

    def flaws(self, params: Params, data: Rows, fixed: Fixed) -> dict[Flaw, Array]:
        free = {name: ~parameters.is_fixed(fixed, name, value) for name, value in params.items()}
        exists = self._as_items(params).exists
        has_free_threshold = (free["difficulty"].reshape(exists.shape) & exists).any(axis=1)

        # An item with only one answer has no finite difficulty. A graded one has no threshold at
        # all, and then its discrimination is undetermined. Neither matters if the user fixed it.
        values = jnp.where(data.weights[:, None] > 0, data.values, jnp.nan)
        unanimous = jnp.nanmin(values, axis=0) == jnp.nanmax(values, axis=0)
        is_estimated = jnp.where(exists.any(axis=1), has_free_threshold, free["discrimination"])
        names = ", ".join(self.unanimous) or "an item"
        effect = "it has no threshold" if self.kind == "graded" else "its difficulty has run away"
        cause = f"everyone gave the same answer in {names}, so {effect}"
        # Priors on both parameters keep a difficulty finite, but cannot supply a threshold.
        if self._with_prior >= {"discrimination", "difficulty"}:
            is_estimated &= ~exists.any(axis=1)
        cure = "Leave such items out, or fix them with fixed=" if self.kind == "graded" else _CURE

        steep = jnp.abs(params["discrimination"]) > _MAX_DISCRIMINATION
        # The number of answer patterns is a float, since an integer would overflow in a long test.
        n_patterns = jnp.prod(1.0 + exists.sum(axis=1))
        # A prior determines its parameter, as if that were fixed.
        known = dict(fixed) | {name: params[name] for name in self._with_prior & params.keys()}
        flaws = {
            Flaw(cause, cure, fatal=False): (unanimous & is_estimated).any(),
            STEEP: (free["discrimination"] & steep).any(),
            TOO_FEW_ITEMS: self.n_parameters(params, known) > n_patterns - 1,
        }
        if "discrimination" in self._with_prior and self.kind != "1pl":
            falls = self._grid(params).correlation_with_ability(data) < -_REVERSED_ERRORS
            flaws[REVERSED] = (free["discrimination"] & falls).any()
        if self.unchosen:
            cause = (
                f"nobody has one of the model's scores in {', '.join(self.unchosen)}, so a "
                "threshold has run away or met its neighbour"
            )
            cure = 'Fit a new em.IRT("graded"), which takes its scores from this data'
            flaws[Flaw(cause, cure, fatal=False)] = has_free_threshold.any()
        return flaws

    def canonical(self, params: Params, data: DataLike) -> Params:
        # Negating every ability and both parameters leaves the likelihood as it is. Choose the
        # direction in which the discriminations add up to a positive number.
        mirrored = params | {name: -params[name] for name in ("discrimination", "difficulty")}
        # A prior that is not symmetric about zero has chosen the direction already.
        is_equivalent = self.log_prior(mirrored) == self.log_prior(params)
        is_negative = params["discrimination"].sum() < 0
        return numerics.select(is_negative & is_equivalent, mirrored, params)


@per_row
@jit
def _abilities(model: IRT, params: Params, rows: Rows) -> Ability:
    return model._grid(params).abilities(rows)


@per_row
@jit
def _log_likelihoods(model: IRT, params: Params, rows: Rows) -> Array:
    return model._grid(params).log_likelihoods(rows)


@per_row
@jit
def _log_joints(model: IRT, params: Params, rows: Rows) -> Array:
    return model._grid(params).log_joints(rows)


@per_row
@jit
def _impute(model: IRT, params: Params, rows: Rows) -> Array:
    grid = model._grid(params)
    d, c, _ = grid.log_probs.shape
    return grid.impute(rows, model._scores(d, c))


@jit(static_argnames="n", effort=Effort.SOME)
def _sample(model: IRT, params: Params, key: Key, n: int) -> Array:
    ability_key, answer_key = jax.random.split(key)
    abilities = jax.random.normal(ability_key, (n,))
    item = model._as_items(params)
    log_probs = jax.vmap(items.log_probs, (0, None))(item, abilities)
    # Every item has its lowest score, and one more for each threshold.
    has_score = jnp.pad(item.exists, ((0, 0), (1, 0)), constant_values=True)
    log_probs = jnp.where(has_score[..., None], log_probs, -jnp.inf)
    ranks = jax.random.categorical(answer_key, log_probs, axis=1)
    return jnp.take_along_axis(model._scores(*has_score.shape), ranks, axis=1).T
