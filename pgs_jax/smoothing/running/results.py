"""From fitted frames to the fields of a result and their diagnostics."""

import jax
import jax.numpy as jnp
import numpy as np

from pgs_jax.kinematics import area_ratio, deformation_gradient, green_lagrange
from pgs_jax.smoothing.batching import batch_size, map_frames
from pgs_jax.smoothing.fit import Arrays, Fit


def outcome(
    fit: Fit, measured: np.ndarray, axes: np.ndarray, source: jax.Array, *, hide_folds: bool
) -> tuple[Arrays, Arrays]:
    """Fields (f, N, ...) and statistics (f,) of a fit to measured displacements (f, n, C).

    `source` (N,) says which fitted point each of the input's is, with n for none. `axes` (f, 2) are the
    constrained ones.
    """
    frames = (
        measured,
        fit.displacement,
        fit.gradient,
        fit.covariance,
        fit.spread,
        fit.supported,
        fit.outlier,
        axes,
    )
    with jax.enable_x64(True):
        return map_frames(
            _of_frame, source, frames, batch=batch_size(16 * len(source), 32), hide_folds=hide_folds
        )


def _of_frame(
    source: jax.Array,
    measured: jax.Array,
    displacement: jax.Array,
    gradient: jax.Array,
    covariance: jax.Array,
    spread: jax.Array,
    supported: jax.Array,
    outlier: jax.Array,
    axes: jax.Array,
    hide_folds: bool,
) -> tuple[dict[str, jax.Array], dict[str, jax.Array]]:
    strain, stretch = green_lagrange(gradient), deformation_gradient(gradient)
    folded = supported & (area_ratio(stretch) <= 0)
    shown = supported & ~(folded & hide_folds)
    used = ~jnp.isnan(measured[:, 0]) & ~outlier
    normal = [jnp.where(shown & (axes[j] | ~axes.any()), strain[:, j], jnp.inf) for j in (0, 1)]
    misfit = displacement - measured
    loss_u = jnp.sum(jnp.where(used, sum(part**2 for part in misfit.T), 0))
    statistics = {
        "loss_u": loss_u,
        "loss_e": jnp.sum((jax.nn.relu(-normal[0]) + jax.nn.relu(-normal[1])) ** 2) * axes.any(),
        "min_strain": jnp.where(shown.any(), jnp.minimum(*normal).min(), jnp.nan),
        "misfit": jnp.sqrt(loss_u / (misfit.shape[1] * used.sum())),
        "folded": folded.sum(),
        "outliers": outlier.sum(),
        "supported": shown.sum(),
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
