"""The settings of a fit."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from pgs_jax.materials.energies import ENERGIES
from pgs_jax.specimen.config import RigConfig

if TYPE_CHECKING:
    LawName = str
else:
    LawName = Literal["auto", *ENERGIES]


Softening = Literal["auto", "on", "off"]


@dataclass(frozen=True, kw_only=True)
class FitConfig(RigConfig):
    """How to fit a classical law."""

    law: LawName = "auto"
    """auto fits them all, and picks the simplest that predicts held-out frames and higher loads well."""
    fibres: bool = False
    """Let the fibre direction vary over the specimen."""
    stiffness_map: bool = False
    """Let the stiffness vary over the specimen, with sharp edges allowed."""
    softening: Softening = "auto"
    """The Mullins effect. auto adds it only if it predicts held-out cycles better."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_choice("law", LawName)
        self._require_choice("softening", Softening)
