"""The public figures. Each function returns a matplotlib Figure, which `save_figure` writes."""

from pgs_jax.report.material_figures import (
    fibre_figure,
    fields_figure,
    kernel_figure,
    stress_figure,
    training_figure,
)
from pgs_jax.report.part_figure import part_figure
from pgs_jax.report.smoothing_figures import minimum_strain_figure, save_figure, strain_maps_figure
from pgs_jax.report.specimen_figures import stiffness_figure, stress_field_figure

__all__ = [
    "fibre_figure",
    "fields_figure",
    "kernel_figure",
    "minimum_strain_figure",
    "part_figure",
    "save_figure",
    "stiffness_figure",
    "strain_maps_figure",
    "stress_field_figure",
    "stress_figure",
    "training_figure",
]
