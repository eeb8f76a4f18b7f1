"""One specimen, from its folder to its cards and its report."""

import dataclasses
import json
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pgs_jax.curves import Curve
from pgs_jax.data import Measurement, Progress, Smoothed
from pgs_jax.errors import PgsError, PgsWarning, held_warnings, is_out_of_memory, out_of_memory, warn
from pgs_jax.io.readers.curves import read_curves_with_notes
from pgs_jax.io.readers.read import NoForces, read_with_notes
from pgs_jax.io.store import containers as store
from pgs_jax.laws.fit import fit
from pgs_jax.laws.law import Law
from pgs_jax.laws.response import peaks_of, standard_of, traces_of
from pgs_jax.report.shell import Grade, Part
from pgs_jax.report.specimen_page import write_specimen_report
from pgs_jax.smoothing.baselines import strain_window
from pgs_jax.specimen.experiment import MOST_MARKERS
from pgs_jax.workflows.batch.ledger import Ledger, digest, digest_of_file
from pgs_jax.workflows.batch.settings import given_flags, training_of
from pgs_jax.workflows.batch.sources import Source, source_of, without_forces
from pgs_jax.workflows.batch.specimens import Specimen, folder_name
from pgs_jax.workflows.cards import write_cards
from pgs_jax.workflows.law_files import load_law, save_law
from pgs_jax.workflows.smooth import smooth_files
from pgs_jax.workflows.track import rejoined, track_files

Made = tuple[list[Path], dict[str, Any]]
"""A step's files, and its facts as JSON values."""
More = Callable[[Law, Any], Sequence[Part]]

_LOADED = 0.5
"""A reference with this share of the peak load, where another frame has under half of it, is likely a
mistake.
"""


@dataclass(frozen=True)
class Outcome:
    """How one specimen ended.

    Attributes:
        folder: where its files are.
        status: "card", "law" if no solver has a card for it, "strain" if it has no loads, or "failed".
        grade: "good", "limited" or "doubt", as its report's verdict.
        message: why it failed, or stopped where it did.
        redone: the steps that this run had to do.
        facts: for the summary.
    """

    name: str
    group: str
    folder: Path
    status: str
    grade: Grade = "doubt"
    message: str = ""
    warnings: tuple[str, ...] = ()
    redone: tuple[str, ...] = ()
    facts: dict[str, Any] = dataclasses.field(default_factory=dict, repr=False)


def run_specimen(specimen: Specimen, output: Path, progress: Progress | None = None) -> Outcome:
    """Whatever goes wrong is its outcome, and stops no other specimen."""
    folder = output / folder_name(specimen.name)
    try:
        return Steps(specimen, Ledger(folder), progress).run()
    except Exception as error:
        return Outcome(specimen.name, specimen.group, folder, "failed", message=_explained(error))


def _explained(error: Exception) -> str:
    if is_out_of_memory(error):
        return out_of_memory("run")
    return (
        str(error)
        if isinstance(error, PgsError)
        else f"pgs-jax met a fault of its own: {error!r}. Please report it."
    )


class Steps:
    """`more` gives further sections for the report, from the law and the strain."""

    def __init__(
        self, specimen: Specimen, ledger: Ledger, progress: Progress | None, more: More | None = None
    ) -> None:
        self.specimen, self.ledger, self.progress, self.more = specimen, ledger, progress, more
        self.config = specimen.config
        self.measured, self.strain, self.law_file = (
            ledger.folder / name for name in ("measured.h5", "strain.h5", "law.json")
        )
        self.keys: list[str] = []
        self.notes: list[str] = []

    def run(self) -> Outcome:
        specimen, ledger, failed = self.specimen, self.ledger, False
        ledger.record |= {"name": specimen.name, "group": specimen.group, "flags": given_flags(self.config)}
        try:
            message = self._compute()
        except Exception as error:
            failed, message = True, _explained(error)
        edits = digest_of_file(self.law_file) if "law" in ledger.passed else None
        depends_on = [self.keys, edits, message, specimen.name, specimen.group, ledger.record["flags"]]
        facts = ledger.step("report", depends_on, lambda: self._report(message, failed))["facts"]
        ledger.close()
        status = "failed" if failed else "card" if facts.get("cards") else "law" if edits else "strain"
        said = (*self.notes, *ledger.warnings)
        return Outcome(
            specimen.name,
            specimen.group,
            ledger.folder,
            status,
            facts["grade"],
            message,
            said,
            tuple(ledger.redone),
            facts,
        )

    def _compute(self) -> str:
        """Do the steps that the source needs. Returns why it stopped before a law, if it did."""
        with held_warnings() as self.notes:
            source = source_of(self.specimen.source, self.config)
        self.inputs = self.ledger.inputs(source.files)
        contents = [(Path(each["file"]).name, each["sha256"]) for each in self.inputs]
        self.keys = [
            digest([source.kind, contents, given_flags(self.config, "reading", "tracking", "curves")])
        ]
        self.source = source
        if source.kind != "curves":
            facts = self._step("measure", (), lambda: self._measure(source))
            self._step("strain", ("smoothing",), lambda: self._smooth(facts["markers"]))
            if not facts["stress"]:
                missing = (
                    "the forces need --thickness and --specimen-size"
                    if facts["force"]
                    else "no forces were found"
                )
                return f"stopped after strain: {missing}, and a law needs stress."
            if self.config.train and not facts["markers"]:
                self._step("model", ("training", "fitting"), self._train)
            elif self.config.train:
                self.notes.append(
                    "--train needs a field of points, so nothing was learnt from these markers."
                )
        self._step("law", ("fitting",), self._fit)
        return ""

    def _step(self, name: str, flags_of: tuple[str, ...], work: Any) -> dict[str, Any]:
        flags = given_flags(self.config, *flags_of) if flags_of else {}
        self.keys.append(digest([self.keys, name, flags]))
        return self.ledger.step(name, self.keys[-1], work)["facts"]

    @property
    def _made_by(self) -> dict[str, Any]:
        inputs = [{key: each[key] for key in ("file", "sha256")} for each in getattr(self, "inputs", [])]
        return {
            "version": self.ledger.record["version"],
            "flags": self.ledger.record["flags"],
            "inputs": inputs,
        }

    def _measure(self, source: Source) -> Made:
        options, facts = source.options, dict[str, Any]()
        if source.kind == "pictures":
            facts = self._track(source)
        else:
            try:
                data = read_with_notes(self.specimen.source, options).data
            except NoForces:
                data = read_with_notes(self.specimen.source, without_forces(options)).data
            store.save(data, self.measured)
        store.stamp(self.measured, json.dumps(self._made_by))
        data = self._data
        loads = next((each for each in (data.stress, data.force) if each is not None), np.zeros((1, 2)))
        _check_reference_load(data, loads)
        has = {
            "stress": data.stress is not None and np.nan_to_num(data.stress).any(),
            "force": np.nan_to_num(loads).any(),
        }
        return [self.measured], facts | {name: bool(value) for name, value in has.items()} | {
            "markers": data.n_points <= MOST_MARKERS
        }

    def _track(self, source: Source) -> dict[str, Any]:
        """The pictures are not correlated again for a new thickness or force file."""
        options, tracking = source.options, vars(self.config.tracking)
        seen = [each["sha256"] for each in self.inputs if Path(each["file"]) != options.forces]
        placing = [
            options.reference_frame,
            options.frames,
            options.roi and np.divide(options.roi, options.scale or 1).tolist(),
        ]
        key = digest([seen, given_flags(self.config, "tracking"), placing])
        before = self.ledger.before["steps"].get("measure", {})
        if before.get("key") and before["facts"].get("tracked") == key and self.measured.is_file():
            store.save(
                rejoined(store.load(self.measured), self.specimen.source, options, **tracking), self.measured
            )
            return {"tracked": key, "tracking": before["facts"]["tracking"]}
        rows = track_files(self.specimen.source, self.measured, options, **tracking, progress=self.progress)
        return {
            "tracked": key,
            "tracking": {name: rows[name] for name in ("speckle", "step", "points", "references")},
        }

    @cached_property
    def _data(self) -> Measurement:
        return store.load(self.measured)

    def _smooth(self, markers: bool) -> Made:
        if isinstance(self._data, Smoothed):
            store.save(self._data, self.strain)
        elif markers:  # too few to smooth: they show one uniform strain
            store.save(strain_window(self._data, size=2 * MOST_MARKERS + 1), self.strain)
        else:
            smooth_files(self.measured, self.strain, self.config.smoothing, progress=self.progress)
        store.stamp(self.strain, json.dumps(self._made_by))
        if not markers:
            from pgs_jax.report import page  # matplotlib is slow to load

            given = isinstance(self._data, Smoothed)  # then no smoother has warned here
            for text in page.strain_verdict(self._strain).reasons if given else page.gaps_in(self._strain):
                warn(text)
        return [self.strain], {}

    @cached_property
    def _strain(self) -> Smoothed:
        strain = store.load(self.strain)
        assert isinstance(strain, Smoothed)
        return strain

    def _train(self) -> Made:
        from pgs_jax.workflows.learn import train_file  # Flax is slow to load

        model, page = self.ledger.folder / "model.h5", self.ledger.folder / "material.html"
        try:
            with held_warnings() as of_model:
                train_file(self.strain, model, training_of(self.config), report=page, progress=self.progress)
        except PgsError as error:
            warn(f"nothing was learnt, so the laws stand alone. {error}")
            return [], {}
        for text in of_model:
            warn(f"of the learnt model: {text}")
        return [model, page], {}

    @cached_property
    def _test(self) -> tuple[Measurement | None, list[Curve]]:
        """What the law is fitted to. A fit allows for markers' noise by itself."""
        if self.source.kind == "curves":
            return None, read_curves_with_notes(self.source.files, self.config.curves, self.source.options)[0]
        return self._data if self._data.n_points <= MOST_MARKERS else self._strain, []

    def _fit(self) -> Made:
        with held_warnings() as of_curves:
            (data, curves), model = self._test, None
        if self._files_of("model"):
            from pgs_jax.workflows.model_files import load_model

            model = load_model(self.ledger.folder / "model.h5")
        law = fit([*filter(None, [data]), *curves], self.config.fitting, model=model, progress=self.progress)
        earlier = [text for name in ("measure", "strain") for text in self._entry(name).get("warnings", ())]
        cautions = list(dict.fromkeys([*self.notes, *earlier, *of_curves, *law.verdict["cautions"]]))
        for text in of_curves:
            warn(text)
        save_law(
            dataclasses.replace(law, verdict=law.verdict | {"cautions": cautions, "made_by": self._made_by}),
            self.law_file,
        )
        return [self.law_file], {}

    def _entry(self, name: str) -> dict[str, Any]:
        return self.ledger.record["steps"][name] if name in self.ledger.passed else {}

    def _files_of(self, name: str) -> list[str]:
        return list(self._entry(name).get("files", ()))

    def _report(self, message: str, failed: bool) -> Made:
        """The cards and the page, from the files as they now are."""
        specimen, folder, facts = self.specimen, self.ledger.folder, dict[str, Any]()
        law: Law | None = load_law(self.law_file) if self._files_of("law") else None
        traces, cards = [], []
        if law is not None:
            with warnings.catch_warnings(action="ignore", category=PgsWarning):  # the fit has given them
                traces = traces_of(law, *self._test)
            cards = write_cards(law, folder, specimen.name)
            standard = standard_of(law, traces)
            facts = {
                "law": law.name,
                "cards": [path.name for path in cards],
                "peaks": peaks_of(traces).tolist(),
            }
            facts |= {
                "mode": standard.mode,
                "axes": standard.axes,
                "stretch": standard.stretch.tolist(),
                "stress": standard.stress.tolist(),
            }
        strain = self._strain if self._files_of("strain") else None
        about = {"Specimen": specimen.name, "Group": specimen.group, "Input": str(specimen.source)}
        tracking = self._entry("measure").get("facts", {}).get("tracking", {})
        files = [
            *(file for name in self.ledger.passed for file in self._files_of(name)),
            *(path.name for path in cards),
        ]
        facts["grade"] = write_specimen_report(
            folder / "report.html",
            about=about,
            measured=self._data if strain is not None else None,
            strain=strain,
            law=law,
            traces=traces,
            tracking=tracking,
            stopped=message,
            failed=failed,
            cautions=[*self.notes, *self.ledger.warnings],
            files=files,
            made_by=self._made_by,
            more=self.more(law, strain) if self.more and law and strain else (),
        )
        return [folder / "report.html", *cards], facts


def _check_reference_load(data: Measurement, loads: np.ndarray) -> None:
    """A test that was filmed as it unloads has its reference at the wrong end."""
    size, moved = (
        np.abs(np.nan_to_num(loads)).sum(axis=1),
        np.nan_to_num(data.displacement[:, :50]).any(axis=(1, 2)),
    )
    if len(size) == len(moved) and not moved.all() and size.any():
        at_rest, lightest = size[moved.argmin()], int(np.where(size > 0, size, np.inf).argmin())
        if at_rest > _LOADED * size.max() and size[lightest] < at_rest / 2:
            warn(
                f"the reference frame carries {at_rest / size.max():.0%} of the peak load, so strain is "
                f"measured from a stretched state. Frame {lightest} has the least load: give "
                f"--reference-frame {lightest}."
            )
