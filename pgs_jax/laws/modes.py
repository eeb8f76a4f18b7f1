"""A fit by its curves, and what it says of the modes that were not tested. Host code."""

import numpy as np

from pgs_jax.curves import mode_gradient
from pgs_jax.fitting.study import Study
from pgs_jax.fitting.verdict import CurveRecord
from pgs_jax.laws.law import Law
from pgs_jax.laws.ranking import RankedLaw
from pgs_jax.materials.stress import relaxed_stress
from pgs_jax.materials.tensors import indices_first
from pgs_jax.specimen.from_curves import unit_factor

_AGREE = 1.1


def curve_errors(law: Law, study: Study) -> list[CurveRecord]:
    """Each curve's misfit over its own norm."""
    rows = []
    for test in study.experiments:
        for run, curve in enumerate(test.curves):
            own, measured = test.runs == run, curve.stress * unit_factor(curve, law.stress_unit)
            rows_used = test.chosen[own] | (not test.chosen[own].any())
            missed = np.nan_to_num(law.nominal_stress(curve)) - measured
            error = np.linalg.norm(missed[rows_used]) / max(
                float(np.linalg.norm(measured[rows_used])), 1e-300
            )
            held_out = bool(test.held_out[own].any())
            rows.append(CurveRecord(name=curve.name, mode=curve.mode, error=float(error), held_out=held_out))
    return rows


def untested_modes(
    study: Study, good: list[RankedLaw], most_stretch: float
) -> tuple[dict[str, str], str | None]:
    """After one mode alone: a line on how far equally good laws part in the others, and any caution."""
    tested: set[str] = set()
    for test in study.experiments:
        own = {
            curve.mode for curve in test.curves if not test.held_out[test.data.protocol == curve.name].any()
        }
        tested |= own if test.curves else {"uniaxial" if test.sides_are_free else "biaxial"}
    candidates = [each.candidate for each in good if each.candidate.energy.isotropic]
    if len(tested) > 1 or "biaxial" in tested or len(candidates) < 2:
        return {}, None
    ratios = {}
    for mode in sorted({"uniaxial", "pure-shear", "equibiaxial"} - tested):
        gradient = indices_first(mode_gradient(mode, np.array([most_stretch, 1 / most_stretch])))
        stresses, inverted = np.transpose(
            [relaxed_stress(each.energy.material(each.constants), gradient)[0, 0] for each in candidates]
        )
        if tested == {"pure-shear"} or tested == {"simple-shear"}:
            # Shear has I1 = I2, so each law fits as well with the two swapped, which inverts its stretches.
            stresses = np.r_[stresses, -inverted / most_stretch**2]
        ratios[mode] = stresses.max() / stresses.min() if np.all(stresses > 0) else np.inf
    sizes = " and ".join(f"{_how_far(ratio)} in {mode}" for mode, ratio in ratios.items())
    text = (
        f"the {len(candidates)} laws that fit about equally well differ {sizes} "
        f"at a stretch of {most_stretch:.2f}"
    )
    caution = (
        f"only the {tested.pop()} mode was tested, and {text}. Test another mode before you rely on it there."
    )
    return {"other modes": text}, caution if max(ratios.values()) > _AGREE else None


def _how_far(ratio: float) -> str:
    if ratio > 1000:
        return "without bound"
    return f"by {ratio - 1:.0%}" if ratio < 3 else f"{ratio:.3g} times"
