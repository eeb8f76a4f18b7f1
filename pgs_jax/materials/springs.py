"""Equal linear springs in every direction: the baseline that has learnt nothing."""

import numpy as np


def spring_stress(gradient: np.ndarray) -> np.ndarray:
    """(2, 2, ...) under F (2, 2, ...). Equal strains e along both axes give the stress e."""
    identity = np.eye(2).reshape(2, 2, *[1] * (gradient.ndim - 2))
    strain = (gradient + gradient.swapaxes(0, 1)) / 2 - identity
    return (2 * strain + (strain[0, 0] + strain[1, 1]) * identity) / 4
