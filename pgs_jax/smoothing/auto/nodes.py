"""Choose the node spacing of the auto preset. Host code.

The penalty does the smoothing, so nodes only need to be fine enough. Finer ones cost time, not accuracy.
"""

from typing import Any

import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.rk.basis import Basis
from pgs_jax.rk.roughness import fit_on_host
from pgs_jax.smoothing.auto.noise import NoiseModel
from pgs_jax.smoothing.config import SmoothConfig

_FINE, _FINEST = 1.4, 1.0
"""In point spacings: enough for most fields, and for those with detail as fine as the points can show."""
_BAND_ENTRIES, _MOST_BAND_ENTRIES = 3_000_000, 10_000_000
"""Nodes times band: what the choice stays under, and what users may ask for. A level takes 16 bytes each."""
_WORTH_COARSENING = 200_000
_FEWEST_CELLS, _REFINEMENT = 12, 1.5


def fine_basis(points: np.ndarray, spacing: float, config: SmoothConfig, *, finest: bool = False) -> Basis:
    """The user's nodes, or a fine grid for points (n, 2) at this spacing, as far as memory allows."""
    kernel: dict[str, Any] = {"support": config.support or 2, "order": config.order}
    if not 1 < kernel["support"] <= 5:
        size = "small" if kernel["support"] <= 1 else "large"
        raise PgsError(f"the support {kernel['support']:g} is too {size}. Give --support from 2 to 5.")
    if config.nodes is None:
        spacing *= _FINEST if finest else _FINE
        while (basis := Basis.with_spacing(points, spacing, **kernel)).size * basis.band > _BAND_ENTRIES:
            spacing *= 1.05
        return basis
    basis = Basis.around(points, nodes=config.nodes, window="tensor", **kernel)
    if np.prod(basis.nodes) > len(points):
        raise PgsError(
            f"{basis.nodes[0]} x {basis.nodes[1]} nodes are more than the {len(points)} tracked points "
            "can fix. Give fewer --nodes, or none to have them chosen."
        )
    if basis.size * basis.band > _MOST_BAND_ENTRIES:
        raise PgsError(
            f"{basis.size:,} nodes would not fit in memory. Give fewer --nodes, or a smaller --roi."
        )
    return basis


def sufficient_basis(
    points: np.ndarray,
    spacing: float,
    finest: Basis,
    fields: np.ndarray,
    model: NoiseModel,
    length: float | None,
) -> Basis:
    """A coarser basis if it holds all the signal in fields (f, n, C) with no affine part, else `finest`.

    Grids are refined until Mallows's Cp of the strongest patterns rises and their misfit is only noise.
    For a fixed smoothing `length`, the grid that resolves it is enough.
    """
    if finest.size * finest.band < _WORTH_COARSENING:
        return finest
    trial, least = np.sqrt(np.ptp(points, axis=0).prod()) / _FEWEST_CELLS, 1.2 * finest.spacing.max()
    wanted = _needed_spacing(points, spacing, fields, model, trial, least) if length is None else length / 1.5
    if min(wanted, trial) <= least:
        return finest
    return Basis.with_spacing(points, min(wanted, trial), support=finest.support, order=finest.order)


def _needed_spacing(
    points: np.ndarray, spacing: float, fields: np.ndarray, model: NoiseModel, trial: float, least: float
) -> float:
    flat = fields.reshape(len(fields), -1)
    gram = flat @ flat.T
    mixing = np.vstack([np.linalg.eigh(gram)[1][:, -3:].T, np.eye(len(gram))[gram.diagonal().argmax()]])
    typical = np.median(model.of_frames(fields, np.ones(fields.shape[:2], bool), together=True))
    if typical == 0:
        return 0.0
    variance = (typical * np.maximum(model.of_mixtures(fields, mixing / typical), 1)) ** 2
    plateau = model.correlation.power(np.zeros(1), spacing).item()
    columns = np.tensordot(mixing, fields, axes=1).transpose(1, 0, 2).reshape(len(points), -1)
    previous = np.inf
    while trial > least:
        basis = Basis.with_spacing(points, trial)
        phi = basis.at(points).matrix(basis.size)
        residual = columns - phi @ fit_on_host(basis, phi, columns, 1e-6)
        misfit = np.sum(residual**2, axis=0).reshape(len(mixing), -1).mean(axis=1) / variance
        risk = misfit + 2 * plateau * len(np.unique(phi.indices))
        if np.all(risk > previous) and np.all(misfit < 1.15 * len(points)):
            return trial
        previous, trial = risk, trial / _REFINEMENT
    return 0.0
