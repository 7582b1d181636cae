"""Reads queries in the terms of a model's samples, and refuses what rounding would get wrong."""

import warnings
import weakref

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.types import AnyArray, Rows
from optlik_jax._src.data import recentring as offsets
from optlik_jax._src.data.samples import Samples, exact_points, origin_of
from optlik_jax._src.tables import frames
from optlik_jax._src.tables.misreading import with_hints

# Rounding may move a point by this share of its column's spread before that is an error.
_HARMLESS_ROUNDING = 1e-2
# What `_origin_and_tolerance` has returned, since that takes longer than a prediction.
_TOLERANCES: weakref.WeakKeyDictionary[Samples, tuple[np.ndarray, np.ndarray]] = (
    weakref.WeakKeyDictionary()
)


def encode(samples: Samples, x: Rows, name: str) -> AnyArray:
    """Converts queries to numbers in the samples' columns, and rounds nothing."""
    features = samples.points.shape[1:]
    # A server's single row takes this short way.
    if samples.schema is None and checks.is_plain_array(x) and x.shape[-1:] == features:
        return x
    with with_hints(x):
        table = x if samples.schema is None else samples.schema.encode(x, name)
        numbers = frames.as_numeric_rows(table, name)
        if features and numbers.shape[-1:] != features:
            raise ValueError(
                f"{name} has shape {numbers.shape}, but the samples have shape "
                f"{samples.points.shape}. The last axis of {name} must hold the same "
                f"{features[0]} features."
            )
    return numbers


def round_queries(
    samples: Samples, exact: AnyArray, from_origin: bool
) -> Float[AnyArray, "*batch features"]:
    """Converts encoded queries to the working dtype, after subtracting any origin if asked to."""
    if from_origin and samples.recentring is not None:
        dtype = checks.working_dtype(exact.dtype)
        if isinstance(exact, Array) or exact.dtype == np.float32:
            _warn_if_already_blurred(samples, dtype)
        x = offsets.subtract_origin(exact, samples.recentring.origin, dtype)
    else:
        x = checks.as_floats(exact, "x")
    return x if samples.points.ndim == 2 else x[..., None]


def require_offsets_fit(samples: Samples) -> None:
    """Raises an error if rounding blurs the points, for a metric that cannot use an origin."""
    if samples.recentring is None or checks.is_traced(samples.recentring):
        return
    if cause := _describe_blur(samples, samples.points.dtype):
        raise _cannot_hold(samples, f"{cause}, and a Metric is given the rounded values")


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
    origin = origin_of(samples).reshape(-1, rounded.shape[1])
    points = offsets.exact_difference(points, origin)
    queries = offsets.exact_difference(exact.reshape(rounded.shape), origin)
    for feature in large_features:
        pair = _find_clash(points[:, feature], queries[:, feature], rounded.dtype)
        if pair is not None:
            first, second = pair + offsets.sum_of_parts(origin[:, feature]).high
            cause = f"{first:.17g} and {second:.17g} in feature {feature} would be equal"
            raise _cannot_hold(samples, cause)


def _find_clash(
    points: Float[np.ndarray, " rows"], queries: Float[np.ndarray, " queries"], dtype: np.dtype
) -> Float[np.ndarray, " 2"] | None:
    """Finds two centred values of one feature that both round to the large value of some query."""
    whole = offsets.largest_whole(dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        rounded_points = points.astype(dtype)
        rounded_queries = queries.astype(dtype)
    meets_a_point = np.isin(rounded_queries, rounded_points[np.abs(rounded_points) >= whole])

    values = np.unique(np.concatenate([points, queries[meets_a_point]]))
    rounded = values.astype(dtype)
    # The samples keep twice the working precision, so nearer values than that are equal.
    are_apart = np.diff(values) > 4 * np.abs(values[1:]) / float(whole) ** 2
    is_clash = (
        are_apart & (np.diff(rounded) == 0) & np.isin(rounded[1:], rounded_queries[meets_a_point])
    )
    return values[is_clash.argmax() :][:2] if is_clash.any() else None


def _warn_if_already_blurred(samples: Samples, dtype: np.dtype) -> None:
    """Warns if queries that come in this dtype have lost the differences within some feature."""
    if checks.is_traced(samples.recentring):
        cause = "some feature may lie far from 0 and vary little"
    elif not (cause := _describe_blur(samples, dtype)):
        return
    warnings.warn(
        f"The queries come as {dtype}, as the arguments of jit do, but {cause}. So rounding has "
        "blurred them. Subtract the offset first, from the samples and the queries alike, or pass "
        "the queries in NumPy with all their digits, outside jit.",
        stacklevel=6,
    )


def _describe_blur(samples: Samples, dtype: DTypeLike) -> str:
    """Names a feature whose differences a dtype cannot hold beside its offset, or returns ""."""
    if samples not in _TOLERANCES:
        _TOLERANCES[samples] = _origin_and_tolerance(samples)
    origin, tolerance = _TOLERANCES[samples]
    is_blurred = (np.abs(np.spacing(origin.astype(np.dtype(dtype)))) > tolerance) & (origin != 0)
    if not is_blurred.any():
        return ""
    feature = is_blurred.argmax()
    return f"feature {feature} lies near {origin[feature]:.6g} and varies little"


def _origin_and_tolerance(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """Returns each feature's origin, and how far rounding may move its values."""
    origin, _, centred, _ = jax.device_get(samples.recentring)
    origin = np.atleast_1d(origin[0])
    centred = centred.reshape(-1, len(origin))
    # A feature with no origin needs no tolerance, and may be missing throughout.
    centred = np.where(origin != 0, centred, 0)
    lower, upper = np.nanquantile(centred, [0.25, 0.75], axis=0)
    spread = np.where(upper > lower, upper - lower, np.nanmax(centred, 0) - np.nanmin(centred, 0))
    # A constant column has no spread, so there whole numbers have to survive.
    return origin, np.where(spread > 0, _HARMLESS_ROUNDING * spread, 1)


def _cannot_hold(samples: Samples, cause: str) -> ValueError:
    return ValueError(
        f"{samples.points.dtype} cannot hold this data: {cause}. Subtract an offset, number the "
        "values from 0, or call jax.config.update('jax_enable_x64', True)."
    )
