"""The observed information at a fit, measured against the complete-data information.

The generalised eigenvalues of the two are the shares of the information that the data holds in
each direction. They have no units: 1 where nothing is missing, 0 along a ridge, negative across a
saddle. One minus the smallest is EM's rate (Dempster, Laird and Rubin 1977).
"""

from typing import NamedTuple

import jax
import numpy as np

from emjax.analysis.checking.maximise import rounding
from emjax.analysis.local_objective import Surface
from emjax.core import numerics
from emjax.core.problem import Problem
from emjax.core.types import Params, Stats

_MOST_COORDINATES = 5000
# Along a direction that runs off to infinity, each step divides the information by about e. This
# many take it from what a loosely converged fit leaves down to rounding.
_NEWTON_STEPS = 32
# A parameter that Newton's method carries this far on the log scale, for next to no gain, is on
# its way to a boundary or to infinity.
_RUNAWAY = 2.0


class Spectrum(NamedTuple):
    """The objective around a point, along the directions that make both informations diagonal.

    Attributes:
        shares: the observed information along each direction.
        directions: as columns, each with a complete-data information of 1.
        slopes: the gradient along each.
        blur: how far rounding may move each share.
        tilt: the size of the gradient for each row. A ridge that bends shows a share of about
            this size at a point beside it.
        void: the directions along which even the complete data has no information, as with a
            duplicated covariate or separated responses. Their shares are zero.
    """

    shares: np.ndarray
    directions: np.ndarray
    slopes: np.ndarray
    blur: np.ndarray
    tilt: float
    void: np.ndarray

    @classmethod
    def of(
        cls, gradient: np.ndarray, observed: np.ndarray, complete: np.ndarray, n: float
    ) -> "Spectrum":
        """From the gradient and the two informations of an objective that sums ``n`` rows."""
        resolution = numerics.epsilon() ** 0.65
        diagonal = np.maximum(abs(complete.diagonal()), abs(observed.diagonal()))
        scale = numerics.divide(1, np.sqrt(diagonal), 1.0)
        values, vectors = np.linalg.eigh(complete * scale * scale[:, None])
        whitener = vectors / np.sqrt(np.maximum(abs(values), numerics.epsilon()))
        whitened = whitener.T @ (observed * scale * scale[:, None]) @ whitener
        # Where both informations vanish, their ratio is arbitrary. Such a direction is left out of
        # the rotation, which would mix it into any other that happens to have a similar share.
        curvature = abs(whitened.diagonal()) / (whitener**2).sum(axis=0)
        void = (abs(values) < resolution**0.5) & (curvature < 2 * resolution)
        shares, directions = np.zeros(len(values)), whitener.copy()
        shares[~void], rotation = np.linalg.eigh(whitened[np.ix_(~void, ~void)])
        directions[:, ~void] = whitener[:, ~void] @ rotation
        blur = resolution * (directions**2).sum(axis=0)
        directions = scale[:, None] * directions
        slopes = gradient @ directions
        tilt = float(np.linalg.norm(slopes[(blur < 1) & ~void])) / n**0.5
        return cls(shares, directions, slopes, blur, tilt, void)

    def newton(self) -> np.ndarray:
        """The step along each direction to the nearest stationary point; none along a ridge."""
        shares = np.where(abs(self.shares) > self.blur, self.shares, 0)
        return np.asarray(numerics.divide(self.slopes * shares, shares**2 + self.tilt**2))

    def remaining(self) -> float:
        """About how many nats away that point is."""
        reach = np.maximum(abs(self.shares), np.maximum(self.blur, self.tilt))
        return float((self.slopes**2 / reach).sum() / 2)


class Information:
    """The curvature of the objective at ``params``, or at the stationary point right beside it.

    A fit stops a little short, which bends a ridge and hides a boundary. So a point that is nearly
    stationary is first polished by Newton's method. ``epsilon`` is that of the fit's precision.

    Attributes:
        stationary: whether ``params`` is as close to a stationary point as a converged fit is.
        gradient_norm: at ``params``, in units of the complete-data information.
        surface: the objective around the polished point.
        live: the coordinates that are neither fixed nor on a boundary.
        runaway: those that are on their way to a boundary.
        repelled: whether the objective rises as one of those moves away from its boundary.
        spectrum: over the live coordinates.
        flat: which of its directions the data says nothing about.
    """

    def __init__(self, problem: Problem, params: Params, epsilon: float) -> None:
        self.surface = Surface.of_objective(problem, params)
        if (size := len(self.surface.owners)) > _MOST_COORDINATES:
            raise ValueError(
                f"The model has {size} parameters, and its information matrix is only formed for "
                f"up to {_MOST_COORDINATES}. Use em.bootstrap."
            )
        if not np.isfinite(self.surface.value):
            raise ValueError(f"The objective at params is {self.surface.value}; expected a fit.")
        self.live = np.flatnonzero(self.surface.centre.free)
        self.runaway = self.live[~np.isfinite(self.surface.gradient[self.live])]
        self.live, self.repelled = np.setdiff1d(self.live, self.runaway), False
        self._n = max(float(problem.model.n_observations(jax.device_get(problem.data))), 1.0)
        self._measure()
        self.gradient_norm = self.spectrum.tilt * self._n**0.5
        self._noise = 4 * rounding(self.surface.value, self._n)
        slack = (0.01 if epsilon < 1e-10 else 0.05) + self._noise * epsilon / numerics.epsilon()
        self.stationary = self.spectrum.remaining() < slack
        if self.stationary:
            self._polish()
            if self._retire(self._on_plateau(slack)):
                self._measure()
        spectrum = self.spectrum
        self.flat = abs(spectrum.shares) <= spectrum.blur + 4 * spectrum.tilt * self.stationary

    def _measure(self) -> None:
        surface, live = self.surface, self.live
        q = Surface.of_q(surface.problem, surface.origin, _stats(surface.problem, surface.origin))
        complete, observed = q.information(live), surface.information(live)
        silent = abs(observed.diagonal()) <= 1e-6 * abs(complete.diagonal())
        self._silent = live[silent & surface.unitless[live]]
        self._precision = surface.spread(abs(complete.diagonal()), live)
        self.spectrum = Spectrum.of(surface.gradient[live], observed, complete, self._n)

    def _polish(self) -> None:
        first, unitless = self._precision, self.surface.unitless
        travel, downhill = np.zeros((2, len(unitless)))
        for _ in range(_NEWTON_STEPS):
            spectrum, lengths = self.spectrum, self.spectrum.newton()
            # Where a parameter vanishes so does its information, and only its own step shows it.
            stride = abs(self._vector(lengths) * unitless).max(initial=0)
            creeping = stride > 0.1
            if np.linalg.norm(lengths) < 16 * numerics.epsilon() * self._n**0.5 and not creeping:
                return
            lengths = self._advance(lengths / max(1, stride))
            travel += self._vector(lengths) * unitless
            downhill += self._vector(lengths * (spectrum.shares < 0)) * unitless
            self.repelled |= bool((abs(downhill) > _RUNAWAY / 2)[abs(travel) > _RUNAWAY].any())
            self._retire(abs(travel) > _RUNAWAY)
            self._measure()
            # The coefficients of a separated component lose their information together. Holding
            # only the first to cross the limit would stop the others, so those halfway go too.
            fading = self._precision < first * np.exp(-_RUNAWAY / 2) * ~unitless
            faded = self._precision < first * np.exp(-_RUNAWAY) * ~unitless
            if faded[self.live].any() and self._retire(fading):
                self._measure()
            elif not lengths.any() or (self.spectrum.tilt > 0.9 * spectrum.tilt and not creeping):
                return

    def _vector(self, lengths: np.ndarray) -> np.ndarray:
        """The step that has these ``lengths`` along the spectrum's directions."""
        return self.surface.spread(self.spectrum.directions @ lengths, self.live)

    def _advance(self, lengths: np.ndarray) -> np.ndarray:
        """Move the surface by as much of ``lengths`` as is safe, and return that much."""
        # The way to a saddle may lead downhill, but no further than predicted.
        descent = np.minimum(self.spectrum.slopes * lengths, 0).sum()
        for share in (1, 0.25, 0.06):
            probe = self.surface.probe(self._vector(share * lengths))
            if probe.value >= self.surface.value + 2 * descent - self._noise:
                self.surface = self.surface.at(probe.params)
                return share * lengths
        return 0 * lengths

    def _on_plateau(self, slack: float) -> np.ndarray:
        """Which coordinates have gone too far to show a slope, but would lose by coming back."""
        surface, found = self.surface, np.zeros(len(self.surface.owners), bool)
        for i in self._silent:
            ends = [surface.probe(surface.spread(step, i)).value for step in (-40, -10, 10, 40)]
            found[i] = (np.array(ends) < surface.value - slack).any()
        # A coordinate with units has no natural step but its standard error, which is vast on a
        # plateau. At an ordinary maximum, a thousandth of it costs under a millionth of a nat.
        for i in self.live[(~surface.unitless & (self._precision > 0))[self.live]]:
            step = 1e-3 / np.sqrt(self._precision[i])
            ends = [surface.probe(surface.spread(sign * step, i)).value for sign in (-1, 1)]
            found[i] = (np.array(ends) < surface.value - slack).any()
        return found

    def _retire(self, gone: np.ndarray) -> bool:
        """Take the live coordinates marked ``gone`` for runaways, and say if there were any."""
        gone = (gone | ~self.surface.centre.free)[self.live]
        self.runaway, self.live = np.union1d(self.runaway, self.live[gone]), self.live[~gone]
        return bool(gone.any())


@jax.jit
def _stats(problem: Problem, params: Params) -> Stats:
    return problem.e_step(params)[0]
