import jax
import numpy as np
import pytest

from pgs_jax.data import Measurement
from pgs_jax.learning.config import TrainConfig
from pgs_jax.learning.train import train
from pgs_jax.pno.operator.forces import mean_stress
from pgs_jax.pno.operator.solver import solve
from tests.pno.laws import GRID, HORIZON, known_law, solid_of, wavy_fields


@pytest.fixture(scope="session")
def known_data():
    """40 equilibria of a known anisotropic, stiffening law with a modulus of 200 kPa. Frame 0 is at rest."""

    @jax.jit
    def respond(solid, guess):
        solution = solve(solid, guess)
        return solution, mean_stress(solid, solution.displacement)

    fields = wavy_fields(40) / HORIZON
    fields[0] = 0
    with jax.enable_x64(True):
        solid = solid_of(known_law(bias=1.0, stiffening=10.0, bulk=0.3))
        results = [jax.device_get(respond(solid, field)) for field in fields]
    assert all(solution.converged for solution, _ in results)
    return Measurement(
        points=GRID.nodes,
        displacement=[HORIZON * solution.displacement for solution, _ in results],
        stress=[200 * stress.diagonal() for _, stress in results],
        protocol=np.resize(["a", "b", "c", "$d_"], 40),
        length_unit="mm",
        stress_unit="kPa",
        source="simulated",
    )


@pytest.fixture(scope="session")
def config():
    # The known data's collar is held in ripples by outside forces, so it is not in balance.
    return TrainConfig(fibres=True, steps=500, epochs=6, collar_balance=0, hold_out=("$d_",))


@pytest.fixture(scope="session")
def model(known_data, config):
    return train(known_data, config)
