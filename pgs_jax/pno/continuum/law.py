"""An energy network for incompressible membranes, with a fibre field and a stiffness map.

    W = s(x) (sum_k a_k f_k(I1, I2) + sum_families sum_m b_m <E>^m)

    E = kappa (I1 - 3) + (1 - 3 kappa) (I4 - 1)

No weight is negative. The two families lie at the local angle plus and minus a spread; at 0 they are one.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from pgs_jax.pno.material import Placed, Scale, held
from pgs_jax.pno.networks import CosineAngle

MATRIX_TERMS = (
    "I1",
    "sqrt I1",
    "(I1 - 3)^2",
    "(I1 - 3)^3",
    "(I1 - 3)^5",
    "I2",
    "sqrt I2",
    "(I2 - 3)^2",
    "sqrt (I1 - 3)",
)
FIBRE_POWERS = (2, 3, 4, 6, 8)
TERMS = len(MATRIX_TERMS) + len(FIBRE_POWERS)
KAPPA, SPREAD = TERMS, TERMS + 1
"""Places in the vector of constants, after the terms' weights."""


def energy(gradient: jax.Array, angle: jax.Array, constants: jax.Array, scale: jax.Array) -> jax.Array:
    """W over s at one deformation gradient (2, 2). Powers are of strains over a typical one, the `scale`."""
    (a, b), (c, d) = gradient
    xx, yy, xy, squared_area = a * a + c * c, b * b + d * d, a * b + c * d, (a * d - b * c) ** 2
    first, second = xx + yy + 1 / squared_area, squared_area + (xx + yy) / squared_area
    one, two = (first - 3) / (6 * scale**2), (second - 3) / (6 * scale**2)
    terms = [
        one,
        jnp.sqrt(first / 3) / scale**2,
        one**2,
        one**3,
        one**5,
        two,
        jnp.sqrt(second / 3) / scale**2,
        two**2,
        jnp.sqrt(one + 0.01),  # filled and printed rubbers soften early
    ]
    kappa, spread = constants[KAPPA], constants[SPREAD]
    strains = []
    for turn in (2 * (angle + spread), 2 * (angle - spread)):
        fourth = (xx + yy) / 2 + (xx - yy) / 2 * jnp.cos(turn) + xy * jnp.sin(turn)
        strains.append(jax.nn.relu(kappa * (first - 3) + (1 - 3 * kappa) * (fourth - 1)) / (2 * scale))
    terms += [(strains[0] ** power + strains[1] ** power) / 2 for power in FIBRE_POWERS]
    return scale * sum(constants[k] * term for k, term in enumerate(terms))


point_stress = jax.grad(energy)
"""First Piola-Kirchhoff stress (2, 2), over s."""


class EnergyPNO(Placed):
    """The operator in correspondence form: each triangle of bonds takes the stress of its own deformation."""

    def __init__(
        self, modes: tuple[int, int], extent: tuple[float, float], anchors: np.ndarray, strain_scale: float
    ) -> None:
        """The stiffness map has a value at each of the anchors (N, 2), in the fibre field's coordinates."""
        self.constants: Any = nnx.Param(np.zeros(TERMS + 2))
        self.angle = CosineAngle(modes, extent)
        self.log_stiffness: Any = nnx.Param(np.zeros(len(anchors)))
        self.anchors = Scale(anchors)
        super().__init__(strain_scale, 1.0, float)

    @property
    def has_fibres(self) -> bool:
        return bool(np.any(self.constants[...][len(MATRIX_TERMS) : TERMS] > 0))

    def log_stiffness_at(self, positions: jax.Array) -> jax.Array:
        """(N,) at positions (N, 2): that of the nearest anchor."""
        anchors = held(self.anchors, positions)

        def nearest(position: jax.Array) -> jax.Array:
            return jnp.sum((anchors - position[None]) ** 2, axis=1).argmin()

        return jnp.asarray(self.log_stiffness[...])[
            jax.lax.map(nearest, self.unit_positions(positions), batch_size=256)
        ]

    def uniform_stress(self, gradient: jax.Array, angle: jax.Array) -> jax.Array:
        """Stress (N, 2, 2) over its scale, at deformation gradients (N, 2, 2) and fibre angles (N,)."""
        constants = jnp.asarray(self.constants[...], gradient.dtype)
        return jax.vmap(point_stress, (0, 0, None, None))(
            gradient, angle, constants, held(self.strain_scale, gradient)
        )
