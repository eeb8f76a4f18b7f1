"""Fit classical laws to a test, pick one, and say how far to trust it. Host code."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from pgs_jax.data import Measurement, Progress
from pgs_jax.errors import PgsError, warn
from pgs_jax.kinematics import green_lagrange, principal
from pgs_jax.laws.config import FitConfig, LawName
from pgs_jax.laws.energies import ENERGIES, Energy
from pgs_jax.laws.law import Fields, Law
from pgs_jax.laws.residuals import Objective, Stack
from pgs_jax.laws.search import best_fit
from pgs_jax.laws.stability import first_instability
from pgs_jax.laws.uncertainty import spread_of
from pgs_jax.specimen.experiment import Experiment, as_planar, experiment_of, held_out_frames, typical_strain
from pgs_jax.specimen.verdict import Trial, Verdict, call_for_a_field, judge, unexplained

_POINT_FRAMES = 18_000
_AS_GOOD, _NO_MATTER = 1.15, 5e-4
"""A law predicts as well as the best if its error is within this factor, plus this share of the stress."""
_LEAST_SCALES = {"angle": 20.0, "gamma": 20.0, "kappa": 0.15}


class Candidate(NamedTuple):
    law: Law
    objective: Objective
    unknowns: np.ndarray
    verdict: Verdict
    instability: str | None

    @property
    def error(self) -> float:
        return float(np.nansum([self.verdict.imbalance, self.verdict.load_error]))


def fit(
    data: Measurement,
    config: FitConfig | None = None,
    *,
    law: LawName | Energy | None = None,
    model: Any = None,
    progress: Progress | None = None,
) -> Law:
    """Fit a classical law to displacements and loads, with an interval for each parameter.

    Args:
        data: a field, best smoothed first, or four or more markers. It needs `stress` or `force`.
        config: the settings.
        law: a name in place of the config's, or an `Energy` of your own.
        model: a learnt `Model`, whose errors on the same frames join the ranking.
        progress: called after each law.
    """
    config = config or FitConfig()
    config = dataclasses.replace(config, law=law) if isinstance(law, str) else config
    energies = [law] if isinstance(law, Energy) else _energies(config)
    experiment = experiment_of(as_planar(data), config.loads)
    if model is not None and model.stress_unit not in (None, experiment.stress_unit or model.stress_unit):
        raise PgsError(f"the model is in {model.stress_unit}, but the data in {experiment.stress_unit}.")
    fitted, held_out, all_held_out = _split(experiment, config)
    stack = Stack(experiment, experiment.frames(fitted))
    candidates: list[Candidate] = []
    experiment.check_learnable(fitted, varying=config.fibres or config.stiffness_map)
    with jax.enable_x64(True), threadpool_limits(1, "blas"):
        for done, energy in enumerate(energies, 1):
            rival = min((each.objective.loss(each.unknowns) for each in candidates), default=np.inf)
            candidates.append(_candidate(energy, stack, config, held_out, rival))
            if progress:
                progress(done, len(energies))
        least = min(each.error for each in candidates)
        as_good = [each for each in candidates if each.error <= _AS_GOOD * least + _NO_MATTER]
        chosen = min(as_good, key=lambda each: (bool(each.instability), len(each.law.parameters), each.error))
        result = _with_intervals(chosen, fitted)
        doubts = _doubts(chosen, result, config, held_out)
    ranking = [
        _row(each.law.name, len(each.law.parameters), each.verdict, bool(each.instability))
        for each in sorted(candidates, key=lambda each: each.error)
    ]
    if model is not None:
        ranking.append(
            _row("learnt model", None, judge(model.stress, experiment, held_out, len(held_out)), False)
        )
    for doubt in doubts:
        warn(doubt)
    if result.loose:
        warn(
            f"this test does not fix {', '.join(result.loose)}: other values fit it about as well, and "
            "would predict other loadings differently. Test more load ratios or larger stretches, or fit a "
            "simpler law."
        )
    verdict = chosen.verdict.stored(experiment.loads.kind, doubts) | {
        "held_out": all_held_out.tolist(),
        "peak_stress": float(np.nanmax(np.abs(experiment.nominal))),
    }
    return dataclasses.replace(result, ranking=ranking, verdict=verdict)


def _energies(config: FitConfig) -> list[Energy]:
    if config.law == "auto":
        return list(ENERGIES.values())
    if config.fibres and not (ENERGIES[config.law].directed or config.law == "fung"):
        raise PgsError(
            f"{config.law} is isotropic, so it has no fibres. Drop --fibres, or choose another law."
        )
    return [ENERGIES[config.law]]


def _split(experiment: Experiment, config: FitConfig) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The frames to fit and those to judge by, thinned where points are many; and all that are held out."""
    usable = np.flatnonzero(experiment.usable)
    held = held_out_frames(experiment.data.protocol, config.hold_out, experiment.data.n_frames)[usable]
    if not config.hold_out:
        held = np.arange(len(usable)) % 4 == 2
    if (~held).sum() < 3 or not held.any():
        raise PgsError(
            f"{(~held).sum()} frames are left to fit and {held.sum()} to test on, but a fit needs 3 and 1. "
            "Give more frames that are tracked and have a load, or hold out other protocols."
        )
    count = max(_POINT_FRAMES // experiment.data.n_points, 12)
    fitted, tested = (
        part if len(part) <= count else experiment.spread_over_loads(part, count, least=0.05)
        for part in (usable[~held], usable[held])
    )
    return fitted, tested, usable[held]


def _candidate(
    energy: Energy, stack: Stack, config: FitConfig, held_out: np.ndarray, rival: float = np.inf
) -> Candidate:
    objective, unknowns = best_fit(energy, stack, config.fibres, config.stiffness_map, rival)
    experiment, count = stack.experiment, objective.count
    data, region = experiment.data, experiment.region
    degrees = np.degrees(objective.features @ unknowns[count:])[region.used]
    degrees -= 180 * np.floor((degrees.mean() + 45) / 180)  # so that neither axis lies where it wraps
    values = np.r_[unknowns[:count], [degrees.mean()] * bool(objective.features.size)]
    values[: len(energy.moduli)] *= experiment.stress_scale
    fields = None
    if objective.features.shape[1] > 1 or config.stiffness_map:
        corners = (np.cumsum(region.used) - 1)[region.corners]
        fields = Fields(region.points[region.used], corners, degrees, objective.stiffness[region.used])
    law = Law(
        energy=energy,
        parameters=dict(zip((*energy.names, "angle"), values.tolist(), strict=False)),
        stretch_range=_stretch_range(stack),
        fields=fields,
        stress_unit=experiment.stress_unit,
        length_unit=data.length_unit,
        thickness=data.thickness,
        source=data.source,
    )
    instability = first_instability(energy, values[:count], law.stretch_range["major"][1])
    return Candidate(
        law, objective, unknowns, judge(law.stress, experiment, held_out, len(held_out)), instability
    )


def _stretch_range(stack: Stack) -> dict[str, tuple[float, float]]:
    """It leaves out each frame's outer 1% of points, which may be mistracked."""
    strains = [principal(green_lagrange(frame.gradient[frame.known] - np.eye(2))) for frame in stack.frames]
    ends = np.sqrt(
        1 + 2 * np.array([np.quantile(each[:, :2], [0.01, 0.99], axis=0) for each in strains if len(each)])
    )
    return {
        name: (min(float(ends[:, 0, k].min()), 1.0), max(float(ends[:, 1, k].max()), 1.0))
        for k, name in enumerate(("major", "minor"))
    }


def _with_intervals(chosen: Candidate, fitted: np.ndarray) -> Law:
    law, stack = chosen.law, chosen.objective.stack
    spread, scale = spread_of(chosen.objective, chosen.unknowns, fitted), stack.experiment.stress_scale
    intervals, loose, one_axis = {}, [], not np.nan_to_num(stack.experiment.nominal).any(axis=0).all()
    for (name, value), half_width, slack in zip(law.parameters.items(), *spread, strict=True):
        unit, least, (low, high) = 1.0, _LEAST_SCALES.get(name, 1.0), law.energy.limits(name)
        if name in law.energy.moduli:
            unit, least = scale, 0.03 * scale / typical_strain(stack.frames)
        elif name == "angle":
            unit, low, high = np.degrees(1), value - 90, value + 90
        intervals[name] = (
            float(max(value - unit * half_width, low)),
            float(min(value + unit * half_width, high)),
        )
        size = max(least, 0 if name in _LEAST_SCALES else abs(value))
        # In a plain pull I2 only bends the curve, as any other misfit of the law does.
        if unit * max(2 * half_width, slack) > size or (name == "C01" and one_axis):
            loose.append(name)
    return dataclasses.replace(law, intervals=intervals, loose=tuple(loose))


def _doubts(chosen: Candidate, law: Law, config: FitConfig, held_out: np.ndarray) -> list[str]:
    stack = chosen.objective.stack

    def trial(**changes: Any) -> Trial:
        other = _candidate(law.energy, stack, dataclasses.replace(config, **changes), held_out)
        return Trial(other.verdict.imbalance, other.objective.stiffness, True)

    unused = ["fibres"] * (law.energy.directed and not config.fibres)
    unused += ["stiffness_map"] * (not config.stiffness_map)
    doubts = [
        call_for_a_field(stack.experiment, chosen.verdict, unused, trial)
        or unexplained(
            stack.experiment, chosen.verdict, config.fibres, "the law does not suit this material"
        ),
        chosen.instability
        and f"{law.name} with these parameters is unstable in {chosen.instability} (the test reached "
        f"{law.stretch_range['major'][1]:.2f}), so a solver may fail or give nonsense there. "
        "Choose another law.",
    ]
    return [*stack.experiment.doubts, *filter(None, doubts)]


def _row(name: str, parameters: int | None, verdict: Verdict, unstable: bool) -> dict[str, Any]:
    errors = verdict.stored("", [])
    return {"law": name, "parameters": parameters, "unstable": unstable} | {
        key: errors[key] for key in ("load_error", "imbalance")
    }
