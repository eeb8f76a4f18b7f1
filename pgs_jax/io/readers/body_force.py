"""A body force, from a NumPy file."""

import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.io.atomic import PathLike


def read_body_force(path: PathLike | None) -> np.ndarray | None:
    if path is None:
        return None
    try:
        return np.array(np.lib.format.open_memmap(path, mode="r"))
    except (OSError, ValueError, EOFError) as error:
        raise PgsError(
            f"{path}: cannot be read as a .npy array ({error}). Write the body force with numpy.save."
        ) from None
