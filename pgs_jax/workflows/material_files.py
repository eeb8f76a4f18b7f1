"""A file that may hold a law or a model."""

from pathlib import Path

from pgs_jax.io.atomic import PathLike
from pgs_jax.io.store.kinds import check_kind, kind_of_file
from pgs_jax.prediction.solution import LearntMaterial
from pgs_jax.workflows.law_files import load_law


def load_material(path: PathLike) -> LearntMaterial:
    """By its content, or if that is damaged, by its ending."""
    check_kind(path, "law or model", "Give the file that `pgs fit` or `pgs train` wrote")
    if (kind_of_file(path) or {".json": "law"}.get(Path(path).suffix.lower())) == "law":
        return load_law(path)
    from pgs_jax.workflows.model_files import load_model  # Flax is slow to load

    return load_model(path)
