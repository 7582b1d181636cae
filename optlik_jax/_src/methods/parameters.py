"""Reads and changes the parameters that several methods have, by the names of their fields.

A method's radius is its field `radius`, or else `bandwidth`. Its ground metric is `metric`. So a
new method needs only those names for `tune`, `fit` and the rest to find its parameters.
"""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.types import AnyArray
from optlik_jax._src.data.samples import Samples, num_features, require_unsharded
from optlik_jax._src.methods.base import Method
from optlik_jax._src.metrics.base import GroundMetric
from optlik_jax._src.metrics.columns import Columns

MethodT = TypeVar("MethodT", bound=Method)


def radius_name(method: Method) -> str:
    """Returns what the method calls its radius, if it has one."""
    return "bandwidth" if "bandwidth" in vars(method) else "radius"


def has_radius(method: Method) -> bool:
    """Returns whether the method has a radius or a bandwidth."""
    return radius_name(method) in vars(method)


def radius_of(method: Method) -> Float[Array, "*classes"]:
    """Returns the radius or the bandwidth of a method that has one."""
    return getattr(method, radius_name(method))


def has_radius_per_class(method: Method) -> bool:
    """Returns whether the method has a radius for each class, and not one for all."""
    return has_radius(method) and np.ndim(radius_of(method)) > 0


def with_radius(method: MethodT, radius: AnyArray | None) -> MethodT:
    """Replaces the radius or the bandwidth, unchecked."""
    return replace(method, **{radius_name(method): radius})


def without_radius(method: MethodT) -> MethodT:
    """Returns the method with only the leaves on which its prepared state may depend."""
    return with_radius(method, None) if has_radius(method) else method


def with_radius_of(source: Method, method: MethodT) -> MethodT:
    """Undoes `without_radius`."""
    return with_radius(method, radius_of(source)) if has_radius(source) else method


def is_valid_radius(method: Method, radius: Float[AnyArray, "*shape"]) -> Bool[AnyArray, "*shape"]:
    """Returns which values the method's constructor would take. A bandwidth is a divisor."""
    return radius > 0 if radius_name(method) == "bandwidth" else radius >= 0


def radius_per_class(
    method: Method, num_classes: int, dtype: DTypeLike
) -> Float[Array, " classes"]:
    """Returns the radius or the bandwidth of each class, in the dtype of the data."""
    return jnp.broadcast_to(jnp.asarray(radius_of(method), dtype), (num_classes,))


def metric_of(method: Method) -> GroundMetric | None:
    """Returns the metric by which the method compares rows, if it has one."""
    return getattr(method, "metric", None)


def chosen_metric(method: Method) -> GroundMetric | None:
    """Returns the metric if it is an argument of the method, and not fixed by its kind."""
    return vars(method).get("metric")


def columns_of(method: Method) -> Columns | None:
    """Returns the table's columns, if the method has one of the metrics for tables."""
    return getattr(metric_of(method), "columns", None)


def takes_missing(method: Method) -> bool:
    """Returns whether NaN in a row is a value of its own."""
    columns = columns_of(method)
    return columns is not None and columns.gaps is not None


def sees_offsets(method: Method) -> bool:
    """Returns whether moving the samples and the queries together may change the likelihood."""
    metric = metric_of(method)
    return metric is not None and metric.sees_offsets


def check_method(method: Method, samples: Samples) -> None:
    """Raises an error unless `method` is a method that fits the samples."""
    checks.require_instance(method, "method", Method, "ol.Wasserstein(0.1)")
    require_unsharded(samples)
    if has_radius(method):
        shape = np.shape(radius_of(method))
        if shape not in ((), (samples.num_classes,)):
            raise ValueError(
                f"{radius_name(method)} has shape {shape}, but the samples have "
                f"{samples.num_classes} classes. Give a scalar or one value per class."
            )
    if (metric := metric_of(method)) is not None:
        metric.check(num_features(samples))
