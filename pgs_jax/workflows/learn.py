"""File-to-file training and prediction."""

from pathlib import Path

import numpy as np

from pgs_jax.data import Measurement, Prediction, Progress
from pgs_jax.errors import PgsError, about, warn
from pgs_jax.io.atomic import PathLike, check_writable, make_folder
from pgs_jax.io.exports.write import check_export, export
from pgs_jax.io.readers.read import read
from pgs_jax.io.store.kinds import check_is_data
from pgs_jax.learning.config import TrainConfig
from pgs_jax.learning.model import Model
from pgs_jax.learning.predict import predict
from pgs_jax.learning.train import train
from pgs_jax.pno.training.run import Checkpoint
from pgs_jax.report.shell import check_report
from pgs_jax.workflows.model_files import load_checkpoint, load_model, save_checkpoint, save_model


def train_file(
    data: PathLike,
    output: PathLike,
    config: TrainConfig | None = None,
    *,
    body_force: PathLike | None = None,
    figures: PathLike | None = None,
    report: PathLike | None = None,
    progress: Progress | None = None,
) -> tuple[Model, Prediction]:
    """Learn a model from a data file and save it. Returns it with its prediction of all that data.

    While it runs it keeps OUTPUT.checkpoint, from which the same call goes on after an interruption.

    Args:
        body_force: a .npy file of shape (F, N, 2), (N, 2) or (2,).
        figures: a folder for the figures.
        report: an .html file for the verdict, measured against predicted loads and fields, and the maps.
    """
    check_is_data(data)
    _check_apart(output, data, body_force)
    check_writable(output)
    if report is not None:
        check_report(report)
        _check_apart(report, output, data, body_force)
    measurement, force = read(data), _read_force(body_force)
    if figures is not None:
        make_folder(figures)
    checkpoint = Path(f"{output}.checkpoint")
    with about(data):
        model = train(
            measurement,
            config,
            body_force=force,
            progress=progress,
            on_checkpoint=lambda state: save_checkpoint(state, checkpoint),
            resume=_last_state(checkpoint),
        )
    save_model(model, output)
    checkpoint.unlink(missing_ok=True)
    prediction = predict(model, measurement, body_force=force, progress=progress)
    if figures is not None:
        save_material_figures(model, measurement, prediction, figures)
    if report is not None:
        from pgs_jax.report.material_page import write_material_report

        write_material_report(model, measurement, prediction, report, Path(data).name)
    return model, prediction


def predict_file(
    model: PathLike,
    data: PathLike,
    output: PathLike,
    *,
    body_force: PathLike | None = None,
    resolution: int | None = None,
    reference: PathLike | None = None,
    figures: PathLike | None = None,
    progress: Progress | None = None,
) -> Prediction:
    """Solve a data file's frames with a saved model, and write the result in the format that OUTPUT names.

    Args:
        body_force: a .npy file of shape (F, N, 2), (N, 2) or (2,).
        resolution: nodes along the shorter side of the grid to solve on.
        reference: a data file to score against in place of `data`.
        figures: a folder for the figures.
    """
    learnt = load_model(model)
    check_is_data(data)
    check_is_data(reference)
    _check_apart(output, model, data, body_force, reference)
    check_export(output)
    measurement, force = read(data), _read_force(body_force)
    wanted = measurement if reference is None else read(reference)
    if figures is not None:
        make_folder(figures)
    with about(data):
        prediction = predict(
            learnt, measurement, body_force=force, resolution=resolution, reference=wanted, progress=progress
        )
    export(prediction, output)
    if figures is not None:
        save_material_figures(learnt, wanted, prediction, figures)
    return prediction


def save_material_figures(
    model: Model, data: Measurement, prediction: Prediction, folder: PathLike
) -> list[Path]:
    """Write a .png file for each figure that applies."""
    # Imported here, as matplotlib is slow to load and most runs draw nothing.
    from pgs_jax.report.material_page import model_figures
    from pgs_jax.report.smoothing_figures import save_figure

    figures = model_figures(model, data, prediction)
    paths = [make_folder(folder) / f"{name}.png" for name in figures]
    for figure, path in zip(figures.values(), paths, strict=True):
        save_figure(figure, path)
    return paths


def _last_state(path: Path) -> Checkpoint | None:
    if not path.exists():
        return None
    try:
        return load_checkpoint(path)
    except PgsError:
        warn(f"{path} cannot be read, so training starts afresh.")
        return None


def _read_force(path: PathLike | None) -> np.ndarray | None:
    if path is None:
        return None
    try:
        return np.array(np.lib.format.open_memmap(path, mode="r"))
    except (OSError, ValueError, EOFError) as error:
        raise PgsError(
            f"{path}: cannot be read as a .npy array ({error}). Write the body force with numpy.save."
        ) from None


def _check_apart(output: PathLike, *inputs: PathLike | None) -> None:
    if any(path is not None and Path(path).resolve() == Path(output).resolve() for path in inputs):
        raise PgsError(f"{output}: the output would replace an input. Choose another name.")
