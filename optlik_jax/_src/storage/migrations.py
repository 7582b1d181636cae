"""Updates the fields of an object that an earlier release saved, in a file or a pickle."""

from collections.abc import Callable

import numpy as np

from optlik_jax._src.arguments.exact import TwoFloats
from optlik_jax._src.core.saveable import Fields
from optlik_jax._src.data.recentring import recentre, split_into_parts
from optlik_jax._src.data.samples import num_features
from optlik_jax._src.metrics.columns import Columns
from optlik_jax._src.tables.classes import Classes

VERSION = 5


def migrated(name: str, fields: Fields, version: int) -> Fields:
    """Returns the fields of the class saved as `name`, as the current version has them."""
    fields = dict(fields)
    for old_version in range(version, VERSION):
        if step := _STEPS.get((old_version, name)):
            fields = step(fields)
    return fields


def _samples_from_1(fields: Fields) -> Fields:
    """In version 1, distances were measured from `(points - origin) + residuals`."""
    origin = fields.pop("origin", None)
    residuals = fields.pop("residuals", None)
    if origin is None:
        return fields | {"recentring": None, "schema": None}
    points = np.asarray(fields["points"])
    if np.shape(residuals) != points.shape or np.shape(origin) != points.shape[1:]:
        raise ValueError("The origin and the residuals do not fit the points.")
    exact = TwoFloats.of(points).plus(TwoFloats.of(residuals)).array()
    parts = split_into_parts(TwoFloats.of(origin), points.dtype)
    recentring = recentre(exact, parts)._replace(rounded=points)
    return fields | {"recentring": tuple(recentring), "schema": None}


def _tabular_from_1(fields: Fields) -> Fields:
    """In version 1, a difference `t` cost `scale * (t + 10 min(t, 0.03))`."""
    centre = np.asarray(fields["centre"])
    scale = np.asarray(fields["scale"])
    knots = np.asarray(fields["knots"])
    columns = Columns(
        centre=split_into_parts(TwoFloats.of(centre), centre.dtype),
        inverse_spread=fields["inverse_spread"],
        bounds=knots[[0, -1]],
        knots=knots,
        ranks=fields["ranks"],
        reach=100.0,  # Values beyond the bounds grew without limit.
    )
    return {
        "scale": scale,
        "costs": np.stack([np.full_like(scale, 1), np.full_like(scale, 10)]),
        "columns": columns,
        "projection": fields["projection"],
        "widths": None,
        "landmarks": None,
        "mixing": None,
    }


def _samples_from_2(fields: Fields) -> Fields:
    """In version 2, classes had no labels."""
    return fields | {"classes": None}


def _estimator_from_2(fields: Fields) -> Fields:
    """In version 2, it kept its labels in two fields, and each of its columns was one feature."""
    classes = Classes(tuple(fields.pop("classes")), fields.pop("classes_dtype"))
    return fields | {"classes": classes, "num_columns": num_features(fields["classifier"].samples)}


def _estimator_from_3(fields: Fields) -> Fields:
    """In version 3, it did not keep the factors of its `class_weight`."""
    return fields | {"class_weights": None}


def _samples_from_4(fields: Fields) -> Fields:
    """In version 4, weights that had been scaled into range did not keep their unit."""
    return fields | {"weight_unit": 1.0}


# Each step takes the fields of a class from that version to the next.
_STEPS: dict[tuple[int, str], Callable[[Fields], Fields]] = {
    (1, "Samples"): _samples_from_1,
    (1, "Tabular"): _tabular_from_1,
    (2, "Samples"): _samples_from_2,
    (2, "OptimisticClassifier"): _estimator_from_2,
    (3, "OptimisticClassifier"): _estimator_from_3,
    (4, "Samples"): _samples_from_4,
}
