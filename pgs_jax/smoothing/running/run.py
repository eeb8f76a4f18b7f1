"""One smoothing run: planned once from the whole series, then done chunk by chunk in any order."""

import dataclasses
import hashlib
import json
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import optax
import scipy.sparse
from threadpoolctl import threadpool_limits

from pgs_jax.data import DIAGNOSTICS, Progress
from pgs_jax.errors import PgsError, warn
from pgs_jax.geometry import beside
from pgs_jax.smoothing.auto.axes import constrained_axes, shortened
from pgs_jax.smoothing.auto.fitting import chunks
from pgs_jax.smoothing.auto.plan import plan_auto
from pgs_jax.smoothing.batching import replicate, take
from pgs_jax.smoothing.config import Constrain, SmoothConfig
from pgs_jax.smoothing.fit import Arrays, Fit, Plan
from pgs_jax.smoothing.method.algorithm import CONVERGED, Solver, Stop, make_solver
from pgs_jax.smoothing.method.optimisers import paper_adam
from pgs_jax.smoothing.neighbours import fillable
from pgs_jax.smoothing.running.paper_preset import plan_paper
from pgs_jax.smoothing.running.processes import share_out
from pgs_jax.smoothing.running.results import outcome
from pgs_jax.smoothing.running.summary import methods_paragraph
from pgs_jax.smoothing.series import Series, canonical_order, survey
from pgs_jax.smoothing.surface import Surface, fit_surface

_PARTS_VERSION = 2
_MOST_TELLING = 8
_STOP_NAMES = np.array([stop.name.lower() for stop in Stop])


@dataclass(frozen=True, kw_only=True, eq=False)
class Run:
    series: Series
    config: SmoothConfig
    digest: str
    """Of the data."""
    solver: Solver
    solver_name: str
    kept: np.ndarray
    """(n,) the points that get fitted, in the order that the plan has them."""
    source: jax.Array
    """(N,) each point's place among those; n for none."""
    plan: Plan
    surface: Surface | None
    axes: np.ndarray
    """(F, 2) those that may be constrained."""
    chunks: list[np.ndarray]

    @property
    def mode(self) -> Constrain:
        if self.config.constrain or self.config.preset == "auto":
            return self.config.constrain or "auto"
        ratio = self.series.load_ratio
        return "both" if ratio is None or np.isnan(ratio).any(axis=1).all() else "dominant"

    @property
    def fingerprint(self) -> str:
        """Equal for two runs only if their chunks can be mixed."""
        plan = [
            version("pgs-jax"),
            _PARTS_VERSION,
            self.digest,
            dataclasses.asdict(self.config),
            self.solver_name,
        ]
        return hashlib.sha256(
            json.dumps([*plan, self.plan.basis.to_json()], default=str).encode()
        ).hexdigest()

    def results(
        self, *, skip: Collection[int] = (), progress: Progress | None = None
    ) -> Iterator[tuple[int, Arrays]]:
        """Each chunk's number and arrays, named as in the store, with its frames on the first axis."""
        done, total = sum(len(self.chunks[number]) for number in skip), sum(map(len, self.chunks))
        for number, arrays in share_out(self._run, [n for n in range(len(self.chunks)) if n not in skip]):
            yield number, arrays
            done += len(self.chunks[number])
            if progress:
                progress(done, total)

    def gather(self, results: Iterable[tuple[int, Arrays]]) -> Arrays:
        """Chunks' arrays joined over all frames."""
        whole: Arrays = {}
        for number, arrays in results:
            for name, values in arrays.items():
                if name not in whole:
                    whole[name] = _blank((len(self.axes), *values.shape[1:]), values.dtype)
                whole[name][self.chunks[number]] = values
        return whole

    def settings(self, diagnostics: Arrays) -> dict[str, Any]:
        """Every setting used, given all frames' diagnostics (F,). Warns of frames that need a look."""
        _warn_of_failures(diagnostics)
        basis = self.plan.basis
        settings = {
            **dataclasses.asdict(self.config),
            **self.plan.settings,
            "surface": self.surface is not None,
            "nodes": list(basis.nodes),
            "support": basis.support,
            "constrain": self.mode,
            "solver": self.solver_name,
            "max_steps": self.solver.max_steps,
            "basis": basis.to_json(),
            "version": version("pgs-jax"),
        }
        settings = json.loads(json.dumps(settings, default=lambda value: value.tolist()))
        return {**settings, "method": methods_paragraph(settings, diagnostics, self.series.length_unit)}

    @property
    def constants(self) -> Arrays:
        """The result's arrays that all frames share."""
        arrays = {"discontinuities": self.plan.discontinuities} if len(self.plan.discontinuities) else {}
        if self.surface is not None and self.series.z is not None:
            arrays |= {"z": self.series.z.copy(), "z_coefficients": self.surface.coefficients}
            arrays["z"][self.kept] = self.surface.z
        return arrays

    @cached_property
    def _jump(self) -> scipy.sparse.csr_array:
        """(K, M) from coefficients to the jump across the middle of each discontinuity."""
        basis = self.plan.basis
        left, right = map(basis.at, np.clip(beside(self.plan.discontinuities), basis.lower, basis.upper))
        return left.matrix(basis.size) - right.matrix(basis.size)

    def _fit(self, measured: np.ndarray) -> Fit:
        fit = self.plan.fit(measured)
        return fit if self.surface is None else self.surface.along(fit)

    def _read(self, frames: np.ndarray) -> np.ndarray:
        return np.take(self.series.read(frames), self.kept, axis=1)

    def strain_at(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        measured = self._read(frames)
        fields, _ = self._outcome(self._fit(measured), measured, np.zeros((len(frames), 2), bool))
        return fields["strain"], np.nan_to_num(fields["strain_std"])

    def _outcome(self, fit: Fit, measured: np.ndarray, axes: np.ndarray) -> tuple[Arrays, Arrays]:
        fields, statistics = outcome(
            fit, measured, axes, self.source, hide_folds=self.config.preset == "auto"
        )
        if not np.isfinite(statistics["loss_u"]).all():
            raise PgsError(
                "the fit broke down, as the data cannot fix its nodes. "
                "Try fewer --nodes, or leave out frames with few tracked points."
            )
        if len(self.plan.discontinuities):
            fields["opening"] = np.linalg.norm([self._jump @ each for each in fit.coefficients], axis=2)
        return fields | {"coefficients": fit.coefficients}, statistics

    def _run(self, number: int) -> Arrays:
        measured, axes = self._read(self.chunks[number]), self.axes[self.chunks[number]]
        steps, stop, moved = np.zeros(len(axes), int), np.full(len(axes), Stop.CLEAN), np.zeros(len(axes))
        with _numerics(self.config):
            fit = self._fit(measured)
            if self.mode == "auto":
                axes = axes & ~shortened(fit, axes)
            fields, before = self._outcome(fit, measured, axes)
            after = {name: values.copy() for name, values in before.items()}
            if len(bad := np.flatnonzero(before["loss_e"] > 0)):
                lifted, steps[bad], stop[bad] = self.plan.constrain(
                    take(fit, bad), axes[bad], self.surface and self.surface.tangents
                )
                change = lifted.displacement - fit.displacement[bad]
                moved[bad] = np.sqrt(np.mean(change**2, axis=(1, 2), where=lifted.supported[..., None]))
                again = self._outcome(lifted, measured[bad], axes[bad])
                lift = np.nan_to_num(again[0]["strain"] - fields["strain"][bad])
                again[0]["strain_std"] = np.hypot(again[0]["strain_std"], lift)
                for whole, part in zip((fields, after), again, strict=True):
                    for name, values in part.items():
                        whole[name][bad] = values
        stop[after.pop("supported") == 0] = Stop.NO_DATA
        diagnostics = fit.diagnostics | {"steps": steps, "stop_reason": _STOP_NAMES[stop], "moved": moved}
        diagnostics |= {"constrained_x": axes[:, 0], "constrained_y": axes[:, 1]}
        for name in ("loss_u", "loss_e", "min_strain"):
            diagnostics |= {f"{name}_before": before[name], f"{name}_after": after.pop(name)}
        recorded = {DIAGNOSTICS + name: values for name, values in (diagnostics | after).items()}
        return fields | recorded | {"converged": np.isin(stop, CONVERGED)}


def plan_run(
    series: Series, config: SmoothConfig, optimiser: optax.GradientTransformation | None = None
) -> Run:
    """Survey a series and make every choice that its chunks share."""
    surveyed, name = survey(series), config.solver if optimiser is None else "a given optax optimiser"
    optimiser = optimiser or (paper_adam() if config.solver == "adam" else None)
    solver = make_solver(optimiser, config.max_steps, polish=config.preset == "paper")
    wanted = fillable(series.points, surveyed.tracked) if config.fill_gaps else surveyed.tracked
    order = canonical_order(series.points)
    kept = order[wanted[order]]
    points, source = series.points[kept], np.full(len(wanted), len(kept), np.int32)
    source[kept] = np.arange(len(kept))
    protocols = [usable for frames in series.protocols() if len(usable := frames[surveyed.usable[frames]])]
    with _numerics(config):
        plan: Plan
        if config.preset == "paper":
            plan = plan_paper(points, config, solver)
        else:
            sample = max(chunks(protocols, len(points)), key=lambda frames: surveyed.unevenness[frames].max())
            peaks = [frames[surveyed.unevenness[frames].argmax()] for frames in protocols]
            peaks.sort(key=lambda frame: -surveyed.unevenness[frame])
            telling = dict.fromkeys([*peaks[:_MOST_TELLING], np.flatnonzero(surveyed.usable)[-1]])
            fields = np.concatenate([series.read(np.array([frame]))[:, kept] for frame in telling])
            plan = plan_auto(points, np.take(series.read(sample), kept, axis=1), fields, config, solver)
        run = Run(
            series=series,
            config=config,
            digest=surveyed.digest,
            solver=solver,
            solver_name=name,
            kept=kept,
            source=replicate(source),
            plan=plan,
            surface=None if series.z is None else fit_surface(plan, points, series.z[kept]),
            axes=np.zeros((len(surveyed.usable), 2), bool),
            chunks=plan.chunks(protocols),
        )
        # A crack unloads its flanks, so a cracked specimen is not in plain tension.
        free = config.beta == 0 or (run.mode == "auto" and len(plan.discontinuities))
        axes = constrained_axes(series, surveyed, "none" if free else run.mode, run.strain_at)
    return dataclasses.replace(run, axes=axes)


@contextmanager
def _numerics(config: SmoothConfig) -> Iterator[None]:
    # BLAS threads only fight XLA's over matrices this small: 20 times slower on a busy machine.
    with jax.enable_x64(config.precision == "float64"), threadpool_limits(1, "blas"):
        yield


def _blank(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """What stands for a point or frame with no data."""
    return np.full(shape, {"f": np.nan, "U": _STOP_NAMES[Stop.NO_DATA]}.get(dtype.kind, 0), dtype)


def _warn_of_failures(diagnostics: Arrays) -> None:
    reasons = diagnostics["stop_reason"]
    unfinished, folded = np.isin(reasons, ["step_limit", "failed"]), diagnostics["folded"] > 0
    problems = {
        "have too few tracked points for a fit, and are NaN": reasons == "no_data",
        "did not converge (see `converged`); try a larger --max-steps": unfinished,
        "fold over (det F <= 0) where tracking failed; the auto preset gives NaN there": folded,
        "were moved by the constraint by more than their noise. If the compression there is real, give "
        "--constrain none": diagnostics["moved"] > diagnostics["noise"],
    }
    for problem, frames in problems.items():
        if frames.any():
            warn(f"{frames.sum()} of {len(frames)} frames ({_ranges(np.flatnonzero(frames))}) {problem}.")


def _ranges(numbers: np.ndarray) -> str:
    """Rising numbers as text, such as "0-4, 9"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    parts = [f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs]
    return ", ".join(parts[:12]) + ", ..." * (len(parts) > 12)
