"""Reads queries in the terms of a model's samples."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.numerics import with_usual_promotion
from optlik_jax._src.data import frames, precision
from optlik_jax._src.data.samples import Samples, host_points

# Rounding may move a point by this share of its column's spread before that is an error.
_HARMLESS_ROUNDING = 1e-2


def encoded(samples: Samples, x: ArrayLike, name: str = "x") -> Any:
    """The queries as numbers in the samples' columns, in the dtype in which they came."""
    if samples.schema is not None:
        x = samples.schema.encode(x, name)
    given = checks.as_numbers(frames.with_vectors_spread(frames.dense(x, name), name), name)
    features = samples.points.shape[1:]
    if features and given.shape[-1:] != features:
        raise ValueError(
            f"{name} has shape {given.shape}, but the samples have shape {samples.points.shape}. "
            f"The last axis of {name} must hold the same {features[0]} features."
        )
    return given


def centred(samples: Samples, given: Any) -> Any:
    """Converts what `encoded` gave to `[..., m]` floats, in the frame of `coordinates`."""
    x, origin = checks.as_floats(given, "x"), samples.origin
    if origin is not None and not isinstance(given, Array) and not checks.is_traced(origin):
        with np.errstate(over="ignore", invalid="ignore"):
            x = precision.from_origin(given, origin).astype(x.dtype)
    elif origin is not None:
        parts = [x] if isinstance(given, Array) else precision.split(given, x.dtype)
        x = _less_origin(parts, origin)
    return x if samples.points.ndim == 2 else x[..., None]


@with_usual_promotion
def _less_origin(parts: Any, origin: Array) -> Array:
    # The largest parts cancel first. The barriers keep XLA from regrouping constants.
    total = jnp.zeros((), parts[0].dtype)
    for i in range(len(origin)):
        step = (parts[i] if i < len(parts) else 0) - origin[i]
        total = lax.optimization_barrier(total + lax.optimization_barrier(step))
    return total


def require_offsets_fit(samples: Samples) -> None:
    """Raises an error if rounding would blur the points for a metric that sees their offset."""
    recentring = samples.recentring
    if recentring is None or checks.is_traced(recentring):
        return
    origin, centred = np.asarray(recentring.origin)[0], np.asarray(recentring.centred)
    spread = np.diff(np.nanquantile(centred, [0.25, 0.75], axis=0), axis=0)[0]
    spread = np.where(spread > 0, spread, np.ptp(centred, axis=0))
    blurred = np.abs(np.spacing(origin)) > _HARMLESS_ROUNDING * np.where(spread > 0, spread, 100)
    if (blurred := np.atleast_1d(blurred & (origin != 0))).any():
        feature = blurred.argmax()
        raise _cannot_hold(
            samples,
            f"feature {feature} lies near {origin.flat[feature]:.6g} and varies little, and a "
            "Metric is given the rounded values",
        )


def require_equality_survives(samples: Samples, given: Any) -> None:
    """Raises an error if rounding would make a query's large number equal a different one."""
    if isinstance(given, Array) or checks.is_traced(samples):
        return
    whole = precision.largest_whole(samples.points.dtype)
    rounded = centred(samples, given)
    rounded = rounded.reshape(-1, rounded.shape[-1])
    for feature in np.flatnonzero((np.abs(rounded) >= whole).any(0)):
        used = np.asarray(samples.weights) > 0
        exact = host_points(samples, np.longdouble)[used]
        held = centred(samples, exact)[:, feature].astype(rounded.dtype)
        asked = np.asarray(given, np.longdouble).reshape(rounded.shape)[:, feature]
        large = np.isin(rounded[:, feature], held[np.abs(held) >= whole])
        values = np.unique(np.r_[exact.reshape(len(held), -1)[:, feature], asked[large]])
        origin = np.zeros(1) if samples.origin is None else np.asarray(samples.origin)
        merged = precision.from_origin(values, origin.reshape(len(origin), -1)[:, feature])
        # The samples keep twice the working precision, so nearer values than that are equal.
        apart = np.diff(merged) > 4 * np.abs(merged[1:]) / float(whole) ** 2
        merged = merged.astype(rounded.dtype)
        clash = (np.diff(merged) == 0) & apart & np.isin(merged[1:], rounded[large, feature])
        if clash.any():
            first, second = (f"{float(v):.17g}" for v in values[clash.argmax() :][:2])
            raise _cannot_hold(samples, f"{first} and {second} in feature {feature} would be equal")


def _cannot_hold(samples: Samples, cause: str) -> ValueError:
    return ValueError(
        f"{samples.points.dtype} cannot hold this data: {cause}. Subtract an offset, number the "
        "values from 0, or call jax.config.update('jax_enable_x64', True)."
    )
