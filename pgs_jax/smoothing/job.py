"""One smoothing run: planned once from the whole series, then done chunk by chunk in any order."""

import dataclasses
import hashlib
import json
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import optax
from threadpoolctl import threadpool_limits

from pgs_jax.data import Progress
from pgs_jax.errors import PgsError, warn
from pgs_jax.smoothing import auto
from pgs_jax.smoothing.algorithm import CONVERGED, Solver, Stop
from pgs_jax.smoothing.axes import constrained_axes
from pgs_jax.smoothing.batching import replicate, take
from pgs_jax.smoothing.config import Constrain, SmoothConfig
from pgs_jax.smoothing.describe import methods_paragraph
from pgs_jax.smoothing.fit import Arrays, Fit, Preset
from pgs_jax.smoothing.optimisers import gauss_newton, paper_adam
from pgs_jax.smoothing.outcome import outcome
from pgs_jax.smoothing.paper import PaperPreset
from pgs_jax.smoothing.processes import share_out
from pgs_jax.smoothing.series import Series, canonical_order, survey
from pgs_jax.smoothing.support import fillable

DIAGNOSTICS = "diagnostics/"
_STOP_NAMES = np.array([stop.name.lower() for stop in Stop])


class Job:
    def __init__(
        self, series: Series, config: SmoothConfig, optimiser: optax.GradientTransformation | None = None
    ) -> None:
        self.series, self.config, self.survey = series, config, survey(series)
        self.solver_name = config.solver if optimiser is None else "a given optax optimiser"
        optimiser = optimiser or (gauss_newton() if config.solver == "gauss-newton" else paper_adam())
        second_order = optimiser is gauss_newton()
        self.solver = Solver(
            optimiser=optimiser,
            max_steps=config.max_steps or (200 if second_order else 50_000),
            polish=second_order and config.preset == "paper",
        )
        kept = fillable(series.points, self.survey.tracked) if config.fill_gaps else self.survey.tracked
        order = canonical_order(series.points)
        self.kept = order[kept[order]]
        """(n,) the points that get fitted, in the order that the preset has them."""
        source = np.full(len(kept), len(self.kept), np.int32)
        source[self.kept] = np.arange(len(self.kept))
        self.source = replicate(source)
        protocols = [frames[self.survey.usable[frames]] for frames in series.protocols()]
        protocols = [frames for frames in protocols if len(frames)]
        with self._numerics():
            self.preset = self._plan(protocols)
            self.axes = constrained_axes(
                series, self.survey, "none" if config.beta == 0 else self.mode, self._strain_at
            )
        self.chunks = self.preset.chunks(protocols)

    @property
    def mode(self) -> Constrain:
        if self.config.constrain or self.config.preset == "auto":
            return self.config.constrain or "auto"
        ratio = self.series.load_ratio
        return "both" if ratio is None or np.isnan(ratio).any(axis=1).all() else "dominant"

    @property
    def fingerprint(self) -> str:
        """Equal for two runs only if their chunks can be mixed."""
        plan = [version("pgs-jax"), self.survey.digest, dataclasses.asdict(self.config), self.solver_name]
        return hashlib.sha256(
            json.dumps([*plan, self.preset.basis.to_json()], default=str).encode()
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
        basis = self.preset.basis
        settings = {
            **dataclasses.asdict(self.config),
            **self.preset.settings,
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

    @contextmanager
    def _numerics(self) -> Iterator[None]:
        # BLAS threads only fight XLA's over matrices this small: 20 times slower on a busy machine.
        with jax.enable_x64(self.config.precision == "float64"), threadpool_limits(1, "blas"):
            yield

    def _read(self, frames: np.ndarray) -> np.ndarray:
        return np.take(self.series.read(frames), self.kept, axis=1)

    def _plan(self, protocols: list[np.ndarray]) -> Preset:
        points = self.series.points[self.kept]
        if self.config.preset == "paper":
            return PaperPreset(points, self.config, self.solver)
        sample = max(
            auto.chunks(protocols, len(points)), key=lambda frames: self.survey.unevenness[frames].max()
        )
        return auto.AutoPreset(points, self._read(sample), self.config, self.solver)

    def _strain_at(self, frame: int) -> tuple[np.ndarray, np.ndarray]:
        measured = self._read(np.array([frame]))
        fields, _ = self._outcome(self.preset.fit(measured), measured, np.zeros((1, 2), bool))
        known = ~np.isnan(fields["strain"][..., 0])
        return fields["strain"][known], np.nan_to_num(fields["strain_std"][known])

    def _outcome(self, fit: Fit, measured: np.ndarray, axes: np.ndarray) -> tuple[Arrays, Arrays]:
        fields, statistics = outcome(
            fit, measured, axes, self.source, hide_folds=self.config.preset == "auto"
        )
        if not np.isfinite(statistics["loss_u"]).all():
            raise PgsError(
                "the fit broke down, as the data cannot fix its nodes. "
                "Try fewer --nodes, or leave out frames with few tracked points."
            )
        return fields | {"coefficients": fit.coefficients}, statistics

    def _run(self, number: int) -> Arrays:
        measured, axes = self._read(self.chunks[number]), self.axes[self.chunks[number]]
        steps, stop, moved = np.zeros(len(axes), int), np.full(len(axes), Stop.CLEAN), np.zeros(len(axes))
        with self._numerics():
            fit = self.preset.fit(measured)
            fields, before = self._outcome(fit, measured, axes)
            after = {name: values.copy() for name, values in before.items()}
            if len(bad := np.flatnonzero(before["loss_e"] > 0)):
                lifted, steps[bad], stop[bad] = self.preset.constrain(take(fit, bad), axes[bad])
                change = lifted.displacement - fit.displacement[bad]
                moved[bad] = np.sqrt(np.mean(change**2, axis=(1, 2), where=lifted.supported[..., None]))
                again = self._outcome(lifted, measured[bad], axes[bad])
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
    }
    for problem, frames in problems.items():
        if frames.any():
            listed = ", ".join(map(str, np.flatnonzero(frames)[:5])) + ", ..." * int(frames.sum() > 5)
            warn(f"{frames.sum()} of {len(frames)} frames ({listed}) {problem}.")
