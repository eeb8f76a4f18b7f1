"""A user's energy is fitted by what it computes, whatever it and its parameters are called."""

import copy
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pgs_jax as pgs
from pgs_jax.materials.energies import ENERGIES
from pgs_jax.report.law_page import law_part

pytestmark = pytest.mark.filterwarnings("ignore::pgs_jax.PgsWarning")
STRETCH = np.linspace(1.02, 2, 30)
STRAIN = STRETCH**2 + 2 / STRETCH - 3


def strain_of(F):
    return (F**2).sum() + (F[0, 0] * F[1, 1] - F[0, 1] * F[1, 0]) ** -2 - 3


def demiray(F, mu, b, half=0.5):
    return half * mu / b * jnp.expm1(b * strain_of(F))


def pull(slope):
    """The uniaxial curve of an energy with this slope by I1."""
    stress = 2 * slope * (STRETCH - STRETCH**-2)
    return pgs.Curve(name="pull", mode="uniaxial", stretch=STRETCH, stress=stress, stress_unit="kPa")


@dataclasses.dataclass
class Unhashable:
    half: float

    def __call__(self, F, mu, b):
        return demiray(F, mu, b, self.half)


@pytest.mark.parametrize(
    "function",
    [functools.partial(demiray, half=0.5), Unhashable(0.5), jax.jit(demiray)],
    ids=["partial", "object", "jitted"],
)
def test_any_callable_is_an_energy(function):
    energy = pgs.Energy("demiray", function, ("mu",), {"b": (0.1, 1)}, {"b": (0.001, 50)})
    law = pgs.fit(pull(20 * np.exp(0.6 * STRAIN)), law=energy)
    assert law.parameters == pytest.approx({"mu": 40, "b": 0.6}, rel=1e-3)


def test_an_energy_of_your_own_is_ranked_beside_the_named_laws():
    curve, own = pull(20 * np.exp(0.6 * STRAIN)), pgs.Energy("demiray", demiray, ("mu",), {"b": (0.1, 1)})
    law = pgs.fit(curve, law=["neo-hookean", own, "mooney-rivlin"])
    assert [row["law"] for row in law.ranking] == ["demiray", "mooney-rivlin", "neo-hookean"]
    assert law.name == "demiray"
    with pytest.raises(pgs.PgsError, match="two of the laws are called yeoh"):
        pgs.fit(curve, law=["auto", dataclasses.replace(own, name="yeoh")])


def test_a_function_called_ogden_keeps_its_constants_in_their_places():
    def ogden(F, a, b, c, d):
        return sum(value * strain_of(F) ** power for power, value in enumerate((a, b, c, d), 1))

    curve = pull(100 + 2 * 30 * STRAIN + 3 * 2 * STRAIN**2 + 4 * 5 * STRAIN**3)
    law = pgs.fit(curve, law=pgs.Energy("ogden", ogden, ("a", "b", "c", "d")))
    assert law.parameters == pytest.approx({"a": 100, "b": 30, "c": 2, "d": 5}, rel=1e-2)
    np.testing.assert_allclose(law.nominal_stress(curve), curve.stress, rtol=1e-4)


def test_the_names_of_parameters_change_nothing():
    curve = pull(20 * np.exp(0.6 * STRAIN) * np.random.default_rng(0).normal(1, 0.01, len(STRAIN)))

    def rows(modulus, shape):
        def function(F, **values):
            return demiray(F, values[modulus], values[shape])

        energy = pgs.Energy("own", function, (modulus,), {shape: (0.1, 1)}, {shape: (0.001, 50)})
        law = pgs.fit(curve, law=energy)
        assert law.summary()[modulus] and law.summary()[shape]
        return [*law.parameters.values(), law.summary()[modulus], law.summary()[shape]]

    plain = rows("mu", "b")
    for names in [("C01", "gamma"), ("kappa", "k2")]:
        assert rows(*names) == plain


def test_parameters_called_like_other_rows_are_all_shown():
    energy = pgs.Energy("own", lambda F, g1, law: demiray(F, g1, law), ("g1",), {"law": (1,)})
    law = pgs.Law(
        energy=energy, parameters={"g1": 40.0, "law": 0.6}, relaxation=((0.25, 3.0),), stress_unit="kPa"
    )
    assert law.summary() == {
        "law": "own",
        "g1": "40 kPa",
        "parameter law": "0.6",
        "Prony g1": "0.25 of the instantaneous stiffness",
        "Prony tau1": "3 s",
    }
    assert "40 kPa" in law_part(law, [], curves_only=True).html


@pytest.mark.parametrize("function", [demiray, "demiray"])
def test_a_function_that_cannot_take_its_parameters_is_refused_at_once(function):
    with pytest.raises(pgs.PgsError, match=r"cannot be called as W\(F, mu, beta\)"):
        pgs.Energy("demiray", function, ("mu",), {"beta": (1,)})


def test_a_copied_law_is_built_in_and_a_namesake_is_not(tmp_path):
    law = pgs.Law(energy=ENERGIES["neo-hookean"], parameters={"C10": 150.0}, stress_unit="kPa")
    assert "\n0.15, " in pgs.write_card(copy.deepcopy(law), tmp_path / "card.inp")[0].read_text()
    namesake = pgs.Energy("neo-hookean", lambda F, C10: C10 * strain_of(F) / 2, ("C10",))
    with pytest.raises(pgs.PgsError, match="your own law neo-hookean"):
        pgs.write_card(dataclasses.replace(law, energy=namesake), tmp_path / "card.inp")
