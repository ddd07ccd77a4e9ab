"""The observed information at a fit, measured against the complete-data information.

The generalised eigenvalues of the two matrices are the fractions of the complete information that
the observed data holds, in each direction. They have no units: 1 where nothing is missing, 0 along
a ridge, and negative across a saddle. One minus the smallest fraction is EM's rate of convergence
(Dempster, Laird and Rubin, 1977).
"""

from typing import NamedTuple

import jax
import numpy as np

from emjax.analysis.local_objective import LocalObjective, sum_rounding
from emjax.analysis.programs import compile_ahead, program_at
from emjax.core import numerics
from emjax.core.problem import Problem
from emjax.core.types import Params, Stats

# The matrix costs a pass over the data for each coordinate, and its eigenvalues a cubic time.
_MAX_COORDINATES = 5000
# A point this many nats from a stationary one counts as stationary. Fits in float32 stop sooner.
_TOLERANCE_FLOAT64 = 0.01
_TOLERANCE_FLOAT32 = 0.05
# Along a direction that runs off to infinity, each Newton step divides the information by about e.
# This many steps take it from what a loosely converged fit leaves down to rounding.
_NEWTON_STEPS = 32
# A Newton step is tried at these shares of its length.
_BACKTRACKING = (1, 0.25, 0.06)
# A parameter that Newton's method carries this far on the log scale, for next to no gain, is on
# its way to a boundary or to infinity.
_RUNAWAY = 2.0
# A step this long on the log scale shows that a parameter is still moving, however small its slope.
_LONG_STEP = 0.1
# A coordinate with less than this fraction of its complete information may lie on a plateau. Moves
# of these lengths on the log scale are enough to leave one.
_PLATEAU_FRACTION = 1e-6
_PLATEAU_MOVES = (-40, -10, 10, 40)


class Spectrum(NamedTuple):
    """The objective around a point, along the directions that make both informations diagonal.

    Attributes:
        fractions: the observed information along each direction.
        directions: the directions as columns, each scaled to a complete-data information of 1.
        slopes: the gradient along each direction.
        rounding: the rounding error of each fraction.
        relative_gradient: the norm of the slopes over the square root of the number of rows. Beside
            a curved ridge, the fraction along the ridge is about this large instead of zero.
        uninformed: the directions along which even the complete data has no information, as with a
            duplicated covariate or separated responses. Their fractions are set to zero.
    """

    fractions: np.ndarray
    directions: np.ndarray
    slopes: np.ndarray
    rounding: np.ndarray
    relative_gradient: float
    uninformed: np.ndarray

    @classmethod
    def of(
        cls, gradient: np.ndarray, observed: np.ndarray, complete: np.ndarray, n: float
    ) -> "Spectrum":
        """Decompose the two information matrices of an objective that sums ``n`` rows."""
        # The relative error of a second derivative, which keeps about two thirds of the digits.
        resolution = numerics.epsilon() ** 0.65

        # Scale both matrices to a diagonal of about 1, and whiten the complete information.
        diagonal = np.maximum(abs(complete.diagonal()), abs(observed.diagonal()))
        scale = numerics.divide(1, np.sqrt(diagonal), 1.0)
        values, vectors = np.linalg.eigh(complete * scale * scale[:, None])
        whitener = vectors / np.sqrt(np.maximum(abs(values), numerics.epsilon()))
        whitened = whitener.T @ (observed * scale * scale[:, None]) @ whitener

        # Where both informations vanish, their ratio is arbitrary. Such a direction is left out of
        # the rotation, which would mix it into any other that happens to have a similar fraction.
        curvature = abs(whitened.diagonal()) / (whitener**2).sum(axis=0)
        uninformed = (abs(values) < resolution**0.5) & (curvature < 2 * resolution)
        informed = ~uninformed
        fractions = np.zeros(len(values))
        fractions[informed], rotation = np.linalg.eigh(whitened[np.ix_(informed, informed)])
        directions = whitener.copy()
        directions[:, informed] = whitener[:, informed] @ rotation

        rounding = resolution * (directions**2).sum(axis=0)
        directions = scale[:, None] * directions
        slopes = gradient @ directions
        relative_gradient = float(np.linalg.norm(slopes[(rounding < 1) & informed])) / n**0.5
        return cls(fractions, directions, slopes, rounding, relative_gradient, uninformed)

    def newton_step(self) -> np.ndarray:
        """Return the step along each direction to the nearest stationary point; 0 along a ridge."""
        fractions = np.where(abs(self.fractions) > self.rounding, self.fractions, 0)
        damped = fractions**2 + self.relative_gradient**2
        return np.asarray(numerics.divide(self.slopes * fractions, damped))

    def remaining_gain(self) -> float:
        """Estimate by how many nats the objective differs at the nearest stationary point."""
        floor = np.maximum(self.rounding, self.relative_gradient)
        return float((self.slopes**2 / np.maximum(abs(self.fractions), floor)).sum() / 2)


class Information:
    """The curvature of the objective at ``params``, or at the stationary point right beside it.

    A fit stops a little short of its optimum. From there a ridge looks curved, and a parameter that
    belongs on a boundary looks interior. So a point that is nearly stationary is first refined by
    Newton's method. ``epsilon`` is the machine epsilon of the precision that the fit had.

    Attributes:
        stationary: whether ``params`` is as close to a stationary point as a converged fit is.
        gradient_norm: the gradient at ``params``, in units of the complete-data information.
        objective: the objective, centred on the refined point.
        active: the indices of the coordinates that are neither fixed nor on a boundary.
        runaway: the indices of the coordinates that are on their way to a boundary or to infinity.
        repelled: whether the objective rises as a runaway coordinate leaves its boundary.
        spectrum: the decomposition of the information among the active coordinates.
        flat: which directions of the spectrum the data says nothing about.
    """

    def __init__(self, problem: Problem, params: Params, epsilon: float) -> None:
        self.objective = LocalObjective.of_objective(problem, params)
        if (size := len(self.objective.names)) > _MAX_COORDINATES:
            raise ValueError(
                f"The model has {size} parameters, and its information matrix is only formed for "
                f"up to {_MAX_COORDINATES}. Use em.bootstrap."
            )
        compile_ahead(self.objective.program)
        compile_ahead(_complete_data_objective(problem, params).program)
        if not np.isfinite(self.objective.value):
            raise ValueError(f"The objective at params is {self.objective.value}; expected a fit.")
        free = np.flatnonzero(self.objective.centre.free)
        self.runaway = free[~np.isfinite(self.objective.gradient[free])]
        self.active = np.setdiff1d(free, self.runaway)
        self.repelled = False
        self._n = max(float(problem.model.n_observations(jax.device_get(problem.data))), 1.0)
        self._update_spectrum()
        self.gradient_norm = self.spectrum.relative_gradient * self._n**0.5

        self._noise = 4 * sum_rounding(self.objective.value, self._n)
        fitted_in_float64 = epsilon < np.finfo(np.float32).eps / 2
        tolerance = _TOLERANCE_FLOAT64 if fitted_in_float64 else _TOLERANCE_FLOAT32
        tolerance += self._noise * epsilon / numerics.epsilon()
        self.stationary = self.spectrum.remaining_gain() < tolerance
        if self.stationary:
            self._refine()
            if self._mark_runaway(self._on_plateau(tolerance)):
                self._update_spectrum()

        ridge_curvature = 4 * self.spectrum.relative_gradient if self.stationary else 0
        self.flat = abs(self.spectrum.fractions) <= self.spectrum.rounding + ridge_curvature

    def _update_spectrum(self) -> None:
        """Compute both informations among the active coordinates, and store their spectrum."""
        objective, active = self.objective, self.active
        complete = _complete_data_objective(objective.problem, objective.origin).information(active)
        observed = objective.information(active)
        nearly_flat = abs(observed.diagonal()) <= _PLATEAU_FRACTION * abs(complete.diagonal())
        self._nearly_flat = active[nearly_flat & objective.unitless[active]]
        self._complete_diagonal = objective.embed(abs(complete.diagonal()), active)
        self.spectrum = Spectrum.of(objective.gradient[active], observed, complete, self._n)

    def _refine(self) -> None:
        """Move the objective's origin by Newton's method, and mark the coordinates that run away.

        A unitless coordinate runs away if it travels far. One with units, such as the coefficient
        of a separated component, runs away if its complete-data information fades.
        """
        first_diagonal = self._complete_diagonal
        unitless = self.objective.unitless
        travelled = np.zeros(len(unitless))
        # The part of the travel along directions in which the objective curves upwards.
        travelled_convex = np.zeros(len(unitless))
        for _ in range(_NEWTON_STEPS):
            spectrum = self.spectrum
            lengths = spectrum.newton_step()
            # As a parameter vanishes so does its information, and its step looks tiny in standard
            # errors. Only the step on its own log scale shows that it is still moving.
            longest = abs(self._to_coordinates(lengths) * unitless).max(initial=0)
            still_moving = longest > _LONG_STEP
            tiny = np.linalg.norm(lengths) < 16 * numerics.epsilon() * self._n**0.5
            if tiny and not still_moving:
                return

            lengths = self._take_step(lengths / max(1, longest))
            travelled += self._to_coordinates(lengths) * unitless
            travelled_convex += self._to_coordinates(lengths * (spectrum.fractions < 0)) * unitless
            far = abs(travelled) > _RUNAWAY
            self.repelled |= bool((abs(travelled_convex[far]) > _RUNAWAY / 2).any())
            self._mark_runaway(far)
            self._update_spectrum()

            # The coefficients of a separated component lose their information together. Fixing only
            # the first to cross the limit would stop the others, so those halfway are marked too.
            faded = self._complete_diagonal < first_diagonal * np.exp(-_RUNAWAY) * ~unitless
            halfway = self._complete_diagonal < first_diagonal * np.exp(-_RUNAWAY / 2) * ~unitless
            no_progress = self.spectrum.relative_gradient > 0.9 * spectrum.relative_gradient
            if faded[self.active].any() and self._mark_runaway(halfway):
                self._update_spectrum()
            elif not lengths.any() or (no_progress and not still_moving):
                return

    def _to_coordinates(self, lengths: np.ndarray) -> np.ndarray:
        """Convert ``lengths`` along the spectrum's directions to a vector of coordinates."""
        return self.objective.embed(self.spectrum.directions @ lengths, self.active)

    def _take_step(self, lengths: np.ndarray) -> np.ndarray:
        """Move the objective's origin by as much of ``lengths`` as is safe. Return that much."""
        # The way to a saddle leads downhill, so a fall is allowed if it is about as predicted.
        predicted_fall = -np.minimum(self.spectrum.slopes * lengths, 0).sum()
        for share in _BACKTRACKING:
            trial = self.objective.evaluate(self._to_coordinates(share * lengths))
            if trial.value >= self.objective.value - 2 * predicted_fall - self._noise:
                self.objective = self.objective.at(trial.params)
                return share * lengths
        return 0 * lengths

    def _on_plateau(self, tolerance: float) -> np.ndarray:
        """Find the coordinates that have run too far to show a slope, but would lose by returning.

        That tells them from unidentified coordinates, along which the objective never falls.
        """
        objective = self.objective

        def falls(index: int, moves: tuple[float, ...]) -> bool:
            values = [objective.evaluate(objective.embed(move, index)).value for move in moves]
            return bool((np.array(values) < objective.value - tolerance).any())

        found = np.zeros(len(objective.names), bool)
        for i in self._nearly_flat:
            found[i] = falls(i, _PLATEAU_MOVES)
        # A coordinate with units has no natural step but its standard error, which is vast on a
        # plateau. At an ordinary maximum, a thousandth of it costs under a millionth of a nat.
        has_units = ~objective.unitless & (self._complete_diagonal > 0)
        for i in self.active[has_units[self.active]]:
            move = 1e-3 / np.sqrt(self._complete_diagonal[i])
            found[i] = falls(i, (-move, move))
        return found

    def _mark_runaway(self, mask: np.ndarray) -> bool:
        """Move the coordinates in ``mask`` from active to runaway. Return whether any moved.

        A coordinate that has reached its boundary, and so is no longer free, moves too.
        """
        leaving = (mask | ~self.objective.centre.free)[self.active]
        self.runaway = np.union1d(self.runaway, self.active[leaving])
        self.active = self.active[~leaving]
        return bool(leaving.any())


def _complete_data_objective(problem: Problem, params: Params) -> LocalObjective:
    """Return Q( · | params) plus the log prior, centred on ``params``."""
    stats = program_at(_statistics, problem, params)(problem, params)
    return LocalObjective.of_q(problem, params, stats)


def _statistics(problem: Problem, params: Params) -> Stats:
    return problem.e_step(params)[0]
