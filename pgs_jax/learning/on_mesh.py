"""Prediction on any outline: prescribe a band along every edge, and solve for the rest. Host code."""

import jax
import numpy as np

from pgs_jax.data import Measurement, Progress
from pgs_jax.errors import PgsError
from pgs_jax.learning.model import Model
from pgs_jax.learning.solution import Solved
from pgs_jax.materials.membrane import Membrane, numbered
from pgs_jax.materials.solver import at_rest, solve_on_host
from pgs_jax.materials.sparse import linear_response
from pgs_jax.materials.tensors import determinant, indices_first, indices_last
from pgs_jax.pno.networks.material import on_device
from pgs_jax.pno.operator.triangles import HORIZON, MeshBody, mesh_body, mesh_solid
from pgs_jax.pno.training.dataset import LEAST_MEASURED
from pgs_jax.rk.resample import frames_by_pattern
from pgs_jax.specimen.loads import Loads
from pgs_jax.specimen.region import Region

_mesh_solid = jax.jit(mesh_solid)


def spring_stress(gradient: np.ndarray) -> np.ndarray:
    """(2, 2, ...) under F, of equal linear springs: the baseline. Equal strains e give the stress e."""
    identity = np.eye(2).reshape(2, 2, *[1] * (gradient.ndim - 2))
    strain = (gradient + gradient.swapaxes(0, 1)) / 2 - identity
    return (2 * strain + (strain[0, 0] + strain[1, 1]) * identity) / 4


def solve_on_mesh(
    model: Model,
    data: Measurement,
    region: Region,
    loads: Loads,
    before: np.ndarray,
    body_force: np.ndarray | None,
    progress: Progress | None,
) -> Solved:
    """`before` (2, 2) is the F of the reference picture."""
    # The bonds' collar of six rows would swallow a narrow arm, and triangles do not need it.
    own_horizon = model.outline is not None and model.config.horizon
    horizon = model.horizon if own_horizon else HORIZON * region.spacing
    body = mesh_body(region, horizon)
    if not len(body.free):
        raise PgsError(
            f"no point lies {2 * horizon:.4g} from every edge, so there is nothing to solve for. "
            "Track more points across the specimen."
        )
    free = np.isin(np.arange(data.n_points), body.free)
    collar = region.used & ~free
    held = collar & ~data.lost
    posed = held.sum(axis=1) >= LEAST_MEASURED * collar.sum()
    force = (
        np.zeros_like(data.displacement)
        if body_force is None
        else body_force * horizon * body.volume[:, None]
    )
    solved, baseline = np.full((2, *data.displacement.shape), np.nan)
    on_triangles = np.full((*data.displacement.shape, 2), np.nan)
    converged, steps, done = np.zeros(data.n_frames, bool), np.zeros(data.n_frames, int), 0
    elements, material = (
        body.elements,
        model.pno.aligned(1.0),
    )
    # The material is solved for on the stress-free specimen, from which the reference picture is displaced.
    unloaded = elements._replace(
        shape_gradients=elements.shape_gradients @ before, weights=elements.weights / determinant(before)
    )
    preload = (data.points - data.points.mean(axis=0)) @ (np.eye(2) - np.linalg.inv(before)).T / horizon
    fields_of_model, units = _angle_and_stiffness(model, body), np.eye(4).reshape(2, 2, 2, 2)
    spring_moduli = spring_stress(np.eye(2)[..., None, None] + units)
    for frames, known in frames_by_pattern(held):
        if not posed[frames[0]]:
            continue
        # A lost point of the collar is solved for with the rest.
        unknowns = numbered(np.tile((known | ~region.used)[:, None], 2))
        membrane = Membrane(unloaded, unknowns, *fields_of_model)
        springs_under, hint = linear_response(Membrane(elements, unknowns), spring_moduli), 0 * data.points
        start = at_rest(material, membrane)._replace(displacement=preload)
        for frame in frames:
            drift = data.displacement[frame, known].mean(axis=0)
            edge = np.where(known[:, None], data.displacement[frame] - drift, 0) / horizon
            springs = springs_under(edge, force[frame] / model.spring_modulus)
            size = np.linalg.norm(springs)
            guess, load = preload + springs + size * hint, force[frame] / model.stress_scale
            solution = solve_on_host(material, membrane, preload + edge, load, start=start, guess=guess)
            field, converged[frame], steps[frame] = (
                solution.displacement - preload,
                solution.converged,
                solution.steps,
            )
            hint = (field - springs) / size if converged[frame] and size > 0 else 0 * hint
            solved[frame], baseline[frame] = field * horizon + drift, springs * horizon + drift
            if converged[frame]:
                on_triangles[frame] = model.stress_scale * region.at_points(solution.stress[:, 0])
            if progress:
                progress(done := done + 1, int(posed.sum()))

    gradient, spring_gradient = (
        np.array([region.at_points(region.gradient(field)) for field in fields])
        for fields in (solved, baseline)
    )
    gradient[~converged] = np.nan
    fields = (
        # At a map's sharp edge, the stress of a point's mean F is not the stress that the triangles carry.
        model.stress((gradient + np.eye(2)) @ before, data.points) if model.sums_at_points else on_triangles,
        model.spring_modulus * indices_last(spring_stress(indices_first(spring_gradient + np.eye(2)))),
    )
    stress, spring_sums = (np.array([loads.nominal(field) for field in each]) for each in fields)
    unknown = (
        collar & data.lost & (region.depth == 0)
    ) | ~region.used  # nothing holds a lost point on the edge
    gradient[unknown] = np.nan
    solved, baseline = (
        np.where((held | unknown)[..., None], data.displacement, each) for each in (solved, baseline)
    )
    settings = {"grid": None, "horizon": horizon, "loads": loads.kind}
    # The outermost gradients are one-sided, and overstate the range.
    inner = (gradient[:, region.depth > 0] + np.eye(2)) @ before - np.eye(2)
    return Solved(
        solved, gradient, inner, stress, (baseline, spring_sums), free, posed, converged, steps, settings
    )


def _angle_and_stiffness(model: Model, body: MeshBody) -> tuple[np.ndarray, np.ndarray]:
    """(E, 1) each, of the model on the triangles."""
    with jax.enable_x64(True):
        placed = body._replace(points=model.own_coordinates(body.points))
        solid = _mesh_solid(*on_device((model.pno, placed), np.float64))
    return np.asarray(solid.angle)[:, None], np.asarray(solid.stiffness)[:, None]
