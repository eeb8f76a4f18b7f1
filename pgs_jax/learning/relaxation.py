"""Take the relaxation out of a test's loads, so that an elastic material can learn from every frame.

The Prony terms come from the named laws, which stand in for the material. What they remember follows from the
measured loads and the mean deformation alone, so the relaxed loads owe nothing else to those laws. Host code.
"""

import dataclasses

import numpy as np

from pgs_jax.materials.material import Known
from pgs_jax.materials.relaxation import relaxing
from pgs_jax.materials.stress import along_histories
from pgs_jax.materials.tensors import in_turned_axes, indices_first, product
from pgs_jax.specimen.experiment import Experiment
from pgs_jax.specimen.mounting import Mounting
from pgs_jax.specimen.sample import Sample

_MOST_ROUNDS, _SETTLED = 200, 1e-6


def without_relaxation(test: Experiment, mounting: Mounting, terms: np.ndarray) -> Experiment:
    """The test with the loads that its deformation would need at rest, on the clock of its images."""
    history = Sample(test, np.arange(test.data.n_frames), remembering=True)
    at_reference = history.followed < 0
    mean = indices_first(
        np.where(at_reference[:, None, None], np.eye(2), test.mean_gradient[history.followed])
    )
    gradient = product(product(mean, mounting.taken_up(mean)), mounting.prestretch[..., None])
    gradient = in_turned_axes(gradient, mounting.turn).reshape(1, 4, 1, -1)
    loads = test.shifted(test.bridged_loads, mounting.lag)[history.followed]
    # The reference image is no frame there. Its loads are extrapolated from the two frames that follow.
    for row in np.flatnonzero(at_reference[:-2]):
        loads[row] = (2 * loads[row + 1] - loads[row + 2]) * any(mounting.prestrain)

    effects, relaxed = relaxing(Known(None, incompressible=True), terms), np.zeros(gradient.shape)
    instantaneous = 1 + terms[:, 0].sum()
    for _ in range(_MOST_ROUNDS):
        missed = loads.T - along_histories(effects, [], relaxed, gradient, history.steps)[0, ::3, 0]
        relaxed[0, ::3, 0] += missed / instantaneous
        if np.abs(missed).max() < _SETTLED * test.stress_scale:
            break
    stress = relaxed[0, ::3, 0].T[~at_reference] + 0 * test.nominal
    data = dataclasses.replace(test.data, stress=stress, stress_unit=test.stress_unit)
    return dataclasses.replace(test, data=data)
