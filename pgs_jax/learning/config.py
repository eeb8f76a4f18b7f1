"""The settings of a training run."""

from dataclasses import dataclass
from typing import Literal

from pgs_jax.pno.training.config import BondConfig
from pgs_jax.specimen.config import RigConfig

Operator = Literal["auto", "bonds", "library", "energy"]


@dataclass(frozen=True, kw_only=True)
class TrainConfig(RigConfig, BondConfig):
    """How to learn a material. A setting left at None takes the preset's value."""

    stiffness_map: bool = False
    """Learn a stiffness that varies over the specimen, with sharp edges allowed."""
    operator: Operator = "auto"
    """bonds: the paper's neural operator, for a full rectangle. library (also called energy): a local library
    of invariants on any outline, which takes no steps or epochs. auto takes bonds for a rectangular window,
    unless the library explains it clearly better.
    """

    def __post_init__(self) -> None:
        RigConfig.__post_init__(self)
        BondConfig.__post_init__(self)
        self._require_choice("operator", Operator)
