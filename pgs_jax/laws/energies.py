"""Strain energies of incompressible membranes.

Each takes F (2, 2) in the material's axes, the first along the mean fibre direction, and its parameters by
name. The thickness stretch is 1 / det F.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

from pgs_jax.errors import PgsError
from pgs_jax.kinematics import area_ratio


@dataclass(frozen=True, eq=False)
class Energy:
    """A law to fit. Give one to `fit` to use your own.

    Attributes:
        name: for tables and files.
        function: a JAX function `W(F, **parameters)` of one deformation gradient (2, 2).
        moduli: the parameters that have the unit of stress. Scaling them all must scale W.
        shapes: the other parameters, each with the values that the search starts from, taken in step.
        bounds: (least, greatest) by name. By default a modulus is not negative, and the others are free.
        directed: whether it has a direction to fit. F's first column is then the stretch along it.
        formula: shown with the result.
    """

    name: str
    function: Callable[..., jax.Array]
    moduli: tuple[str, ...]
    shapes: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    directed: bool = False
    formula: str = ""

    def __post_init__(self) -> None:
        if isinstance(self.moduli, str) or not self.moduli:
            raise PgsError(f"the energy {self.name} needs its moduli, as a tuple of names.")
        if "angle" in self.names or len(set(self.names)) < len(self.names):
            raise PgsError(f"the parameters of {self.name} must differ, and none may be called angle.")
        if unknown := set(self.bounds) - set(self.names):
            raise PgsError(
                f"{self.name} has bounds for {', '.join(sorted(unknown))}, which it does not take."
            )

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.moduli, *self.shapes)

    def limits(self, name: str) -> tuple[float, float]:
        return self.bounds.get(name, (0 if name in self.moduli else -math.inf, math.inf))

    def density(self, gradient: jax.Array, angle: jax.Array, values: jax.Array) -> jax.Array:
        """W at F (2, 2) in the specimen's axes, with the parameters (P,) in the order of `names`."""
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        turned = jnp.array([[cos * x + sin * y, cos * y - sin * x] for x, y in gradient])
        return self.function(turned, **dict(zip(self.names, values, strict=True)))


def first_invariant(F: jax.Array) -> jax.Array:
    return _squares(F) + area_ratio(F) ** -2


def second_invariant(F: jax.Array) -> jax.Array:
    return area_ratio(F) ** 2 + _squares(F) / area_ratio(F) ** 2


def neo_hookean(F: jax.Array, C10: float) -> jax.Array:
    """C10 (I1 - 3)"""
    return C10 * (first_invariant(F) - 3)


def mooney_rivlin(F: jax.Array, C10: float, C01: float) -> jax.Array:
    """C10 (I1 - 3) + C01 (I2 - 3)"""
    return C10 * (first_invariant(F) - 3) + C01 * (second_invariant(F) - 3)


def yeoh(F: jax.Array, C10: float, C20: float, C30: float) -> jax.Array:
    """C10 (I1 - 3) + C20 (I1 - 3)^2 + C30 (I1 - 3)^3"""
    strain = first_invariant(F) - 3
    return C10 * strain + C20 * strain**2 + C30 * strain**3


def ogden(F: jax.Array, mu1: float, mu2: float, alpha1: float, alpha2: float) -> jax.Array:
    """sum_i 2 mu_i / alpha_i^2 (l1^alpha_i + l2^alpha_i + l3^alpha_i - 3), of the principal stretches l"""
    return mu1 * _ogden_term(F, alpha1) + mu2 * _ogden_term(F, alpha2)


def holzapfel(F: jax.Array, C10: float, k1: float, k2: float, kappa: float) -> jax.Array:
    """C10 (I1 - 3) + k1 / (2 k2) (exp(k2 max(E, 0)^2) - 1), E = kappa (I1 - 3) + (1 - 3 kappa) (I4 - 1)"""
    return neo_hookean(F, C10) + k1 * _fibre_family(F, 0.0, k2, kappa)


def holzapfel_two(F: jax.Array, C10: float, k1: float, k2: float, kappa: float, gamma: float) -> jax.Array:
    """C10 (I1 - 3) + k1 / (2 k2) sum (exp(k2 max(E, 0)^2) - 1) over families at angle +- gamma degrees,
    E = kappa (I1 - 3) + (1 - 3 kappa) (I4 - 1)
    """
    return neo_hookean(F, C10) + k1 * sum(_fibre_family(F, side * gamma, k2, kappa) for side in (1, -1))


def fung(F: jax.Array, c: float, a1: float, a2: float, a3: float, a4: float) -> jax.Array:
    """c / 2 (exp(Q) - 1), Q = a1 E11^2 + a2 E22^2 + 2 a3 E11 E22 + a4 E12^2, of the Green strain E"""
    (a, b), (d, e) = F
    xx, yy, xy = (a * a + d * d - 1) / 2, (b * b + e * e - 1) / 2, (a * b + d * e) / 2
    return c / 2 * jnp.expm1(a1 * xx**2 + a2 * yy**2 + 2 * a3 * xx * yy + a4 * xy**2)


def _squares(F: jax.Array) -> jax.Array:
    # Written out, as XLA is slow at sums over axes of length two.
    return F[0, 0] ** 2 + F[0, 1] ** 2 + F[1, 0] ** 2 + F[1, 1] ** 2


def _ogden_term(F: jax.Array, alpha: float) -> jax.Array:
    # l1^a + l2^a = 2 J^(a / 2) cosh(a h), with sinh(h)^2 = q. Eigenvalues have no slope where they are equal.
    power, area = jnp.where(jnp.abs(alpha) < 1e-3, 1e-3, alpha), area_ratio(F)
    q = ((F[0, 0] - F[1, 1]) ** 2 + (F[0, 1] + F[1, 0]) ** 2) / (4 * area)
    near = q < 1e-6
    small = power**2 * (q - q**2 / 3)
    cosh = jnp.where(
        near, 1 + small / 2 + small**2 / 24, jnp.cosh(power * jnp.arcsinh(jnp.sqrt(jnp.where(near, 1, q))))
    )
    return 2 / power**2 * (2 * area ** (power / 2) * cosh + area**-power - 3)


def _fibre_family(F: jax.Array, degrees: float, k2: float, kappa: float) -> jax.Array:
    cos, sin = jnp.cos(jnp.radians(degrees)), jnp.sin(jnp.radians(degrees))
    fourth = sum((cos * x + sin * y) ** 2 for x, y in F)
    strain = kappa * (first_invariant(F) - 3) + (1 - 3 * kappa) * (fourth - 1)
    return jnp.expm1(k2 * jax.nn.relu(strain) ** 2) / (2 * k2)


def _named(name: str, function: Callable[..., jax.Array], moduli: str, **rest: object) -> Energy:
    formula = "W = " + " ".join((function.__doc__ or "").split())
    return Energy(name, function, tuple(moduli.split()), formula=formula, **rest)  # type: ignore[arg-type]


_FREE = (-math.inf, math.inf)
_FIBRE_BOUNDS = {"k2": (1e-3, math.inf), "kappa": (0, 1 / 3)}
ENERGIES = {
    energy.name: energy
    for energy in (
        _named("neo-hookean", neo_hookean, "C10"),
        _named("mooney-rivlin", mooney_rivlin, "C10 C01", bounds={"C01": _FREE}),
        _named("yeoh", yeoh, "C10 C20 C30", bounds={"C20": _FREE, "C30": _FREE}),
        _named(
            "ogden",
            ogden,
            "mu1 mu2",
            shapes={"alpha1": (2, 5, 10, 6, 20, 1), "alpha2": (-2, 1, 2, -4, 3, -8)},
            bounds={"alpha1": (-40, 60), "alpha2": (-40, 60)},
        ),
        _named(
            "holzapfel",
            holzapfel,
            "C10 k1",
            shapes={"k2": (0.5, 5, 30), "kappa": (0.1,)},
            bounds=_FIBRE_BOUNDS,
            directed=True,
        ),
        _named(
            "holzapfel-2",
            holzapfel_two,
            "C10 k1",
            shapes={"k2": (0.5, 5, 5, 30), "kappa": (0.1,), "gamma": (25, 15, 35, 25)},
            bounds=_FIBRE_BOUNDS | {"gamma": (0, 90)},
            directed=True,
        ),
        _named(
            "fung",
            fung,
            "c",
            shapes={"a1": (1, 5, 25), "a2": (1, 5, 25), "a3": (0.4, 2, 10), "a4": (1, 5, 25)},
            bounds=dict.fromkeys(("a1", "a2", "a4"), (0, math.inf)),
        ),
    )
}
