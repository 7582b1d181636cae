"""Reads queries in the terms of a model's samples, and refuses what rounding would get wrong."""

import numpy as np
from jax import Array
from jaxtyping import Float

from optlik_jax._src.core import checks
from optlik_jax._src.core.types import AnyArray, Rows
from optlik_jax._src.data import recentring as offsets
from optlik_jax._src.data.samples import Samples, exact_points, origin_of
from optlik_jax._src.tables import frames

# Rounding may move a point by this share of its column's spread before that is an error.
_HARMLESS_ROUNDING = 1e-2


def encode(samples: Samples, x: Rows, name: str) -> AnyArray:
    """Converts queries to numbers in the samples' columns, and rounds nothing."""
    if samples.schema is not None:
        x = samples.schema.encode(x, name)
    numbers = frames.as_numeric_rows(x, name)
    features = samples.points.shape[1:]
    if features and numbers.shape[-1:] != features:
        raise ValueError(
            f"{name} has shape {numbers.shape}, but the samples have shape {samples.points.shape}. "
            f"The last axis of {name} must hold the same {features[0]} features."
        )
    return numbers


def round_queries(
    samples: Samples, exact: AnyArray, from_origin: bool
) -> Float[AnyArray, "*batch features"]:
    """Converts encoded queries to the working dtype, after subtracting any origin if asked to."""
    if from_origin and samples.recentring is not None:
        dtype = checks.working_dtype(exact.dtype)
        x = offsets.subtract_origin(exact, samples.recentring.origin, dtype)
    else:
        x = checks.as_floats(exact, "x")
    return x if samples.points.ndim == 2 else x[..., None]


def require_offsets_fit(samples: Samples) -> None:
    """Raises an error if rounding blurs the points, for a metric that cannot use an origin."""
    if samples.recentring is None or checks.is_traced(samples.recentring):
        return
    origin = np.atleast_1d(np.asarray(samples.recentring.origin)[0])
    centred = np.asarray(samples.recentring.centred).reshape(-1, len(origin))
    lower, upper = np.nanquantile(centred, [0.25, 0.75], axis=0)
    spread = np.where(upper > lower, upper - lower, np.ptp(centred, axis=0))
    # A constant column has no spread, so there whole numbers have to survive.
    tolerance = np.where(spread > 0, _HARMLESS_ROUNDING * spread, 1)
    is_blurred = (np.abs(np.spacing(origin)) > tolerance) & (origin != 0)
    if is_blurred.any():
        feature = is_blurred.argmax()
        raise _cannot_hold(
            samples,
            f"feature {feature} lies near {origin[feature]:.6g} and varies little, and a "
            "Metric is given the rounded values",
        )


def require_equality_survives(samples: Samples, exact: AnyArray) -> None:
    """Raises an error if rounding would make a query's large number equal a different one."""
    if isinstance(exact, Array) or checks.is_traced(samples):
        return
    whole = offsets.largest_whole(samples.points.dtype)
    rounded = np.asarray(round_queries(samples, exact, from_origin=True))
    rounded = rounded.reshape(-1, rounded.shape[-1])
    large_features = np.flatnonzero((np.abs(rounded) >= whole).any(0))
    if not len(large_features):
        return

    points = exact_points(samples)[np.asarray(samples.weights) > 0].reshape(-1, rounded.shape[1])
    queries = np.asarray(exact, np.longdouble).reshape(rounded.shape)
    origin = origin_of(samples).reshape(-1, rounded.shape[1])
    for feature in large_features:
        pair = _find_clash(
            points[:, feature], queries[:, feature], origin[:, feature], rounded.dtype
        )
        if pair is not None:
            cause = f"{pair[0]:.17g} and {pair[1]:.17g} in feature {feature} would be equal"
            raise _cannot_hold(samples, cause)


def _find_clash(
    points: np.ndarray, queries: np.ndarray, origin: np.ndarray, dtype: np.dtype
) -> tuple[float, float] | None:
    """Finds two values of one feature that both round to the large value of some query."""
    whole = offsets.largest_whole(dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        rounded_points = offsets.exact_difference(points, origin).astype(dtype)
        rounded_queries = offsets.exact_difference(queries, origin).astype(dtype)
    meets_a_point = np.isin(rounded_queries, rounded_points[np.abs(rounded_points) >= whole])

    values = np.unique(np.concatenate([points, queries[meets_a_point]]))
    centred = offsets.exact_difference(values, origin)
    rounded = centred.astype(dtype)
    # The samples keep twice the working precision, so nearer values than that are equal.
    are_apart = np.diff(centred) > 4 * np.abs(centred[1:]) / float(whole) ** 2
    is_clash = (
        are_apart & (np.diff(rounded) == 0) & np.isin(rounded[1:], rounded_queries[meets_a_point])
    )
    if not is_clash.any():
        return None
    first = is_clash.argmax()
    return float(values[first]), float(values[first + 1])


def _cannot_hold(samples: Samples, cause: str) -> ValueError:
    return ValueError(
        f"{samples.points.dtype} cannot hold this data: {cause}. Subtract an offset, number the "
        "values from 0, or call jax.config.update('jax_enable_x64', True)."
    )
