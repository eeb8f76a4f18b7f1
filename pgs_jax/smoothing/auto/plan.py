"""The auto preset's choices for a series: cuts, node spacing and the noise model all come from the data."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pgs_jax.errors import warn
from pgs_jax.geometry import segments_of
from pgs_jax.rk.basis import Basis
from pgs_jax.rk.cloud import point_spacing
from pgs_jax.rk.cuts import with_cuts
from pgs_jax.smoothing.auto.fitting import AutoPlan
from pgs_jax.smoothing.auto.modes import Selector
from pgs_jax.smoothing.auto.nodes import fine_basis, sufficient_basis, worth_coarsening
from pgs_jax.smoothing.auto.noise import component_weights, learn_noise
from pgs_jax.smoothing.auto.outliers import Screen
from pgs_jax.smoothing.auto.screening import Screened, screen
from pgs_jax.smoothing.auto.slots import with_slots
from pgs_jax.smoothing.auto.smoother import GAUGE_PER_LENGTH, Smoother
from pgs_jax.smoothing.auto.summaries import patterns_of
from pgs_jax.smoothing.batching import side_by_side
from pgs_jax.smoothing.config import SmoothConfig
from pgs_jax.smoothing.fit import GAUGE_PER_SPACING
from pgs_jax.smoothing.method.algorithm import Solver
from pgs_jax.smoothing.neighbours import neighbours_of
from pgs_jax.specimen.cuts import Cut, find_cuts, near_cuts
from pgs_jax.specimen.mesh import mesh_of

_CROWDED = 0.42
"""A smoothing length, in node spacings, under which the nodes limit the fit more than the penalty does."""
_OVERLAP = 3.5
"""In point spacings. Subsets this wide leave nothing for the finest nodes, which are dear on a large field.
"""
_REACH = 4.6
"""In node spacings: the widest gap that shape functions can reach over."""
_FLANK = 3.5
"""In point spacings: how far from a crack a subset may still straddle it."""


def plan_auto(
    points: np.ndarray,
    sample: np.ndarray,
    telling: np.ndarray,
    config: SmoothConfig,
    solver: Solver,
    *,
    from_images: bool,
) -> AutoPlan:
    """For points (n, 2), from one chunk (f, n, C) and the frames (t, n, C) in which cracks are most open.

    `from_images` says that a correlator is known to have made the data.
    """
    spacing = point_spacing(points, 3000)
    noise_of = partial(
        learn_noise, points, spacing=spacing, length=config.noise_length, from_images=from_images
    )
    grid = fine_basis(points, spacing, config)
    widest = _REACH * max(grid.spacing.max(), 1.4 * spacing)

    def screen_for(cuts: list[Cut]) -> Screen:
        neighbours = neighbours_of(points, segments_of([cut.path for cut in cuts]))
        flanks, blurred = (
            near_cuts(points, some, _FLANK * spacing) for some in (cuts, [cut for cut in cuts if cut.blurred])
        )
        return Screen(neighbours, spacing, flanks, blurred, config.robust)

    def smoother_for(grid: Basis, cuts: list[Cut]) -> Smoother:
        basis = with_cuts(grid, [cut.extended for cut in cuts], points)
        unit = np.sqrt(grid.spacing.prod())
        fixed = (
            ()
            if config.length is None
            else (max(config.length, GAUGE_PER_SPACING * unit) / GAUGE_PER_LENGTH,)
        )
        return Smoother(points, basis, spacing, sample.shape[2], fixed)

    cuts = []
    if config.discontinuities:
        mesh = mesh_of(points, widest)
        cuts = find_cuts(points, list(telling), spacing, widest, [], mesh)
        cuts = with_slots(cuts, mesh, list(telling), spacing, widest)
    rule, smoother = screen_for(cuts), smoother_for(grid, cuts)
    screened = screen(smoother, sample, rule)

    def settled(cuts: list[Cut], rule: Screen, smoother: Smoother, screened: Screened) -> AutoPlan:
        """With the cuts and the noise that the whole sample shows."""
        if config.discontinuities:
            # A jump that is lost in one frame's noise stands out in what the frames have in common.
            patterns = _patterns(points, screened)
            revised = find_cuts(points, patterns, spacing, widest, cuts, mesh)
            revised = with_slots(revised, mesh, patterns, spacing, widest)
            revised = [cut for cut in revised if not _amid_disorder(cut, points, screened, spacing)]
            if list(map(id, revised)) != list(map(id, cuts)):
                cuts, rule, smoother = revised, screen_for(revised), smoother_for(grid, revised)
                screened = screen(smoother, sample, rule)
        weights = component_weights(points, np.asarray(screened.fields))
        if (weights != 1).any():
            screened = screen(smoother, sample * weights, rule)
        model = noise_of(np.asarray(screened.fields))
        selector = Selector(smoother, model, spacing)
        return AutoPlan(
            config, solver, points, weights, tuple(cuts), rule, smoother, selector, (sample, screened)
        )

    plan = _while_factorising(smoother, config, partial(settled, cuts, rule, smoother, screened))
    if config.nodes is None and (better := _better_grid(plan, grid)) != grid:
        plan = plan.on(smoother_for(better, list(plan.cuts)))
    if config.length is not None and config.length < 0.99 * GAUGE_PER_SPACING * plan.smoother.unit:
        warn(
            f"a gauge length of {config.length:g} is finer than the nodes resolve; "
            f"the result's is {GAUGE_PER_SPACING * plan.smoother.unit:.3g}."
        )
    return plan


def _while_factorising(smoother: Smoother, config: SmoothConfig, work: Callable[[], AutoPlan]) -> AutoPlan:
    """The result of some host work. Meanwhile another core factorises a large smoother's levels."""
    if not smoother.is_large or config.length is not None:
        return work()
    return side_by_side(lambda number: smoother.complexity if number else work(), range(2))[0]


def _patterns(points: np.ndarray, screened: Screened) -> list[np.ndarray]:
    """The two strongest patterns (n, C) of a chunk; NaN at points that were mostly filled in."""
    if len(screened.fields) < 3:
        return []
    flat = screened.uneven_part(points).reshape(len(screened.fields), -1)
    patterns = (np.linalg.eigh(flat @ flat.T)[1][:, :-3:-1].T @ flat).reshape(2, len(points), -1)
    patterns[:, screened.trusted.mean(axis=0) < 0.7] = np.nan
    return list(patterns)


def _amid_disorder(cut: Cut, points: np.ndarray, screened: Screened, spacing: float) -> bool:
    """Whether a short cut has failed tracking all around it, and so is likely more of the same."""
    around = near_cuts(points, [cut], 2 * _FLANK * spacing)
    short = np.linalg.norm(np.ptp(cut.path, axis=0)) < 3 * _FLANK * spacing
    return bool(short and around.any() and screened.disordered[:, around].mean(axis=1).max() > 0.25)


def _better_grid(plan: AutoPlan, grid: Basis) -> Basis:
    """Coarser nodes than the plan's if the sample allows them, or finer ones if it asks for them."""
    assert plan.sample is not None
    smoother, spacing, screened = plan.smoother, plan.screen.spacing, plan.sample[1]
    if plan.config.length is None:
        modes = plan.sample_modes
        overlapping = plan.selector.model.correlation.length > _OVERLAP * spacing and smoother.is_large
        if modes.finest(smoother) < _CROWDED:
            if overlapping:
                return grid
            finer = fine_basis(plan.points, spacing, plan.config, finest=True)
            return finer if finer.spacing.prod() < 0.85 * grid.spacing.prod() else grid
        if modes.local:
            return grid
    length = plan.config.length and plan.config.length / GAUGE_PER_LENGTH
    if length and length < _CROWDED * smoother.unit:
        finer = fine_basis(plan.points, spacing, plan.config, finest=True)
        return finer if finer.spacing.prod() < 0.85 * grid.spacing.prod() else grid
    if plan.cuts or not worth_coarsening(grid):
        return grid
    model = plan.selector.model
    return sufficient_basis(
        plan.points, spacing, grid, patterns_of(smoother, screened, model.members), model, length
    )
