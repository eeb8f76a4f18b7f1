"""A fitted law: its parameters, and all that gives them a meaning."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from scipy.spatial import KDTree

from pgs_jax.data import Measurement, checked_points
from pgs_jax.errors import PgsError
from pgs_jax.laws.constitutive import constitutive
from pgs_jax.laws.energies import Energy
from pgs_jax.specimen.experiment import as_planar, experiment_of
from pgs_jax.specimen.stress import stress_in_batches
from pgs_jax.specimen.verdict import verdict_rows


class Fields(NamedTuple):
    """What varies over the specimen, on its N points and E triangles."""

    points: np.ndarray
    triangles: np.ndarray
    """(E, 3)"""
    degrees: np.ndarray
    """(N,) the direction, from +x towards +y."""
    stiffness: np.ndarray
    """(N,) a factor on the moduli."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Law:
    """A classical law, fitted to a test.

    Attributes:
        parameters: by name. Moduli are in `stress_unit`; `angle`, the mean direction, and `gamma` in degrees.
        intervals: each one's 95% interval.
        loose: the parameters that this test does not fix.
        stretch_range: the least and greatest of the `major` and `minor` principal stretch that were seen.
        ranking: the laws that were tried, best first, with their errors on held-out frames.
        verdict: as for a `Model`, with the frames that were `held_out` and the `peak_stress`.
        fields: with --fibres or --stiffness-map.
    """

    energy: Energy = field(repr=False)
    parameters: dict[str, float]
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    loose: tuple[str, ...] = ()
    stretch_range: dict[str, tuple[float, float]] = field(default_factory=dict)
    ranking: list[dict[str, Any]] = field(default_factory=list, repr=False)
    verdict: dict[str, Any] = field(default_factory=dict, repr=False)
    fields: Fields | None = field(default=None, repr=False)
    stress_unit: str | None = None
    length_unit: str | None = None
    thickness: float | None = None
    source: str | None = None

    @property
    def name(self) -> str:
        return self.energy.name

    def stress(self, F: ArrayLike, points: ArrayLike | None = None) -> np.ndarray:
        """First Piola-Kirchhoff stress (..., 2, 2) in `stress_unit`, under deformation gradients (..., 2, 2).

        With points (N, 2), F is (..., N, 2, 2) and each point has its own direction and stiffness.
        """
        degrees, scale = (self.parameters.get("angle", 0.0), 1.0) if points is None else self._at(points)
        values = np.array([self.parameters[name] for name in self.energy.names], float)
        stress = constitutive(self.energy).stress
        with jax.enable_x64(True):
            return stress_in_batches(lambda *state: stress(*state, values), F, np.radians(degrees), scale)

    def nominal_stress(self, data: Measurement) -> np.ndarray:
        """(F, 2) what the law gives for a test's `stress`, from its measured deformation."""
        if data.stress_unit and self.stress_unit and data.stress_unit != self.stress_unit:
            raise PgsError(
                f"the law is in {self.stress_unit}, but the data in {data.stress_unit}. Convert one."
            )
        experiment = experiment_of(as_planar(data), self.verdict.get("loads", "auto"))
        stress = self.stress(
            experiment.gradients(np.arange(data.n_frames)) + np.eye(2), experiment.data.points
        )
        return np.array([experiment.loads.nominal(each) for each in stress])

    def summary(self) -> dict[str, str]:
        """The main facts by name, as `pgs fit` prints them."""
        rows = {"law": f"{self.name}: {self.energy.formula}".removesuffix(": ")}
        for name, value in self.parameters.items():
            unit = (
                self.stress_unit if name in self.energy.moduli else "degrees" * (name in ("angle", "gamma"))
            )
            rows[name] = f"{value:.5g} {unit or ''}".strip()
            if name in self.intervals:
                rows[name] += ", 95% interval {:.5g} to {:.5g}".format(*self.intervals[name])
            rows[name] += "; not fixed by this test" * (name in self.loose)
        if self.fields is not None and np.ptp(self.fields.stiffness):
            low, high = np.quantile(self.fields.stiffness, [0.01, 0.99])
            rows["stiffness map"] = f"{low:.2f} to {high:.2f} times the median, to which the moduli belong"
        if self.stretch_range:
            ranges = (f"{name} {low:.3f} to {high:.3f}" for name, (low, high) in self.stretch_range.items())
            rows["stretch seen"] = ", ".join(ranges)
        return rows | verdict_rows(self.verdict)

    def ranking_table(self) -> list[list[str]]:
        """Rows of text, the headings first."""
        table = [["law", "parameters", "load error", "imbalance", ""]]
        for row in self.ranking:
            errors = ["" if row[name] is None else f"{row[name]:.2%}" for name in ("load_error", "imbalance")]
            notes = ["chosen"] * (row["law"] == self.name) + ["unstable"] * row["unstable"]
            table.append([row["law"], str(row["parameters"] or ""), *errors, ", ".join(notes)])
        return table

    def _at(self, points: ArrayLike) -> tuple[Any, Any]:
        points = checked_points(points)
        if self.fields is None:
            return np.full(len(points), self.parameters.get("angle", 0.0)), np.ones(len(points))
        distance, nearest = KDTree(self.fields.points).query(points)
        if np.median(distance) > 0.1 * np.ptp(self.fields.points, axis=0).max():
            raise PgsError(
                "most points lie off the specimen that the law's fields were fitted on. Check their unit."
            )
        return self.fields.degrees[nearest], self.fields.stiffness[nearest]
