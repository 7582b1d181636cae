"""Reads queries in the terms of a model's samples, and refuses what rounding would get wrong."""

import numpy as np
from jax import Array
from jaxtyping import Float

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.types import AnyArray, Rows
from optlik_jax._src.data import recentring as offsets
from optlik_jax._src.data.samples import Samples, exact_points, origin_of
from optlik_jax._src.tables import frames
from optlik_jax._src.tables.misreading import with_hints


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
        is_rounded = isinstance(exact, Array) or exact.dtype == np.float32
        if is_rounded and dtype == samples.points.dtype and (cause := _blur(samples)):
            raise ValueError(
                f"The queries come as {dtype}, as the arguments of jit do, but {cause}. So "
                "rounding has blurred them. Subtract the offset first, from the samples and the "
                "queries alike, or pass the queries in NumPy with all their digits, outside jit."
            )
        x = offsets.subtract_origin(exact, samples.recentring.origin, dtype)
    else:
        x = checks.as_floats(exact, "x")
    return x if samples.points.ndim == 2 else x[..., None]


def require_offsets_fit(samples: Samples) -> None:
    """Raises an error if rounding blurs the points, for a metric that cannot use an origin."""
    if cause := _blur(samples):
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


def _blur(samples: Samples) -> str:
    """Says why the samples' dtype cannot hold rows like theirs, or returns ""."""
    if not isinstance(samples.recentring, offsets.CoarseRecentring):
        return ""
    cause = (
        "" if checks.is_traced(samples.recentring) else offsets.describe_blur(samples.recentring)
    )
    return cause or "some feature lies far from 0 and varies little"


def _cannot_hold(samples: Samples, cause: str) -> ValueError:
    return ValueError(
        f"{samples.points.dtype} cannot hold this data: {cause}. Subtract an offset, number the "
        "values from 0, or call jax.config.update('jax_enable_x64', True)."
    )
