"""Prediction: prescribe the measured collar, solve for the interior and map it back to the user's points."""

import dataclasses
import json
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pgs_jax.data import Measurement, Prediction, Progress, carried_over
from pgs_jax.errors import PgsError, warn
from pgs_jax.fitting.own_specimen import check_own_specimen, fingerprint_of
from pgs_jax.kinds import require
from pgs_jax.kinematics import deformation_gradient, green_lagrange
from pgs_jax.learning.model import Model
from pgs_jax.learning.on_mesh import solve_on_mesh
from pgs_jax.learning.on_window import solve_on_window
from pgs_jax.learning.scoring import frame_errors
from pgs_jax.learning.solution import Solved
from pgs_jax.learning.unloaded import unloaded
from pgs_jax.pno.training.dataset import (
    checked_body_force,
    strain_extremes,
)
from pgs_jax.specimen.config import RigConfig
from pgs_jax.specimen.experiment import Experiment
from pgs_jax.specimen.loads import loads_on, newtons_per_stress, nominal_stress
from pgs_jax.specimen.mounting import IDEAL, Mounting
from pgs_jax.specimen.planar import as_planar
from pgs_jax.specimen.region import region_of
from pgs_jax.specimen.sample import as_recorded
from pgs_jax.specimen.signs import mounting_for


def predict(
    model: Model,
    data: Measurement,
    *,
    body_force: np.ndarray | None = None,
    resolution: int | None = None,
    reference: Measurement | None = None,
    progress: Progress | None = None,
) -> Prediction:
    """Solve every frame of `data` from its collar alone, in float64, on the data's points and frames.

    `diagnostics` holds each frame's errors and those of the no-learning baseline; `score` sums them up.
    A fibre field or a stiffness map gives a warning on data that does not bear it out.

    Args:
        model: from `train` or `load_model`.
        data: its displacement is prescribed in a band along every edge. It needs no stress.
        body_force: (F, N, 2), (N, 2) or (2,), in stress units per length unit.
        resolution: solve with this many nodes along the shorter side. By default the data's own grid, or
            the model's spacing where the points are scattered, very dense or too coarse.
        reference: what to score against in place of `data`, on the same points and frames.
        progress: called as frames are solved.
    """
    require(model, "model", "model")
    require(data, "data", "measurement")
    _check_units(model, data)
    reference = _checked_reference(data, reference)
    body_force = checked_body_force(body_force, data)
    data, reference = as_planar(data), as_planar(reference)
    region = region_of(data, both_diagonals=True, keep=_known_material(model, data))
    _check_place(model, model.own_coordinates(data.points[region.used]))
    on_its_specimen = {"field": _standing_of_field(model, data, body_force)} if model.varies else {}
    test = Experiment(data, RigConfig(loads="mean"))
    mounting = mounting_for(test, model.mounting)
    before = mounting.reference_gradient
    with threadpool_limits(1, "blas"):
        if model.outline is None and region.is_rectangle:
            solved = solve_on_window(model, unloaded(data, mounting), body_force, resolution, progress)
            solved = _from_the_picture(solved, data, mounting)
        else:
            if resolution is not None:
                warn("--resolution is for the bond operator on a rectangle. The data's own points are used.")
            loaded = test.loaded if test.loaded.any() else model.loaded_axes
            loads = loads_on(
                region, data, "mean" if mounting.rakes else model.config.loads, loaded, mounting.turn
            )
            solved = solve_on_mesh(model, data, region, loads, before, body_force, progress)
    for array in (solved.displacement, solved.gradient, solved.stress):
        array[~solved.converged] = np.nan
    for array in solved.springs:
        array[~solved.posed] = np.nan

    strain, gradient = green_lagrange(solved.gradient), deformation_gradient(solved.gradient) @ before
    stress_field = model.stress(gradient, data.points)
    if mounting != IDEAL and solved.settings["loads"] == "mean":
        solved = solved._replace(stress=as_recorded(test, mounting, stress_field))
    elif mounting.lag:
        solved = solved._replace(stress=test.shifted(solved.stress, -mounting.lag))
    outside = solved.converged & _outside_training(
        model, np.nan_to_num(green_lagrange(solved.gradient_as_trained))
    )
    _warn_of(solved.posed, solved.converged, outside)
    wanted = dataclasses.replace(reference, stress=nominal_stress(reference))
    diagnostics = frame_errors(wanted, solved.free, (solved.displacement, solved.stress), solved.springs)
    kept: dict[str, Any] = carried_over(data) | {
        "stress": solved.stress,
        "stress_unit": model.stress_unit or data.stress_unit,
    }
    newtons = newtons_per_stress(dataclasses.replace(data, stress_unit=kept["stress_unit"]))
    kept["force"] = None if newtons is None else newtons * solved.stress
    return Prediction(
        **kept,
        displacement=solved.displacement,
        strain=strain,
        deformation_gradient=gradient,
        stress_field=stress_field,
        stiffness_scale=model.nearest_stiffness(data.points),
        converged=solved.converged,
        free=solved.free,
        fibre_angle=model.fibre_angle(data.points),
        diagnostics=diagnostics | {"newton_steps": solved.steps, "outside_training_range": outside},
        settings=solved.settings
        | on_its_specimen
        | {
            "body_force": body_force is not None,
            "training": json.loads(json.dumps(dataclasses.asdict(model.config))),
        },
    )


def _from_the_picture(solved: Solved, data: Measurement, mounting: Mounting) -> Solved:
    """A solution on the stress-free specimen, measured from the reference picture again."""
    if not any(mounting.prestrain + mounting.slack):
        return solved
    back = np.linalg.inv(mounting.reference_gradient)
    moved = data.points - data.points @ back.T
    return solved._replace(
        displacement=solved.displacement - moved,
        gradient=deformation_gradient(solved.gradient) @ back - np.eye(2),
        springs=(solved.springs[0] - moved, solved.springs[1]),
    )


def _known_material(model: Model, data: Measurement) -> np.ndarray | None:
    """(N,) points that are material though they were not tracked, as when only the collar was measured."""
    if model.outline is not None:
        same = model.outline.points.shape == data.points.shape and np.allclose(
            model.outline.points, data.points
        )
        return model.outline.used if same else None
    to_edge = np.minimum(data.points - data.points.min(axis=0), data.points.max(axis=0) - data.points).min(
        axis=1
    )
    inner = to_edge > 2.5 * model.horizon
    return np.ones(data.n_points, bool) if inner.any() and data.lost[:, inner].all() else None


def _check_place(model: Model, points: np.ndarray) -> None:
    """A fibre field or a stiffness map belongs to the place where it was learnt."""
    ends, flag = (
        np.array([points.min(axis=0), points.max(axis=0)]),
        "--fibres" if model.config.fibres else "--stiffness-map",
    )
    slack = max(0.5 * model.horizon, 2 * model.grid.spacing.max())
    if model.varies and -model.grid.depth(ends).min() > slack:
        raise PgsError(
            f"the data spans {_span(*ends)}, but the model's field was learnt on "
            f"{_span(model.grid.lower, model.grid.upper)}. "
            f"Use the same specimen, origin and unit, crop the data, or train without {flag}."
        )


def _standing_of_field(model: Model, data: Measurement, body_force: np.ndarray | None) -> str:
    """Whether the data is of the specimen that a fibre field or a map belongs to. A mismatch warns."""
    if model.verdict.get("fingerprint") == fingerprint_of(data):
        return "learnt on this test"
    grips_inside = "imbalance" not in model.verdict and not model.config.collar_balance
    if body_force is not None or grips_inside:
        return "holds for the learnt specimen alone; not checked, as outside forces act within the window"
    if check_own_specimen(model, data, "model"):
        return "this data agrees with it"
    return "belongs to another specimen, as far as this data shows: do not rely on the result"


def _outside_training(model: Model, strain: np.ndarray) -> np.ndarray:
    """(F,) whether a principal strain leaves the training range by over a tenth of the largest one seen."""
    extremes, margin = strain_extremes(strain), 0.1 * np.abs(model.strain_range).max()
    lowest, highest = np.minimum(model.strain_range[:, 0], 0), np.maximum(model.strain_range[:, 1], 0)
    return ((extremes[..., 0] < lowest - margin) | (extremes[..., 1] > highest + margin)).any(axis=1)


def _warn_of(posed: np.ndarray, converged: np.ndarray, outside: np.ndarray) -> None:
    doubts = {
        "have lost over half of the collar, so they were not solved and are NaN": ~posed,
        "did not converge and are NaN. Check them for tracking errors and overload": posed & ~converged,
        "have strains outside the training range, where the model is extrapolating": outside,
    }
    for doubt, frames in doubts.items():
        if frames.any():
            warn(f"{frames.sum()} of {len(frames)} frames (first: {frames.argmax()}) {doubt}.")


def _check_units(model: Model, data: Measurement) -> None:
    for name in ("length_unit", "stress_unit") if data.stress is not None else ("length_unit",):
        learnt, given = getattr(model, name), getattr(data, name)
        if learnt and given and learnt != given:
            raise PgsError(
                f"the model's {name} is {learnt!r}, but the data's is {given!r}. "
                "Convert the data to the model's unit, or train again."
            )


def _checked_reference(data: Measurement, reference: Measurement | None) -> Measurement:
    if reference is None:
        return data
    require(reference, "reference", "measurement")
    same_shape = reference.displacement.shape == data.displacement.shape
    if not same_shape or np.abs(reference.points - data.points).max() > 1e-4 * np.ptp(data.points):
        raise PgsError("the reference must have the data's frames and points, in the same order.")
    return reference


def _span(lower: Any, upper: Any) -> str:
    return f"x {lower[0]:.5g} to {upper[0]:.5g}, y {lower[1]:.5g} to {upper[1]:.5g}"
