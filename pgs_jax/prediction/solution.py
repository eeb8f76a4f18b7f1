"""What the solvers take from a law or a model, and what they hand to a prediction."""

from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

if TYPE_CHECKING:  # a law needs no Flax, which is slow to load
    from pgs_jax.laws.law import Law
    from pgs_jax.learning.model import Model

LearntMaterial: TypeAlias = "Law | Model"
NONLOCAL = "the nonlocal operator, on its bonds"
LOCAL = {
    "law": "a local law, on finite elements",
    "library": "the local library of invariants, on finite elements",
    "bonds": "the local limit of the nonlocal operator, on finite elements",
}
"""What was solved, in words."""


class History(NamedTuple):
    """The order in which a test's frames are solved."""

    frames: np.ndarray
    """(H,) where -1 is the reference image."""
    steps: np.ndarray
    """(H,) seconds since the frame before; infinite where the material is relaxed."""

    def of(self, solvable: np.ndarray) -> "History":
        """Without the frames that are not `solvable` (F,). Their time passes all the same."""
        kept = np.flatnonzero(solvable[self.frames])
        if not len(kept):
            return History(kept, np.zeros(0))
        return History(
            self.frames[kept], np.add.reduceat(self.steps[: kept[-1] + 1], np.r_[0, kept[:-1] + 1])
        )


class Solved(NamedTuple):
    """F frames on the data's N points, in its units."""

    displacement: np.ndarray
    """(F, N, 2)"""
    gradient: np.ndarray
    """(F, N, 2, 2) of the displacement."""
    gradient_as_trained: np.ndarray
    """(F, G, 2, 2) where and how the training range was taken."""
    stress: np.ndarray
    """(F, 2) nominal or mean."""
    springs: tuple[np.ndarray, np.ndarray]
    """The baseline's displacement, and its stress for a modulus of 1."""
    free: np.ndarray
    """(N,)"""
    posed: np.ndarray
    """(F,) frames with enough of their boundary."""
    converged: np.ndarray
    steps: np.ndarray
    settings: dict[str, Any]

    def without_last_frame(self) -> "Solved":
        arrays = {
            name: values[:-1]
            for name, values in self._asdict().items()
            if name not in ("springs", "free", "settings")
        }
        return self._replace(**arrays, springs=(self.springs[0][:-1], self.springs[1][:-1]))


def operator_of(source: LearntMaterial) -> str:
    """A key of LOCAL."""
    return "law" if source._laid_out.kind == "law" else "bonds" if source.outline is None else "library"
