"""All that a fit may change: the material, its fields, and how each test was mounted."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from pgs_jax.materials.energies import Energy
from pgs_jax.materials.material import Material
from pgs_jax.materials.relaxation import relaxing
from pgs_jax.materials.softening import softened
from pgs_jax.materials.stress import Change
from pgs_jax.specimen.mounting import IDEAL, Mounting

Correction = tuple[int, str]
"""The place of a test, and a field of its mounting or else "fibre_offsets" or "gains"."""


class Unknown(NamedTuple):
    """One number of a candidate."""

    field: str
    place: int
    low: float = -np.inf
    high: float = np.inf
    prior: float = 0.0
    """The loss gains half of this times its square."""
    test: int | None = None
    """The place of the test, if it belongs to a mounting and not to the material."""


class Candidate(NamedTuple):
    energy: Energy
    constants: np.ndarray = np.zeros(0)
    """(P,) with the moduli in the stress scale."""
    angle: np.ndarray = np.zeros(1)
    """(W,) the fibre angle, then the other terms of its field if it has one."""
    log_stiffness: np.ndarray | None = None
    """(N,)"""
    prony: np.ndarray = np.zeros(0)
    """(2 M,) each term's share of the relaxed stiffness, and the logarithm of its time."""
    mountings: tuple[Mounting, ...] = (IDEAL,)
    """One for each test."""
    fibre_offsets: np.ndarray = np.zeros(1)
    """For each test: how much further from its loading axes the fibres lie than in the first."""
    corrected: tuple[Correction, ...] = ()
    """What is fitted of those."""
    loss: float = np.inf
    history: tuple[float, ...] = ()
    softening: np.ndarray = np.zeros(0)
    """r, m in the stress scale, and beta, if it softens."""
    gains: Mapping[int, tuple[float, ...]] = MappingProxyType({})
    """By the place of a test: the log stiffness of each of its regions, or of each replicate among curves."""

    @property
    def mounting(self) -> Mounting:
        """Of the first test, whose axes the material is stated in."""
        return self.mountings[0]

    @property
    def terms(self) -> np.ndarray:
        """(M, 2) strengths and seconds."""
        return np.column_stack([self.prony[::2], np.exp(self.prony[1::2])])

    @property
    def has_angle(self) -> bool:
        return self.energy.directed or len(self.angle) > 1

    @property
    def material(self) -> Material:
        """In its own axes, and in the stress scale."""
        return relaxing(softened(self.energy.material(self.constants), self.softening), self.terms)

    def change(self, unknown: Unknown, test: int) -> Change:
        """The rates of the material's parameters in a test, as one of its unknowns grows."""
        constants, prony, softening = (
            (np.arange(len(getattr(self, name))) == unknown.place) * float(unknown.field == name)
            for name in ("constants", "prony", "softening")
        )
        terms = np.column_stack([prony[::2], prony[1::2] * self.terms[:, 1]])
        rotates = unknown.field == "angle" or unknown[:2] == ("fibre_offsets", test)
        return Change(relaxing(softened(self.energy.material(constants), softening), terms), float(rotates))

    def of_test(self, test: int, field: str) -> Any:
        """A field of a test's mounting, or its gains."""
        return self.gains.get(test, ()) if field == "gains" else getattr(self.mountings[test], field)

    def value(self, unknown: Unknown) -> float:
        value = (
            getattr(self, unknown.field)
            if unknown.test is None
            else self.of_test(unknown.test, unknown.field)
        )
        return value if isinstance(value, float) else value[unknown.place]

    def with_values(self, unknowns: list[Unknown], values: np.ndarray) -> "Candidate":
        own: dict = {}
        for (field, place, *_, test), value in zip(unknowns, values.tolist(), strict=True):
            if test is None:
                own.setdefault(field, getattr(self, field).copy())[place] = value
                continue
            old = self.of_test(int(test), field)
            new = (*old[:place], value, *old[place + 1 :]) if isinstance(old, tuple) else value
            self = self.remounted(int(test), **{field: new})
        return self._replace(**own)

    def remounted(self, test: int, **fields: Any) -> "Candidate":
        if "gains" in fields:
            self = self._replace(gains={**self.gains, test: fields.pop("gains")})
        mountings = list(self.mountings)
        mountings[test] = mountings[test]._replace(**fields)
        return self._replace(mountings=tuple(mountings))

    def without(self, correction: Correction) -> "Candidate":
        (test, field), others = correction, tuple(each for each in self.corrected if each != correction)
        if field == "fibre_offsets":
            return self.with_values([Unknown(field, test)], np.zeros(1))._replace(corrected=others)
        return self.remounted(test, **{field: getattr(IDEAL, field, ())})._replace(corrected=others)
