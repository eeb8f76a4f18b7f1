"""Which frames train a model, which pick the best one, and which are left to test it."""

from typing import NamedTuple

import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.pno.config import TrainConfig
from pgs_jax.specimen.experiment import held_out_frames


class Split(NamedTuple):
    """Sorted frame indices. `held_out` is the part of `test` that belongs to held-out protocols."""

    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray
    held_out: np.ndarray


def split_frames(usable: np.ndarray, protocol: np.ndarray | None, config: TrainConfig) -> Split:
    """A seeded split. Frames that are not `usable` (F,) are left to the test set."""
    held = held_out_frames(protocol, config.hold_out, len(usable))
    order = np.random.default_rng(config.seed).permutation(len(usable))
    order = order[(usable & ~held)[order]]
    if len(order) < 2:
        raise PgsError(
            f"only {len(order)} of {len(usable)} frames can be learnt from, and training needs at least 2. "
            "Give more frames that are mostly tracked, or hold out fewer protocols."
        )
    n_validation = min(config.validation_frames, max(len(order) // 6, len(order) - config.train_frames, 1))
    validation, train = order[:n_validation], order[n_validation:][: config.train_frames]
    test = np.setdiff1d(np.arange(len(usable)), np.r_[train, validation])
    return Split(np.sort(train), np.sort(validation), test, np.flatnonzero(held))
