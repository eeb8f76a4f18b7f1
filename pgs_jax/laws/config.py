"""The settings of a fit."""

from dataclasses import dataclass
from typing import Literal, get_args

from pgs_jax.errors import PgsError
from pgs_jax.specimen.loads import LoadKind

LawName = Literal["auto", "neo-hookean", "mooney-rivlin", "yeoh", "ogden", "holzapfel", "holzapfel-2", "fung"]


@dataclass(frozen=True, kw_only=True)
class FitConfig:
    """How to fit a classical law."""

    law: LawName = "auto"
    """auto fits them all, and picks the simplest that predicts held-out frames as well as the best."""
    fibres: bool = False
    """Let the fibre direction vary over the specimen."""
    stiffness_map: bool = False
    """Let the stiffness vary over the specimen, with sharp edges allowed."""
    hold_out: tuple[str, ...] = ()
    """Labels of whole protocols to test on and not to fit. By default every fourth frame is held out."""
    loads: LoadKind = "auto"
    """Balance grip forces on cuts across the specimen, or take the stress as the tracked region's mean."""

    def __post_init__(self) -> None:
        hold_out = (self.hold_out,) if isinstance(self.hold_out, str) else tuple(self.hold_out)
        object.__setattr__(self, "hold_out", hold_out)
        for name, allowed in (("law", get_args(LawName)), ("loads", get_args(LoadKind))):
            if getattr(self, name) not in allowed:
                raise PgsError(f"{name} is {getattr(self, name)!r}, but must be one of {', '.join(allowed)}.")
