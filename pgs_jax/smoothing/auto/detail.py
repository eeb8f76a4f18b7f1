"""Let the smoothing length vary over the specimen. Host code.

The difference between the fits at two neighbouring levels is one band of wavelengths. A band that a mode's
own level drops is kept wherever it holds far more energy than noise would put there. So a neck or a hole's
edge keeps its detail, and the rest of the specimen is still smoothed hard.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pgs_jax.smoothing.auto.smoother import Smoother

_FAINT, _CLEAR = 3.0, 6.0
"""A band's local energy over that of noise, at which it starts to be kept and at which it is kept whole."""
_SURE = 20.0
"""What noise alone all but never reaches. A band is kept only around such a place."""
_WINDOW = 1.5
"""The radius over which energy is averaged, in smoothing lengths."""
_PROBES = 8


@dataclass(frozen=True, eq=False)
class Detail:
    smoother: Smoother
    band_power: np.ndarray
    """(L - 1,) of the noise, 1 where it is white."""
    spacing: float

    def excess(self, bands: np.ndarray) -> np.ndarray:
        """(B, S, M) the local energy of the finest bands (B, S, M, C) of unit-noise fields, over noise's."""
        return self._energy(bands) / self._noise_energy[: len(bands)]

    def kept_share(self, excess: np.ndarray) -> np.ndarray:
        """(B, S, M) how much of each band is kept for its own sake.

        To keep one is to keep all longer ones.
        """
        sure = excess > _SURE
        sure[:-1] |= sure[1:]
        if not sure.any():
            return np.zeros(excess.shape)
        allowed = np.minimum(3 * self._blurred(sure * self._mass), 1)
        return np.maximum.accumulate(
            allowed * np.clip((excess - _FAINT) / (_CLEAR - _FAINT), 0, 1), axis=0
        ).round(3)

    def clear_of(self, points: np.ndarray) -> np.ndarray:
        """(M,) the nodes that have next to nothing to do with some points (N,)."""
        touched = np.zeros(len(self._mass))
        touched[: len(self.smoother.mass)] = abs(self.smoother.matrix[points]).sum(axis=0)
        return touched <= 0.01 * self._mass

    @property
    def count(self) -> int:
        """How many bands are short enough for a part of the specimen to have its own say."""
        lengths = self.smoother.lengths[: self.smoother.count - 1]
        return int(np.sum(lengths < min(self.smoother.basis.nodes) / 8))

    @cached_property
    def _noise_energy(self) -> np.ndarray:
        """(B, 1, M). It rises towards the edges, so it is measured on made-up noise."""
        smoother = self.smoother
        noise = np.random.default_rng(0).normal(
            size=(_PROBES, len(smoother.system.shapes.index), smoother.components)
        )
        energy = self._energy(
            -np.diff(smoother.solve_levels(smoother.project(noise), self.count + 1), axis=0)
        )
        # Real noise is never quite as smooth as its model.
        power = np.maximum(self.band_power[: self.count], 0.3)[:, None, None]
        return power * np.maximum(
            energy.mean(axis=1, keepdims=True), 1e-3 * np.median(energy, axis=(1, 2), keepdims=True) + 1e-30
        )

    def _energy(self, bands: np.ndarray) -> np.ndarray:
        """(B, S, M) from (B, S, M, C)."""
        return self._blurred(np.mean(bands**2, axis=3) * self._mass)

    @cached_property
    def _mass(self) -> np.ndarray:
        return np.pad(self.smoother.mass, (0, self.smoother.system.size - len(self.smoother.mass)))

    def _blurred(self, values: np.ndarray) -> np.ndarray:
        """(B, S, M) summed over each band's window, whose weight is 1 at its centre."""
        basis, smoother = self.smoother.basis, self.smoother
        first = np.searchsorted(basis.originals, np.arange(basis.numbering.size))
        grids = np.add.reduceat(values[..., : basis.size], first, axis=2)[:, :, basis.numbering]
        result, place = np.zeros(values.shape), np.argsort(basis.numbering.ravel())[basis.originals]
        places = [
            np.arange(count) * step for count, step in zip(basis.numbering.shape, basis.spacing, strict=True)
        ]
        for band, grid in enumerate(grids):
            radius = max(_WINDOW * smoother.lengths[band] * smoother.unit, 0.9 * self.spacing)
            along_x, along_y = (
                np.exp(-0.5 * (np.subtract.outer(each, each) / radius) ** 2) for each in places
            )
            result[band, :, : basis.size] = (along_x @ grid @ along_y).reshape(len(grid), -1)[:, place]
        return result


def ordinary_share(excess: np.ndarray, kept: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """(B, S) the energy of each band away from the details over its mean; 1 where details are everywhere."""
    elsewhere = mass * (1 - kept[..., : len(mass)])
    excess = excess[..., : len(mass)]
    area = elsewhere.sum(axis=2)
    share = np.sum(elsewhere * excess, axis=2) * mass.sum() / np.maximum(area * (excess @ mass), 1e-300)
    return np.where(area > 0.4 * mass.sum(), np.minimum(share, 1), 1)
