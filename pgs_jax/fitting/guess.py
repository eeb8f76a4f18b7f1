"""All that a fit may change: the material, its fields, and the mounting."""

from typing import NamedTuple

import numpy as np

from pgs_jax.materials.energies import Energy
from pgs_jax.specimen.mounting import IDEAL, Mounting


class Unknown(NamedTuple):
    """One number of a guess."""

    field: str
    place: int
    low: float = -np.inf
    high: float = np.inf
    prior: float = 0.0
    """The loss gains half of this times its square."""


class Guess(NamedTuple):
    energy: Energy
    constants: np.ndarray = np.zeros(0)
    """(P,) with the moduli in the stress scale."""
    angle: np.ndarray = np.zeros(1)
    """(W,) the fibre angle, then the other terms of its field if it has one."""
    log_stiffness: np.ndarray | None = None
    """(N,)"""
    prony: np.ndarray = np.zeros(0)
    """(2 M,) each term's share of the relaxed stiffness, and the logarithm of its time."""
    mounting: Mounting = IDEAL
    corrected: tuple[str, ...] = ()
    """The fields of the mounting that are fitted."""
    loss: float = np.inf
    history: tuple[float, ...] = ()

    @property
    def terms(self) -> np.ndarray:
        """(M, 2) strengths and seconds."""
        return np.column_stack([self.prony[::2], np.exp(self.prony[1::2])])

    @property
    def has_angle(self) -> bool:
        return self.energy.directed or len(self.angle) > 1

    def value(self, unknown: Unknown) -> float:
        value = getattr(self.mounting if unknown.field in Mounting._fields else self, unknown.field)
        return value if isinstance(value, float) else value[unknown.place]

    def with_values(self, unknowns: list[Unknown], values: np.ndarray) -> "Guess":
        own: dict = {}
        of_mounting: dict = {}
        for (field, place, *_), value in zip(unknowns, values.tolist(), strict=True):
            if field not in Mounting._fields:
                own.setdefault(field, getattr(self, field).copy())[place] = value
            elif isinstance(old := of_mounting.get(field, getattr(self.mounting, field)), tuple):
                of_mounting[field] = (*old[:place], value, *old[place + 1 :])
            else:
                of_mounting[field] = value
        return self._replace(**own, mounting=self.mounting._replace(**of_mounting))

    def without(self, correction: str) -> "Guess":
        mounting = self.mounting._replace(**{correction: getattr(IDEAL, correction)})
        return self._replace(mounting=mounting, corrected=tuple(set(self.corrected) - {correction}))
