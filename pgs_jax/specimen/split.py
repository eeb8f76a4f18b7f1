"""Which frames a material is learnt from, and which are left to test it."""

from typing import NamedTuple

import numpy as np

from pgs_jax.errors import PgsError


class Split(NamedTuple):
    """Sorted frame indices. `held_out` is the part of `test` that belongs to held-out protocols."""

    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray
    held_out: np.ndarray


def held_out_frames(protocol: np.ndarray | None, hold_out: tuple[str, ...], count: int) -> np.ndarray:
    """(F,) the frames of some protocols."""
    labels = [] if protocol is None else list(dict.fromkeys(protocol.tolist()))
    if unknown := [label for label in hold_out if label not in labels]:
        known = f"its protocols are {', '.join(map(repr, labels))}" if labels else "it has no protocol labels"
        raise PgsError(f"cannot hold out {unknown[0]!r}: {known}. Mend --hold-out.")
    return np.zeros(count, bool) if protocol is None else np.isin(protocol, hold_out)


def random_split(usable: np.ndarray, held: np.ndarray, seed: int, train: int, validation: int) -> Split:
    """With at most so many frames to train and validate on. Those not `usable` (F,) are left to the test."""
    order = np.random.default_rng(seed).permutation(len(usable))
    order = order[(usable & ~held)[order]]
    if len(order) < 2:
        raise PgsError(
            f"only {len(order)} of {len(usable)} frames can be learnt from, and training needs at least 2. "
            "Give more frames that are mostly tracked, or hold out fewer protocols."
        )
    checked = min(validation, max(len(order) // 6, len(order) - train, 1))
    checking, training = order[:checked], order[checked:][:train]
    test = np.setdiff1d(np.arange(len(usable)), np.r_[training, checking])
    return Split(np.sort(training), np.sort(checking), test, np.flatnonzero(held))
