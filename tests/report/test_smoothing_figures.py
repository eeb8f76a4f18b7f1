from dataclasses import replace

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from pgs_jax.errors import PgsError
from pgs_jax.report.maps import colour_scale, rasterise
from pgs_jax.report.smoothing_figures import minimum_strain_figure, save_figure, strain_maps_figure
from pgs_jax.smoothing.baselines import rough


def test_minimum_strain_follows_the_constrained_axis(pulled):
    data = pulled()
    data.displacement[3] = np.nan
    free = rough(data)
    held = replace(free, diagnostics={"constrained_x": np.array([True, True, False, True])})
    lines = minimum_strain_figure({"rough": free, "PGS": held}).axes[0].lines
    np.testing.assert_allclose(lines[0].get_ydata(), [0.105, -0.18, 0, np.nan], atol=1e-12)


@pytest.mark.parametrize("y_down", [False, True])
def test_maps_show_negative_strain_in_blue_where_it_is(pulled, y_down):
    figure = strain_maps_figure({"rough": rough(pulled(y_down=y_down))})
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels, axes = np.asarray(canvas.buffer_rgba())[::-1].astype(int), figure.axes[0]
    (column, negative_row), (_, positive_row) = axes.transData.transform([(5, 9), (5, 2)]).astype(int)
    assert pixels[negative_row, column, 2] > pixels[negative_row, column, 0] + 50
    assert pixels[positive_row, column, 0] > pixels[positive_row, column, 2] + 50
    assert (negative_row < positive_row) == y_down
    assert np.median(axes.collections[0].get_paths()[0].vertices[:, 1]) == pytest.approx(7.25, abs=0.03)


def test_labels_are_not_read_as_mathematics(pulled, tmp_path):
    label = r"_$\oops{$"
    results = {label: rough(pulled(protocol=[label] * 4, length_unit=label, source=label))}
    for make in (minimum_strain_figure, strain_maps_figure):
        save_figure(make(results), tmp_path / "figure.svg")
        assert label in (tmp_path / "figure.svg").read_text()


def test_scattered_points_are_covered_but_a_hole_is_not():
    points = np.random.default_rng(0).uniform(-1, 1, (3000, 2))
    points = points[np.hypot(*points.T) > 0.4]
    raster = rasterise(points)
    rows, columns = raster.nearest.shape
    x, y = np.meshgrid(np.linspace(*raster.extent[:2], columns), np.linspace(*raster.extent[2:], rows))
    image = raster.image(points[:, 0])
    assert np.isnan(image[np.hypot(x, y) < 0.3]).all()
    assert np.isfinite(image[(np.hypot(x, y) > 0.45) & (np.hypot(x, y) < 0.95)]).mean() > 0.99
    assert np.nanmax(np.abs(image - x)) < 0.07


@pytest.mark.parametrize("seed", range(20))
def test_a_colour_never_has_the_wrong_sign(seed):
    random = np.random.default_rng(seed)
    strain = random.normal(random.uniform(-4, 4), 1, 500) * 10 ** random.uniform(-8, 0)
    np.testing.assert_array_equal(np.sign(colour_scale(strain).place(strain) - 0.5), np.sign(strain))


def test_mistakes_are_refused(pulled, tmp_path):
    results = {"rough": rough(pulled())}
    with pytest.raises(PgsError, match="no frame 4"):
        strain_maps_figure(results, frame=4)
    with pytest.raises(PgsError, match="results with strain"):
        minimum_strain_figure({"raw": pulled()})
    with pytest.raises(PgsError, match="no image format"):
        save_figure(minimum_strain_figure(results), tmp_path / "figure.h5")
