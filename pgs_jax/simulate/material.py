"""An incompressible membrane: a neo-Hookean matrix with one family of fibres that bear tension only."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from pgs_jax.kinematics import area_ratio


class Material(NamedTuple):
    """Moduli in kPa; the exponent has no unit."""

    shear_modulus: float
    fibre_stiffness: float = 0.0
    fibre_exponent: float = 1.0


MATERIALS = {"sheet": Material(500.0), "leaflet": Material(30.0, 60.0, 4.0)}


def energy_density(gradient: jax.Array, fibre_angle: jax.Array, material: Material) -> jax.Array:
    """W = mu/2 (I1 - 3) + k1/(2 k2) (exp(k2 <I4 - 1>^2) - 1) at one point; F is (2, 2).

    The thickness stretch is 1 / det F, which makes the state incompressible plane stress.
    """
    first_invariant = jnp.sum(gradient**2) + area_ratio(gradient) ** -2
    fibre = gradient[:, 0] * jnp.cos(fibre_angle) + gradient[:, 1] * jnp.sin(fibre_angle)
    tension = jnp.maximum(jnp.sum(fibre**2) - 1, 0.0)
    stiffening = jnp.expm1(material.fibre_exponent * tension**2) / material.fibre_exponent
    return (material.shear_modulus * (first_invariant - 3) + material.fibre_stiffness * stiffening) / 2
