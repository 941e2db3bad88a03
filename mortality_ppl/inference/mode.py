"""The mode of a log density, and its curvature there."""

from __future__ import annotations

import numpy as np
import scipy.optimize
import xarray as xr

from mortality_ppl.inference.density import Frame, Function, Standardised

NO_MODE = "The search for the mode did not converge."

_STEP = 1e-4  # of a posterior standard deviation
_FIRST_SCALE = 1e-2
_TOLERANCE = 1e-6  # on the squared distance to the mode, in standard deviations
_ROUNDS = 30
_LONGEST_AXIS = 1e3  # towards a boundary the curvature vanishes, and the axis would grow without end


def check_start(target: Function, start: np.ndarray) -> None:
    if target(start)[0] == -np.inf:
        raise ValueError(
            "the posterior density is 0 at the starting values: check the priors' ranges and arguments"
        )


def find_mode(target: Function, start: np.ndarray) -> tuple[Frame, bool]:
    """The mode with a root of the inverse Hessian, and whether the search converged.

    Each round measures the Hessian, then takes the Newton step and quasi-Newton steps after it.
    The Hessian is differenced along the previous round's axes, where it is close to the identity,
    so a condition number of 10⁷ costs no accuracy.
    """
    check_start(target, start)
    frame = Frame(start, _FIRST_SCALE * np.eye(len(start)))
    for attempt in range(_ROUNDS):
        gradient = target(frame.centre)[1]
        shifted = np.stack([target(frame.centre + _STEP * axis)[1] for axis in frame.root.T])
        hessian = (gradient - shifted) @ frame.root / _STEP
        curvature, axes = np.linalg.eigh(hessian + hessian.T)
        curvature /= 2
        # Away from the mode the curvature can be negative or vanish; its size still sets the scale.
        root = frame.root @ (axes / np.sqrt(np.maximum(np.abs(curvature), 1e-4)))
        frame = Frame(frame.centre, root / np.maximum(np.linalg.norm(root, axis=0) / _LONGEST_AXIS, 1))
        if np.sum((gradient @ frame.root) ** 2) < _TOLERANCE:
            if curvature[0] > -1e-2 and (curvature[0] > 1e-4 or attempt > 3):
                return frame, True
            if curvature[0] < 0:  # a saddle
                nearby = frame.centre + np.outer([0, 0.5, -0.5, 0.05, -0.05], frame.root[:, 0])
                frame = Frame(max(nearby, key=lambda x: target(x)[0]), frame.root)
        frame = climb(target, frame)
    return frame, False


def standard_errors(standardised: Standardised, mode: np.ndarray) -> xr.Dataset:
    """The delta method for every variable of the model. It fails at a boundary, which gives NaN."""
    density = standardised.density
    steps = np.array([_STEP, -_STEP])[:, None, None] * np.eye(standardised.size)
    points = standardised.points(mode + steps)
    values = density.dataset(points)
    errors = (values.diff("chain") ** 2).sum(("chain", "draw")) ** 0.5 / (2 * _STEP)
    # A boundary is infinitely far away in unconstrained space, and the density has no curvature towards it.
    spread = np.linalg.norm(points[0] - points[1], axis=0) / (2 * _STEP)
    further = standardised.points(mode) + np.minimum(spread, 30) * [[1], [-1], [0]]
    around = density.dataset(further[None])
    up, down, centre = (around.isel(chain=0, draw=i, drop=True) for i in range(3))
    return errors.where((down < 0) | (centre < 20 * down) | (up < 20 * centre) | (centre < 0))


def climb(target: Function, frame: Frame, tolerance: float = _TOLERANCE) -> Frame:
    """The same frame around a higher point: a Newton step, then quasi-Newton steps."""
    height = target(frame.centre)[0]

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = target(frame(z))
        return (height - logp, -gradient @ frame.root) if logp > -np.inf else (1e10, z)

    z = -loss(np.zeros_like(frame.centre))[1]
    for _ in range(40):
        if loss(z)[0] <= 0:
            break
        z = z / 3
    options = {"maxiter": 100, "ftol": 0.0, "gtol": 1e-2 * np.sqrt(tolerance / len(z)), "maxls": 10}
    best = scipy.optimize.minimize(loss, z, jac=True, method="L-BFGS-B", options=options).x
    return Frame(frame(best), frame.root)
