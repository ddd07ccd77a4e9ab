"""Expectation conditional maximisation."""

from collections.abc import Iterable

from emjax.core import parameters
from emjax.core.method import Method, Report
from emjax.core.model import parameter_shapes
from emjax.core.problem import Problem
from emjax.core.types import Key, Params


class ECM(Method):
    """Expectation conditional maximisation: Q is maximised over one block of parameters at a time.

    An iteration is one E-step and then a conditional step for each block. A conditional step is the
    model's M-step with all other parameters fixed. It is in closed form if the model's ``m_step``
    takes ``fixed``, and by gradient ascent if not.

    Args:
        blocks: in order, each a parameter's name or several, as in ``["mean", ("cov",
            "weights")]``. A prefix such as ``"age"`` stands for every ``"age.*"``. Parameters
            that no block names form a last block.

    Example:
        >>> import emjax as em
        >>> model = em.Mixture(em.Gaussian(), 2)
        >>> method = em.ECM(["mean", ("cov", "weights")])
        >>> result = em.fit(model, em.datasets.load("faithful"), method=method)
        >>> round(float(result.log_likelihood))
        -1130

    References:
        Meng and Rubin (1993). Maximum likelihood estimation via the ECM algorithm: a general
        framework. Biometrika.
    """

    def __init__(self, blocks: Iterable[str | Iterable[str]]) -> None:
        self.blocks = _read_blocks(blocks)

    def validate(self, problem: Problem) -> None:
        names = list(parameters.named(parameter_shapes(problem.model, problem.data)))
        for entry in (entry for block in self.blocks for entry in block):
            if not _members((entry,), names):
                raise ValueError(
                    f"blocks: this model has no parameter {entry!r}; its names are "
                    f"{', '.join(names)}."
                )

    def init(self, problem: Problem, params: Params, key: Key) -> Params:
        return params

    def step(self, problem: Problem, params: Params) -> tuple[Params, Report]:
        stats, log_likelihood = problem.e_step(params)
        report = Report(params, log_likelihood, log_likelihood + problem.log_prior(params))
        names = list(parameters.named(params))
        blocks = [_members(block, names) for block in self.blocks]
        if unnamed := set(names).difference(*blocks):
            blocks.append(unnamed)
        for block in blocks:
            others = {n: value for n, value in parameters.named(params).items() if n not in block}
            params = problem.replace(fixed=problem.fixed | others).m_step(params, stats)
        return params, report


def _members(block: tuple[str, ...], names: list[str]) -> set[str]:
    """Return the ``names`` that an entry of ``block`` gives in full or by a dotted prefix."""
    return {name for name in names for entry in block if f"{name}.".startswith(f"{entry}.")}


def _read_blocks(blocks: Iterable[str | Iterable[str]]) -> tuple[tuple[str, ...], ...]:
    """Validate the user's blocks, and return each as a tuple of names."""
    read: tuple[tuple[str, ...], ...] = ()
    if isinstance(blocks, Iterable) and not isinstance(blocks, str):
        read = tuple(
            tuple(block) if isinstance(block, Iterable) and not isinstance(block, str) else (block,)
            for block in blocks
        )
    if not read or not all(block and all(isinstance(n, str) for n in block) for block in read):
        raise ValueError(
            "blocks must be a list of parameter names or of tuples of them, such as "
            f'["mean", ("cov", "weights")], not {blocks!r}.'
        )
    return read
