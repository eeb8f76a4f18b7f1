"""Strain energies of membranes in plane stress.

Each takes F (2, 2) in the material's axes, the first along the mean fibre direction, and its parameters by
name. The thickness stretch is 1 / det F, but in the foam.
"""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.kinematics import area_ratio
from pgs_jax.materials.material import Hyperelastic, in_material_axes


def _as_written(constants: np.ndarray) -> tuple[np.ndarray, float]:
    return constants, 0.0


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What the fit and its reports know of a law, beyond its function and its bounds."""

    units: Mapping[str, str] = field(default_factory=dict)
    """Of the parameters that have one, and are no moduli."""
    tolerances: Mapping[str, float] = field(default_factory=dict)
    """A parameter is not identifiable if it can move so far. By default that is its own size."""
    exponents: tuple[str, ...] = ()
    """The factors on a squared strain in an exponential. Their starts suit stretches up to 1.3."""
    need_two_modes: tuple[str, ...] = ()
    """The parameters that one mode of loading cannot tell from any other misfit."""
    terms_can_merge: bool = False
    """Whether it may be a series, two of whose terms can become alike. No descent parts them again."""
    paired_families: bool = False
    """Whether it has fibre families to either side of its axis, so that a quarter turn can leave it alike."""
    usual_form: Callable[[np.ndarray], tuple[np.ndarray, float]] = _as_written
    """Picks one of the ways to write the same material: its constants, and the rotation of its axes."""
    in_every_solver: bool = True
    """Whether both Abaqus and FEBio have it, which settles a tie."""
    poisson: str | None = None
    """The parameter that is Poisson's ratio, if it does not keep its volume."""


@dataclass(frozen=True, eq=False)
class Energy:
    """A law to fit. Give one to `fit` to use your own.

    Attributes:
        name: for tables and files.
        function: a JAX function `W(F, **parameters)` of one deformation gradient (2, 2). Any callable will
            do, and no meaning is read into its name or those of its parameters.
        moduli: the parameters that have the unit of stress. Scaling them all must scale W.
        shapes: the other parameters, each with the values that the search starts from, taken in step.
        bounds: (least, greatest) by name. By default a modulus is not negative, and the others are free.
        directed: whether it has a direction to fit. F's first column is then the stretch along it.
        formula: shown with the result.
        orthotropic: whether it has axes that are not fitted. They are the test's, or follow a fibre field.
    """

    name: str
    function: Callable[..., jax.Array]
    moduli: tuple[str, ...]
    shapes: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    directed: bool = False
    formula: str = ""
    orthotropic: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.moduli, str) or not self.moduli:
            raise PgsError(f"the energy {self.name} needs its moduli, as a tuple of names.")
        if "angle" in self.names or len(set(self.names)) < len(self.names):
            raise PgsError(f"the parameters of {self.name} must differ, and none may be called angle.")
        if unknown := set(self.bounds) - set(self.names):
            raise PgsError(
                f"{self.name} has bounds for {', '.join(sorted(unknown))}, which it does not take."
            )
        self._check_call()
        try:
            hash(self.function)
        except TypeError:  # compiled code is looked up by the function, and a partial can always be a key
            object.__setattr__(self, "function", partial(self.function))

    def _check_call(self) -> None:
        try:
            inspect.signature(self.function, follow_wrapped=False).bind(None, **dict.fromkeys(self.names))
        except ValueError:  # a compiled callable may not show its signature
            pass
        except TypeError as error:
            raise PgsError(
                f"the function of {self.name} cannot be called as W(F, {', '.join(self.names)}): {error}. "
                "List each of its parameters under moduli or shapes."
            ) from None

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.moduli, *self.shapes)

    @property
    def is_built_in(self) -> bool:
        """Whether it is one of ENERGIES, or a copy. A user's energy may bear the same name."""
        ours = ENERGIES.get(self.name)
        return ours is not None and ours.function is self.function and ours.names == self.names

    @property
    def traits(self) -> Traits:
        """No meaning is read into the names of a user's parameters."""
        return Traits(terms_can_merge=self.isotropic and len(self.shapes) > 1)

    @property
    def isotropic(self) -> bool:
        return not (self.directed or self.orthotropic)

    def limits(self, name: str) -> tuple[float, float]:
        return self.bounds.get(name, (0 if name in self.moduli else -math.inf, math.inf))

    def density(self, gradient: jax.Array, angle: jax.Array, values: jax.Array) -> jax.Array:
        """W at F (2, 2) in the specimen's axes, with the parameters (P,) in the order of `names`."""
        material = self.material(values, jnp.degrees(angle))
        return material.energy(gradient, material.parameters)

    def material(self, values: Iterable[Any], degrees: Any = None) -> Hyperelastic:
        """With the parameters in the order of `names`, and with its axes at an `angle`, if one is given."""
        parameters = dict(zip(self.names, values, strict=True))
        if degrees is not None:
            parameters["angle"] = degrees
        return Hyperelastic(
            _ByName(self.function),
            parameters,
            incompressible=not self.traits.poisson,
            isotropic=self.isotropic,
        )


@dataclass(frozen=True, eq=False)
class NamedEnergy(Energy):
    """One of ours, whose traits are declared."""

    declared: Traits = field(default_factory=Traits)

    @property
    def traits(self) -> Traits:
        return self.declared


@dataclass(frozen=True)
class _ByName:
    """An energy of F and a dictionary of parameters. Those of one function are equal, and compile once."""

    function: Callable[..., jax.Array]

    def __call__(self, F: jax.Array, parameters: dict[str, Any]) -> jax.Array:
        if "angle" in parameters:
            angle = jnp.radians(parameters["angle"])
            F = in_material_axes(F, jnp.cos(angle), jnp.sin(angle))
        return self.function(F, **{name: value for name, value in parameters.items() if name != "angle"})


def first_invariant(F: jax.Array) -> jax.Array:
    return _squares(F) + area_ratio(F) ** -2


def second_invariant(F: jax.Array) -> jax.Array:
    return area_ratio(F) ** 2 + _squares(F) / area_ratio(F) ** 2


def fourth_invariants(F: jax.Array, angle: jax.Array | float) -> list[jax.Array]:
    """The squared stretches of two families, at plus and minus an angle from the first axis."""
    # XLA works a sine out anew at every point that uses it, unless a branch keeps it apart.
    cos, sin = jax.lax.cond(angle == 0, lambda a: (1 + 0 * a, a), lambda a: (jnp.cos(a), jnp.sin(a)), angle)
    return [jnp.asarray(sum((cos * x + side * sin * y) ** 2 for x, y in F)) for side in (1, -1)]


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


def ogden_three(
    F: jax.Array, mu1: float, mu2: float, mu3: float, alpha1: float, alpha2: float, alpha3: float
) -> jax.Array:
    """sum_i 2 mu_i / alpha_i^2 (l1^alpha_i + l2^alpha_i + l3^alpha_i - 3), of the principal stretches l"""
    return ogden(F, mu1, mu2, alpha1, alpha2) + mu3 * _ogden_term(F, alpha3)


def arruda_boyce(F: jax.Array, mu: float, lambda_m: float) -> jax.Array:
    """mu sum_i c_i (I1^i - 3^i) / lambda_m^(2 i - 2), c = 1/2, 1/20, 11/1050, 19/7000, 519/673750"""
    first, series = first_invariant(F), (1 / 2, 1 / 20, 11 / 1050, 19 / 7000, 519 / 673750)
    return mu * jnp.asarray(
        sum(c * (first**i - 3**i) / lambda_m ** (2 * i - 2) for i, c in enumerate(series, 1))
    )


def gent(F: jax.Array, mu: float, Jm: float) -> jax.Array:
    """-mu Jm / 2 ln(1 - (I1 - 3) / Jm)"""
    # Past the limit a logarithm's slope is finite and negative. With the root it is NaN, as it should be.
    return -mu * Jm * jnp.log(jnp.sqrt(1 - (first_invariant(F) - 3) / Jm))


def holzapfel(F: jax.Array, C10: float, k1: float, k2: float, kappa: float) -> jax.Array:
    """C10 (I1 - 3) + k1 / (2 k2) (exp(k2 max(E, 0)^2) - 1), E = kappa (I1 - 3) + (1 - 3 kappa) (I4 - 1)"""
    return neo_hookean(F, C10) + k1 * _fibre_family(F, F[0, 0] ** 2 + F[1, 0] ** 2, k2, kappa)


def holzapfel_two(F: jax.Array, C10: float, k1: float, k2: float, kappa: float, gamma: float) -> jax.Array:
    """C10 (I1 - 3) + k1 / (2 k2) sum (exp(k2 max(E, 0)^2) - 1) over families at angle +- gamma degrees,
    E = kappa (I1 - 3) + (1 - 3 kappa) (I4 - 1)
    """
    first, second = (_fibre_family(F, each, k2, kappa) for each in fourth_invariants(F, jnp.radians(gamma)))
    return neo_hookean(F, C10) + k1 * (first + second)


def fung(F: jax.Array, c: float, a1: float, a2: float, a3: float, a4: float) -> jax.Array:
    """c / 2 (exp(Q) - 1), Q = a1 E11^2 + a2 E22^2 + 2 a3 E11 E22 + a4 E12^2, of the Green strain E"""
    (a, b), (d, e) = F
    xx, yy, xy = (a * a + d * d - 1) / 2, (b * b + e * e - 1) / 2, (a * b + d * e) / 2
    return c / 2 * (jnp.exp(a1 * xx**2 + a2 * yy**2 + 2 * a3 * xx * yy + a4 * xy**2) - 1)


def four_fibre(
    F: jax.Array,
    C10: float,
    k1a: float,
    k1b: float,
    k1d: float,
    k2a: float,
    k2b: float,
    k2d: float,
    gamma: float,
) -> jax.Array:
    """C10 (I1 - 3) + sum k1 / (2 k2) (exp(k2 max(I4 - 1, 0)^2) - 1) over families along the first axis (a),
    along the second (b), and at +- gamma degrees from the first (d); k1 is half the c1 of c1 / (4 c2)
    """
    along, across = F[0, 0] ** 2 + F[1, 0] ** 2, F[0, 1] ** 2 + F[1, 1] ** 2
    first, second = (_stiffening(each - 1, k2d) for each in fourth_invariants(F, jnp.radians(gamma)))
    on_axes = k1a * _stiffening(along - 1, k2a) + k1b * _stiffening(across - 1, k2b)
    return neo_hookean(F, C10) + on_axes + k1d * (first + second)


def hyperfoam(F: jax.Array, mu1: float, mu2: float, alpha1: float, alpha2: float, nu: float) -> jax.Array:
    """sum_i 2 mu_i / alpha_i^2 (l1^alpha_i + l2^alpha_i + l3^alpha_i - 3 + (J^(-alpha_i b) - 1) / b),
    b = nu / (1 - 2 nu)
    """
    # The faces are free of stress where l3 = (l1 l2)^-thinning, in every term alike.
    thinning = jnp.where(nu < 1e-6, 1e-6, nu / (1 - nu))
    return mu1 * _ogden_term(F, alpha1, thinning) + mu2 * _ogden_term(F, alpha2, thinning)


def _squares(F: jax.Array) -> jax.Array:
    # Written out, as XLA is slow at sums over axes of length two.
    return F[0, 0] ** 2 + F[0, 1] ** 2 + F[1, 0] ** 2 + F[1, 1] ** 2


def _ogden_term(F: jax.Array, alpha: float, thinning: jax.Array | None = None) -> jax.Array:
    # l1^a + l2^a = 2 J^(a / 2) cosh(a h), with sinh(h)^2 = q. Eigenvalues have no slope where they are equal.
    power, area = jnp.where(jnp.abs(alpha) < 1e-3, 1e-3, alpha), area_ratio(F)
    q = ((F[0, 0] - F[1, 1]) ** 2 + (F[0, 1] + F[1, 0]) ** 2) / (4 * area)
    near = q < 1e-6
    small = power**2 * (q - q**2 / 3)
    root = jnp.sqrt(jnp.where(near, 1, q))
    # Powers are written as exponentials, so that all the terms share two logarithms.
    rising = jnp.exp(power * jnp.log(root + jnp.sqrt(1 + root**2)))
    cosh = jnp.where(near, 1 + small / 2 + small**2 / 24, (rising + 1 / rising) / 2)
    area_power = jnp.exp(power / 2 * jnp.log(area))
    if thinning is None:
        return 2 / power**2 * (2 * area_power * cosh + area_power**-2 - 3)
    return (
        2 / power**2 * (2 * area_power * cosh - 2 + jnp.expm1(-power * thinning * jnp.log(area)) / thinning)
    )


def _fibre_family(F: jax.Array, fourth: jax.Array, k2: float, kappa: float) -> jax.Array:
    return _stiffening(kappa * (first_invariant(F) - 3) + (1 - 3 * kappa) * (fourth - 1), k2)


def _stiffening(strain: jax.Array, k2: float) -> jax.Array:
    """Fibres bear tension only."""
    return (jnp.exp(k2 * jax.nn.relu(strain) ** 2) - 1) * (0.5 / k2)


def _by_falling_exponent(constants: np.ndarray) -> tuple[np.ndarray, float]:
    """The moduli come first, then as many exponents, and then any one other constant."""
    terms, other = np.split(constants, [len(constants) // 2 * 2])
    terms = terms.reshape(2, -1)
    return np.r_[terms[:, np.argsort(-terms[1], kind="stable")].ravel(), other], 0.0


def _about_the_nearer_axis(constants: np.ndarray) -> tuple[np.ndarray, float]:
    """Two families lie within 45 degrees of one of their two axes of symmetry."""
    *others, gamma = constants
    return (np.array([*others, 90 - gamma]), np.pi / 2) if gamma > 45 else (constants, 0.0)


def _named(name: str, function: Callable[..., jax.Array], moduli: str, **rest: Any) -> NamedEnergy:
    """The rest are the fields of an energy, or of its traits."""
    traits = {each.name: rest.pop(each.name) for each in fields(Traits) if each.name in rest}
    formula = "W = " + " ".join((function.__doc__ or "").split())
    return NamedEnergy(
        name, function, tuple(moduli.split()), formula=formula, declared=Traits(**traits), **rest
    )


_FREE = (-math.inf, math.inf)
_FIBRE_BOUNDS = {"k2": (1e-3, math.inf), "kappa": (0, 1 / 3)}
ENERGIES: dict[str, Energy] = {
    energy.name: energy
    for energy in (
        _named("neo-hookean", neo_hookean, "C10"),
        _named("mooney-rivlin", mooney_rivlin, "C10 C01", bounds={"C01": _FREE}, need_two_modes=("C01",)),
        _named("yeoh", yeoh, "C10 C20 C30", bounds={"C20": _FREE, "C30": _FREE}),
        _named(
            "ogden",
            ogden,
            "mu1 mu2",
            shapes={"alpha1": (2, 5, 10, 6, 20, 1), "alpha2": (-2, 1, 2, -4, 3, -8)},
            bounds={"alpha1": (-40, 60), "alpha2": (-40, 60)},
            terms_can_merge=True,
            usual_form=_by_falling_exponent,
        ),
        _named(
            "ogden-3",
            ogden_three,
            "mu1 mu2 mu3",
            shapes={"alpha1": (5, 10, 20, 8), "alpha2": (1.3, 2, 4, -1), "alpha3": (-2, -2, -4, -8)},
            bounds=dict.fromkeys(("alpha1", "alpha2", "alpha3"), (-40, 60)),
            terms_can_merge=True,
            usual_form=_by_falling_exponent,
        ),
        _named(
            "arruda-boyce",
            arruda_boyce,
            "mu",
            shapes={"lambda_m": (1.1, 2, 5, 15)},
            bounds={"lambda_m": (1, 100)},
        ),
        _named(
            "gent",
            gent,
            "mu",
            shapes={"Jm": (0.1, 0.3, 1, 3, 10, 30, 100, 300)},
            bounds={"Jm": (1e-3, 1e4)},
            in_every_solver=False,
        ),
        _named(
            "holzapfel",
            holzapfel,
            "C10 k1",
            shapes={"k2": (0.5, 5, 30), "kappa": (0.1,)},
            bounds=_FIBRE_BOUNDS,
            tolerances={"kappa": 0.15},
            exponents=("k2",),
            directed=True,
        ),
        _named(
            "holzapfel-2",
            holzapfel_two,
            "C10 k1",
            shapes={"k2": (0.5, 5, 5, 30), "kappa": (0.1,), "gamma": (25, 15, 35, 25)},
            bounds=_FIBRE_BOUNDS | {"gamma": (0, 90)},
            units={"gamma": "degrees"},
            tolerances={"kappa": 0.15, "gamma": 20.0},
            exponents=("k2",),
            paired_families=True,
            usual_form=_about_the_nearer_axis,
            directed=True,
        ),
        _named(
            "fung",
            fung,
            "c",
            shapes={"a1": (1, 5, 25), "a2": (1, 5, 25), "a3": (0.4, 2, 10), "a4": (1, 5, 25)},
            bounds=dict.fromkeys(("a1", "a2", "a4"), (0, math.inf)),
            exponents=("a1", "a2", "a3", "a4"),
            in_every_solver=False,
            orthotropic=True,
        ),
        _named(
            "four-fibre",
            four_fibre,
            "C10 k1a k1b k1d",
            shapes=dict.fromkeys(("k2a", "k2b", "k2d"), (0.5, 5, 5, 30)) | {"gamma": (45, 30, 60, 45)},
            bounds=dict.fromkeys(("k2a", "k2b", "k2d"), (1e-3, math.inf)) | {"gamma": (0, 90)},
            units={"gamma": "degrees"},
            tolerances={"gamma": 20.0},
            exponents=("k2a", "k2b", "k2d"),
            paired_families=True,
            in_every_solver=False,
            orthotropic=True,
        ),
        _named(
            "hyperfoam",
            hyperfoam,
            "mu1 mu2",
            shapes={"alpha1": (2, 5, 10, 20, 8), "alpha2": (-2, 1, -4, -2, -8), "nu": (0.2,)},
            bounds={"alpha1": (-40, 60), "alpha2": (-40, 60), "nu": (0, 0.49)},
            tolerances={"nu": 0.15},
            terms_can_merge=True,
            usual_form=_by_falling_exponent,
            in_every_solver=False,
            poisson="nu",
        ),
    )
}
