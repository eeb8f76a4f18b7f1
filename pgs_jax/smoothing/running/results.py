"""From fitted frames to the fields of a result and their diagnostics."""

import jax
import jax.numpy as jnp
import numpy as np

from pgs_jax.kinematics import area_ratio, deformation_gradient, green_lagrange
from pgs_jax.smoothing.batching import hold, map_in_parts, point_batch, point_class, replicate
from pgs_jax.smoothing.fit import Arrays, Fit

_MOSTLY = 0.75
"""With such a share of its points clearly shorter, a frame is `shortened`, which no artefact explains."""
_CLEARLY = 3.0
"""In standard deviations."""


def empty_fields(n_frames: int, n_points: int, *, stereo: bool) -> Arrays:
    """Room for the fields of an `outcome`."""
    shapes: dict[str, tuple[int, ...]] = {
        "displacement": (2,),
        "strain": (3,),
        "strain_std": (3,),
        "deformation_gradient": (2, 2),
    }
    shapes |= {"w": ()} if stereo else {}
    fields = {name: np.empty((n_frames, n_points, *shape)) for name, shape in shapes.items()}
    return fields | {"outlier": np.empty((n_frames, n_points), bool)}


def outcome(
    fit: Fit, measured: np.ndarray, source: np.ndarray, fields: Arrays, *, hide_folds: bool
) -> Arrays:
    """Fill in the fields (f, N, ...) of a fit to measured displacements (f, n, C), and give its statistics.

    `source` (N,) says which fitted point each of the input's is, with n for none.
    """
    count = measured.shape[1]
    length, batch = point_class(count), point_batch(count)
    index = np.full(point_class(len(source)), length, np.int32)
    index[: len(source)] = np.where(source < count, source, length)
    parts, gathered = (fit.displacement, fit.gradient, fit.covariance, fit.supported, fit.outlier), []
    with jax.enable_x64(True):
        frames = (hold(measured, batch, length, np.nan), *(hold(part, batch, length) for part in parts))
        for rows, (made, statistics) in map_in_parts(
            _of_frame, replicate(index), (*frames, fit.spread), batch=batch, hide_folds=hide_folds
        ):
            gathered.append(statistics)
            for name, values in made.items():
                fields[name][rows] = values[:, : len(source)]
    return jax.tree.map(lambda *each: np.concatenate(each), *gathered)


def on_axes(statistics: Arrays, axes: np.ndarray) -> Arrays:
    """An outcome's statistics (f,), given the constrained axes (f, 2)."""
    watched = axes | ~axes.any(axis=1, keepdims=True)
    least = np.where(watched, statistics["min_strain"], np.inf).min(axis=1)
    return {name: values for name, values in statistics.items() if values.ndim == 1} | {
        "loss_e": np.einsum("fi,fij,fj->f", axes, statistics["loss_e"], axes),
        "min_strain": np.where(statistics["supported"] > 0, least, np.nan),
    }


def _of_frame(
    source: jax.Array,
    measured: jax.Array,
    displacement: jax.Array,
    gradient: jax.Array,
    covariance: jax.Array,
    supported: jax.Array,
    outlier: jax.Array,
    spread: jax.Array,
    hide_folds: bool,
) -> tuple[dict[str, jax.Array], dict[str, jax.Array]]:
    strain, stretch = green_lagrange(gradient), deformation_gradient(gradient)
    folded = supported & (area_ratio(stretch) <= 0)
    shown = supported & ~(folded & hide_folds)
    used = ~jnp.isnan(measured[:, 0]) & ~outlier
    normal = [jnp.where(shown, strain[:, j], jnp.inf) for j in (0, 1)]
    x, y = (jnp.minimum(each, 0) for each in normal)
    clearly = [supported & (strain[:, j] < 0) & (strain[:, j] ** 2 > covariance[:, j]) for j in (0, 1)]
    misfit = jnp.where(used, sum(part**2 for part in (displacement - measured).T), 0)
    # One reduction for all, so that the strain is worked out once.
    terms = (misfit, x * x, x * y, y * y, *clearly, used, folded, outlier, shown, supported)
    sums = jax.lax.reduce(
        (*(term.astype(float) for term in terms), *(each.astype(float) for each in normal)),
        (0.0,) * len(terms) + (np.inf,) * 2,
        lambda a, b: (*map(jnp.add, a[:-2], b[:-2]), *map(jnp.minimum, a[-2:], b[-2:])),
        (0,),
    )
    loss_u, xx, xy, yy, short_x, short_y, n_used, n_folded, n_outliers, n_shown, n_supported, *least = sums
    statistics = {
        "loss_u": loss_u,
        "loss_e": jnp.array([[xx, xy], [xy, yy]]),
        "min_strain": jnp.array(least),
        "shortened": jnp.array([short_x, short_y]) > _MOSTLY * n_supported,
        "compressed": jnp.array([_dips(strain[:, j], covariance[:, j], shown) for j in (0, 1)]),
        "misfit": jnp.sqrt(loss_u / (measured.shape[1] * n_used)),
        "folded": n_folded.astype(int),
        "outliers": n_outliers.astype(int),
        "supported": n_shown.astype(int),
    }
    index = jnp.where(shown.at[source].get(mode="fill", fill_value=False), source, len(shown))
    fields = {
        "displacement": displacement[:, :2],
        "strain": strain,
        "strain_std": _strain_std(gradient, covariance, spread),
        "deformation_gradient": stretch,
    }
    if displacement.shape[1] == 3:
        fields["w"] = displacement[:, 2]
    fields = {name: values.at[index].get(mode="fill", fill_value=np.nan) for name, values in fields.items()}
    return fields | {"outlier": outlier.at[source].get(mode="fill", fill_value=False)}, statistics


def _strain_std(gradient: jax.Array, covariance: jax.Array, spread: jax.Array) -> jax.Array:
    """Standard uncertainty (n, 3) of Green-Lagrange strain, to first order in the error of gradients (n, C,
    2).
    """
    columns = gradient + jnp.eye(len(spread), 2)[None]
    pairs = ((0, 0), (1, 1), (0, 1))
    c11, c22, c12 = (
        sum(spread[c] * columns[:, c, i] * columns[:, c, j] for c in range(len(spread))) for i, j in pairs
    )
    xx, yy, xy = covariance[:, 0], covariance[:, 1], covariance[:, 2]
    variance = jnp.stack([c11 * xx, c22 * yy, (c22 * xx + c11 * yy + 2 * c12 * xy) / 4], axis=1)
    return jnp.sqrt(jnp.maximum(variance, 0))


def _dips(strain: jax.Array, variance: jax.Array, shown: jax.Array) -> jax.Array:
    """Whether a strain (N,) is clearly negative somewhere.

    A sharp dip widens its own interval. So in a frame that is well stretched, where noise cannot reach below
    zero, it is held against the narrowest.
    """
    deviation = jnp.sqrt(variance)
    narrowest = jnp.min(deviation, where=shown, initial=jnp.inf)
    stretched = jnp.mean(strain, where=shown) > _CLEARLY**2 * narrowest
    return jnp.any(shown & (strain < -_CLEARLY * jnp.where(stretched, narrowest, deviation)))
