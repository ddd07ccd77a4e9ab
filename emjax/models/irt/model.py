"""Item response theory by marginal maximum likelihood."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from emjax import constraints
from emjax.core import numerics, parameters
from emjax.core.data.containers import Rows, to_device
from emjax.core.data.screening import warn_of_findings
from emjax.core.errors import DataError, Flaw, whole_number
from emjax.core.model import Model, as_floats, read_arguments, read_key
from emjax.core.module import for_device
from emjax.core.numerics.chunks import chunk_rows, map_over_chunks, sum_over_chunks
from emjax.core.optimize.implicit import with_derivative
from emjax.core.types import Array, Fixed, Key, Params, Scalar
from emjax.models.common.arguments import as_given, read_table, refuse_extras
from emjax.models.irt import items
from emjax.models.irt.answers import Answers, encode_binary, encode_scores
from emjax.models.irt.items import Item

KINDS = ("1pl", "2pl", "3pl", "graded")
_WIDEST_ABILITY = 6.0
_STEEPEST = 10.0
_CURE = "Leave such items out, or hold their parameters with fixed="
STEEP = Flaw(
    f"an item's discrimination has run away beyond {_STEEPEST:g}, as when other items give away "
    "its answer",
    _CURE,
    fatal=False,
)
TOO_FEW_ITEMS = Flaw(
    "there are more free parameters than the patterns of answers to so few items can identify, so "
    "other estimates fit equally well",
    "Use more items or a kind with fewer parameters, or hold some with fixed=",
    fatal=False,
)


class Ability(NamedTuple):
    """The posterior ``mean (n,)`` and standard deviation ``sd (n,)`` of each person's ability."""

    mean: Array
    sd: Array


class IRT(Model):
    """Answers of people (rows) to items (columns), explained by a standard normal ability θ.

    An item is answered rightly with probability σ(discrimination × (θ - difficulty)). NaN marks an
    unanswered item. As in Bock and Aitkin's algorithm, θ is summed over a grid, and the E-step
    gives the expected number rⱼₖ(θ) of people at each θ with score k on item j. Then

        Q = Σⱼ Σₖ Σ_θ rⱼₖ(θ) log pⱼ(k | θ),

    and the M-step is a small logistic regression for each item. The parameters are
    ``discrimination (d,)`` and ``difficulty (d,)``.

    Args:
        kind: ``"2pl"``; ``"1pl"``, in which all discriminations are equal; ``"3pl"``, which adds a
            floor ``guessing (d,)`` to the probability; or Samejima's ``"graded"`` for ordered
            scores, with a ``difficulty (d, c - 1)`` for passing each score of an item. An item
            with fewer than ``c`` scores has NaN for the thresholds that it lacks.
        n_nodes: the size of the grid, which spans ±6. By default 61, and more for long tests.

    Attributes:
        levels: once a graded model is bound, each item's scores ``(d, c)``, padded with NaN.
        sizes: how many scores each item has in ``levels``.
        unchosen: the items in which nobody in the data has one of those scores. That happens when
            a bound model is fitted to other data.
    """

    additive = True
    sizes: tuple[int, ...] = ()
    unchosen: tuple[str, ...] = ()
    host_only = ("columns",)

    def __init__(self, kind: str = "2pl", n_nodes: int | None = None) -> None:
        if not isinstance(kind, str) or kind not in KINDS:
            raise ValueError(f"kind must be one of {list(KINDS)}, not {kind!r}.")
        self.kind = kind
        self.n_nodes = None if n_nodes is None else whole_number("n_nodes", n_nodes, 5)
        self.levels: Any = None
        self.columns: tuple[Any, ...] | None = None
        self.unanimous: tuple[str, ...] = ()

    @property
    def constraints(self) -> dict[str, Any]:
        special: dict[str, dict[str, Any]] = {
            "1pl": {"discrimination": constraints.Equal()},
            "3pl": {"guessing": constraints.unit_interval},
        }
        free = dict.fromkeys(("discrimination", "difficulty"), constraints.real)
        if self.sizes:
            exists = np.arange(1, max(2, *self.sizes)) < np.array(self.sizes)[:, None]
            free["difficulty"] = parameters.Padded(exists)
        return free | special.get(self.kind, {})

    @property
    def default_restarts(self) -> int:
        return 4 if self.kind == "3pl" else 1

    # The steps.

    def init(self, key: Key, data: Any) -> Params:
        rows = self.prepare(data)
        d, c = rows.values.shape[1], 2 if self.levels is None else self.levels.shape[1]

        def tally(rows: Rows) -> Array:
            return numerics.matmul(_indicators(rows, c), rows.weights).reshape(d, c)

        counts = sum_over_chunks(tally, rows, chunk_rows(d * c)) + 0.5
        below = jnp.cumsum(counts, axis=1)[:, :-1] / counts.sum(axis=1, keepdims=True)
        noise = jax.random.uniform(key, (2, 1 if self.kind == "1pl" else d), minval=0.7, maxval=1.4)
        slope = jnp.broadcast_to(noise[0], (d,))
        # Averaging over abilities flattens a logistic curve by about this factor.
        difficulty = jax.scipy.special.logit(below) * jnp.sqrt(slope**-2 + 0.35)[:, None]
        guessing = 0.15 * noise[1] if self.kind == "3pl" else None
        return self._pack(Item(slope, difficulty, guessing, below))

    def e_step(self, params: Params, data: Any) -> tuple[Array, Scalar]:
        table, log_prior, _ = self._tabulate(params)
        d, c, q = table.shape

        def over(rows: Rows) -> tuple[Array, Scalar]:
            indicators = _indicators(rows, c)
            posterior, log_total = _infer(table, log_prior, indicators)
            counts = numerics.einsum("fn,qn->fq", indicators, posterior * rows.weights)
            return counts.reshape(d, c, q), numerics.weigh(rows.weights, log_total).sum()

        return sum_over_chunks(over, self.prepare(data), chunk_rows(q))

    def q(self, params: Params, stats: Array, data: Any) -> Scalar:
        return numerics.weigh(stats, self._tabulate(params)[0]).sum()

    def m_step(
        self, params: Params, stats: Array, data: Any, *, fixed: Fixed | None = None
    ) -> Params:
        held = {
            name: jnp.asarray(parameters.is_fixed(fixed, name, v)) for name, v in params.items()
        }
        start, tied = self._unpack(params), self.kind == "1pl"
        best = items.maximize(start, self._unpack(held), stats, self._grid(start), tied=tied)
        new = with_derivative(
            lambda new, _: (self.q(new, stats, data), ()),
            self._pack(best),
            (),
            self.constraints,
            fixed,
        )[0]
        if self.kind == "graded":
            # Padding is returned as it came: NaN from a result, and finite within a fit.
            new["difficulty"] = jnp.where(start.exists, new["difficulty"], params["difficulty"])
        return new

    def _unpack(self, params: Params) -> Item:
        difficulty = params["difficulty"].reshape(len(params["discrimination"]), -1)
        exists = jnp.ones(difficulty.shape, bool)
        if self.kind == "graded":
            exists = ~jnp.isnan(difficulty if self.levels is None else self.levels[:, 1:])
            difficulty = jnp.where(exists, difficulty, jnp.zeros_like(difficulty))
        return Item(params["discrimination"], difficulty, params.get("guessing"), exists)

    def _pack(self, item: Item) -> Params:
        difficulty = item.difficulty if self.kind == "graded" else item.difficulty[:, 0]
        extra = {} if item.guessing is None else {"guessing": item.guessing}
        return {"discrimination": item.discrimination, "difficulty": difficulty, **extra}

    def _grid(self, item: Item) -> Array:
        """Even steps, which resolve a narrow posterior with fewer nodes than Gauss-Hermite's.

        Its width falls as the root of the number of items, and so does the step.
        """
        length = len(item.difficulty) * min(item.difficulty.shape[1], 2)
        size = self.n_nodes or 1 + 2 * int(30 * max(length / 60, 1) ** 0.5)
        return jnp.asarray(np.linspace(-_WIDEST_ABILITY, _WIDEST_ABILITY, size))

    def _tabulate(self, params: Params) -> tuple[Array, Array, Array]:
        """log p(score | θ) ``(d, c, q)``, log p(θ) ``(q,)``, and the grid of θ."""
        item = self._unpack(params)
        grid = self._grid(item)
        table = jax.vmap(items.log_probs, (0, None))(item, grid)
        return table, jax.nn.log_softmax(-(grid**2) / 2), grid

    # Using a fit.

    def posterior(self, params: Params, data: Any) -> Ability:
        """Each person's ability with its uncertainty: a named pair of ``mean`` and ``sd``."""
        return _abilities(*read_arguments(self, params, data))

    def predict(self, params: Params, data: Any) -> Array:
        """Each person's expected ability, ``(n,)``."""
        return self.posterior(params, data).mean

    def impute(self, params: Params, data: Any) -> Array:
        """The answers ``(n, d)``, with the expected score for each unanswered item."""
        return as_given(_impute(*read_arguments(self, params, data)), data, self.columns)

    def sample(
        self, params: Params, key: Any, n: int, *, covariates: Any = None, lengths: Any = None
    ) -> Array:
        """The answers of ``n`` random people, ``(n, d)``."""
        refuse_extras(self, covariates=covariates, lengths=lengths)
        names = ["discrimination", "difficulty"] + ["guessing"] * (self.kind == "3pl")
        if set(parameters.as_dict(params)) != set(names):
            raise ValueError(f"params has {', '.join(params)}; expected {', '.join(names)}.")
        params = as_floats({name: jnp.asarray(value) for name, value in params.items()})
        return _sample(for_device(self), params, read_key(key), whole_number("n", n))

    def _scores(self, d: int, c: int) -> Array:
        """What each rank of each item stands for, ``(d, c)``."""
        ranks = jnp.zeros((d, 1)) + jnp.arange(c)
        return ranks if self.levels is None else jnp.nan_to_num(self.levels)

    # Hooks.

    def summarize(self, data: Any) -> Answers:
        table, rows = read_table(self, data, self.columns)
        return Answers.of(table, rows.weights, binary=self.kind != "graded")

    def adapt(self, summary: Answers) -> Self:
        summary.check()
        warn_of_findings(summary.screening)
        levels = summary.levels() if self.kind == "graded" and self.levels is None else self.levels
        bound = self.replace(levels=levels, columns=summary.names, unanimous=summary.unanimous())
        if levels is None or numerics.is_traced(levels):
            return bound
        sizes = tuple(np.count_nonzero(~np.isnan(np.asarray(levels)), axis=1).tolist())
        return bound.replace(sizes=sizes, unchosen=summary.lacking(sizes))

    def prepare(self, data: Any) -> Rows:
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

    def n_parameters(self, params: Params, fixed: Fixed | None = None) -> Any:
        if self.kind != "graded":
            return super().n_parameters(params, fixed)
        free = {name: ~parameters.is_fixed(fixed, name, value) for name, value in params.items()}
        exists = self._unpack(params).exists
        # An item with a single score has no threshold, so its discrimination does nothing.
        slopes = free["discrimination"] & exists.any(axis=1)
        return slopes.sum() + (free["difficulty"] & exists).sum()

    def flaws(self, params: Params, data: Rows, fixed: Fixed) -> dict[Flaw, Array]:
        free = {name: ~parameters.is_fixed(fixed, name, value) for name, value in params.items()}
        values = jnp.where(data.weights[:, None] > 0, data.values, jnp.nan)
        unanimous = jnp.nanmin(values, axis=0) == jnp.nanmax(values, axis=0)
        exists = self._unpack(params).exists
        movable = (free["difficulty"].reshape(exists.shape) & exists).any(axis=1)
        loose = unanimous & jnp.where(exists.any(axis=1), movable, free["discrimination"])
        # A float, since the number of patterns of a long test overflows an integer.
        patterns = jnp.prod(1.0 + exists.sum(axis=1))
        where = ", ".join(self.unanimous) or "an item"
        effect = "it has no threshold" if self.kind == "graded" else "its difficulty has run away"
        cause = f"everyone gave the same answer in {where}, so {effect}"
        flaws = {
            Flaw(cause, _CURE, fatal=False): loose.any(),
            STEEP: (free["discrimination"] & (jnp.abs(params["discrimination"]) > _STEEPEST)).any(),
            TOO_FEW_ITEMS: self.n_parameters(params, fixed) > patterns - 1,
        }
        if self.unchosen:
            cause = (
                f"nobody has one of the model's scores in {', '.join(self.unchosen)}, so a "
                "threshold has run away or met its neighbour"
            )
            cure = 'Fit a new em.IRT("graded"), which takes its scores from this data'
            flaws[Flaw(cause, cure, fatal=False)] = movable.any()
        return flaws

    def canonical(self, params: Params, data: Any) -> Params:
        # Reversing the ability changes nothing, so let it be the one that most items reward.
        sign = jnp.where(params["discrimination"].sum() < 0, -1, 1)
        return params | {name: sign * params[name] for name in ("discrimination", "difficulty")}


def _indicators(rows: Rows, c: int) -> Array:
    """Whether each person has each score on each item, ``(d c, n)``; all zero if unanswered."""
    matches = rows.values.T[:, None] == jnp.arange(c)[:, None]
    return matches.reshape(-1, len(rows.values)).astype(rows.weights.dtype)


def _infer(table: Array, log_prior: Array, indicators: Array) -> tuple[Array, Array]:
    """The posterior over the grid ``(q, n)``, and each person's log-likelihood."""
    # An impossible score must not turn into 0 × inf for those who do not have it.
    table = jnp.maximum(table, -1e30).reshape(len(indicators), -1)
    logits = log_prior[:, None] + numerics.matmul(table.T, indicators)
    posterior, log_total = numerics.softmax(logits)
    return posterior, jnp.where(log_total < -1e29, -jnp.inf, log_total)


@jax.jit
def _abilities(model: IRT, params: Params, rows: Rows) -> Ability:
    table, log_prior, grid = model._tabulate(params)

    def over(rows: Rows) -> Array:
        posterior, _ = _infer(table, log_prior, _indicators(rows, table.shape[1]))
        mean = numerics.matmul(grid, posterior)
        return jnp.stack([mean, jnp.sqrt((posterior * (grid[:, None] - mean) ** 2).sum(0))], 1)

    size = chunk_rows(len(grid))
    return Ability(*map_over_chunks(over, rows, size).T)


@jax.jit
def _impute(model: IRT, params: Params, rows: Rows) -> Array:
    table, log_prior, grid = model._tabulate(params)
    d, c, _ = table.shape
    scores = model._scores(d, c)
    expected = numerics.einsum("dc,dcq->qd", scores, jnp.exp(table))

    def over(rows: Rows) -> Array:
        indicators = _indicators(rows, c)
        guess = numerics.matmul(_infer(table, log_prior, indicators)[0].T, expected)
        given = numerics.einsum("dc,dcn->nd", scores, indicators.reshape(d, c, -1))
        return jnp.where(jnp.isnan(rows.values), guess, given)

    return map_over_chunks(over, rows, chunk_rows(len(grid)))


@jax.jit(static_argnames="n")
def _sample(model: IRT, params: Params, key: Key, n: int) -> Array:
    item, (ability_key, answer_key) = model._unpack(params), jax.random.split(key)
    table = jax.vmap(items.log_probs, (0, None))(item, jax.random.normal(ability_key, (n,)))
    exists = jnp.pad(item.exists, ((0, 0), (1, 0)), constant_values=True)
    ranks = jax.random.categorical(answer_key, jnp.where(exists[..., None], table, -jnp.inf), 1)
    return jnp.take_along_axis(model._scores(*exists.shape), ranks, axis=1).T
