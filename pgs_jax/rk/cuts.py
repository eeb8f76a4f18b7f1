"""Shape functions that do not reach across a crack. Host code.

The visibility criterion takes a node from every position whose line of sight to it crosses a cut. Here
such positions get a copy of the node instead, with the same shape function and a coefficient of its own. So
both sides keep a full stencil, and reproduce the same polynomials as before.
"""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pgs_jax.geometry import beside, crossings, segments_of
from pgs_jax.rk.basis import Basis, SparseShapes

_LABELS = 2**31
_OFF_NODE = np.array([6.18e-4, 3.71e-4])
"""In node spacings. A straight cut may run right through a row of nodes, so they look from just beside."""


@dataclass(frozen=True, kw_only=True)
class CutBasis(Basis):
    """A tensor basis with cuts. Each copy is numbered right after its node, which keeps matrices banded."""

    cuts: tuple[tuple[tuple[float, float], ...], ...]
    """Paths, by their corners."""
    copies: tuple[int, ...]
    """A node's number times 2^31, plus a label for the cuts that lie between it and its copy's positions."""
    stencils: Any = field(default=None, compare=False, repr=False)
    """(S, K) the distinct stencils of the cells and points that have a copied node. Only fitting needs it."""

    def to_json(self) -> dict[str, Any]:
        cuts = [[list(corner) for corner in path] for path in self.cuts]
        return self.uncut.to_json() | {"cuts": cuts, "copies": list(self.copies)}

    @property
    def uncut(self) -> Basis:
        return Basis(**{entry.name: getattr(self, entry.name) for entry in dataclasses.fields(Basis)})

    @property
    def originals(self) -> np.ndarray:
        return self._keys // _LABELS

    @property
    def size(self) -> int:
        return len(self._keys)

    @property
    def positions(self) -> np.ndarray:
        return self.uncut.positions[self.originals]

    @property
    def band(self) -> int:
        first = np.searchsorted(self.originals, np.arange(self.uncut.size + 1))
        span = self.uncut.band + 2 * self.rings + 1
        widest = (first[span + 1 :] - first[: -span - 1]).max() if span + 1 < len(first) else self.size
        return int(-(-widest // 32) * 32)  # in steps, so that like specimens share compiled code

    def windows(self, shape: tuple[int, int]) -> np.ndarray:
        whole, copied = self.uncut.windows(shape), np.bincount(self.originals) > 1
        side = 2 * self.rings + 2
        own = np.lib.stride_tricks.sliding_window_view(
            self.stencils.reshape(-1, side, side), shape, axis=(1, 2)
        )
        own = np.unique(own.reshape(-1, whole.shape[1]), axis=0)
        plain = np.searchsorted(self.originals, whole[~copied[whole].any(axis=1)])
        return np.concatenate([plain, own[copied[self.originals[own]].any(axis=1)]])

    def at(self, points: np.ndarray) -> SparseShapes:
        shapes = self.uncut.at(points)
        keys = self._keys_at(points, shapes.index)
        index = np.minimum(np.searchsorted(self._keys, keys), self.size - 1)
        # Slivers in the shadow of a tip may have had no point or cell, and so have no copy.
        unknown = np.where((self._keys[index] != keys).any(axis=1), np.nan, 0)[:, None]
        return SparseShapes(
            index.astype(np.int32), shapes.values + unknown, shapes.gradients + unknown[..., None]
        )

    @cached_property
    def _keys(self) -> np.ndarray:
        return np.union1d(
            np.arange(self.uncut.size, dtype=np.int64) * _LABELS, np.array(self.copies, np.int64)
        )

    def _keys_at(self, points: np.ndarray, index: np.ndarray) -> np.ndarray:
        """(N, K) for points (N, 2) and their nodes (N, K).

        Crossing one cut twice leads back to the same side.
        """
        paths = [np.array(path) for path in self.cuts]
        eyes = (self.uncut.positions + _OFF_NODE * self.spacing)[index.ravel()]
        line, segment = crossings(eyes, np.repeat(points, index.shape[1], axis=0), segments_of(paths))
        marks = (np.arange(1, len(paths) + 1, dtype=np.int64) ** 3 * 2654435761) % (_LABELS - 1)
        labels = np.zeros(index.size, np.int64)
        np.bitwise_xor.at(labels, line, np.repeat(marks, [len(path) - 1 for path in paths])[segment])
        return index.astype(np.int64) * _LABELS + labels.reshape(index.shape)


def with_cuts(basis: Basis, paths: list[np.ndarray], points: np.ndarray) -> Basis:
    """A tensor basis for points (N, 2), cut along paths (V, 2)."""
    if not paths:
        return basis
    cuts = tuple(tuple(map(tuple, path.tolist())) for path in paths)
    bare = CutBasis(**vars(basis), cuts=cuts, copies=())
    centres = basis.lower + (np.argwhere(np.ones(np.array(basis.nodes) - 1)) + 0.5) * basis.spacing
    probes = np.concatenate([points, centres, *np.clip(beside(segments_of(paths)), basis.lower, basis.upper)])
    keys = bare._keys_at(probes, basis.at(probes).index)
    copies = np.unique(keys[keys % _LABELS > 0])
    if not len(copies):
        return basis
    cut = dataclasses.replace(bare, copies=tuple(copies.tolist()))
    affected = np.isin(keys // _LABELS, copies // _LABELS).any(axis=1)
    return dataclasses.replace(cut, stencils=np.unique(np.searchsorted(cut._keys, keys[affected]), axis=0))


def basis_from_json(values: dict[str, Any]) -> Basis:
    fields = {**values, **{name: tuple(values[name]) for name in ("lower", "upper", "nodes")}}
    if "cuts" not in values:
        return Basis(**fields)
    cuts = tuple(tuple(map(tuple, path)) for path in values["cuts"])
    fields.update(cuts=cuts, copies=tuple(values["copies"]))
    return CutBasis(**fields)
