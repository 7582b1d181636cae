"""Updates the fields of an object that an earlier release saved, in a file or a pickle."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from optlik_jax._src.data import precision
from optlik_jax._src.data.labels import Classes
from optlik_jax._src.data.samples import num_features
from optlik_jax._src.metrics.columns import Columns

Fields: TypeAlias = dict[str, Any]

VERSION = 3


def migrated(name: str, fields: Fields, version: int) -> Fields:
    """The fields of the class saved as `name`, as the current version has them."""
    for old in range(version, VERSION):
        fields = _STEPS.get((old, name), dict)(fields)
    return fields


def _samples_1(fields: Fields) -> Fields:
    """Distances were measured from `(points - origin) + residuals`."""
    origin, residuals, recentring = fields.pop("origin", None), fields.pop("residuals", None), None
    if origin is not None:
        points = np.asarray(fields["points"])
        if np.shape(residuals) != points.shape or np.shape(origin) != points.shape[1:]:
            raise ValueError("The origin and the residuals do not fit the points.")
        exact = points.astype(np.longdouble) + np.asarray(residuals)
        found = precision.recentred(exact, precision.split(origin, points.dtype))
        recentring = tuple(found._replace(rounded=points))
    return fields | {"recentring": recentring, "schema": None}


def _tabular_1(fields: Fields) -> Fields:
    """A gap `t` cost `scale * min(11 t, t + 0.3)`, and the centre was a single float."""
    centre, scale, knots = (np.asarray(fields[name]) for name in ("centre", "scale", "knots"))
    columns = Columns(
        centre=precision.split(centre, centre.dtype),
        inverse_spread=fields["inverse_spread"],
        bounds=knots[[0, -1]],
        knots=knots,
        ranks=fields["ranks"],
        reach=100.0,
    )
    costs = np.stack([np.full_like(scale, 1), np.full_like(scale, 10)])
    fields = {
        "scale": scale,
        "costs": costs,
        "columns": columns,
        "projection": fields["projection"],
    }
    return fields | {"widths": None, "landmarks": None, "mixing": None}


def _samples_2(fields: Fields) -> Fields:
    """Classes had no labels."""
    return fields | {"classes": None}


def _estimator_2(fields: Fields) -> Fields:
    """It kept its labels in two fields, and each of its columns was one feature."""
    classes = Classes(tuple(fields.pop("classes")), fields.pop("classes_dtype"))
    return fields | {"classes": classes, "num_columns": num_features(fields["classifier"].samples)}


_STEPS: dict[tuple[int, str], Callable[[Fields], Fields]] = {
    (1, "Samples"): _samples_1,
    (1, "Tabular"): _tabular_1,
    (2, "Samples"): _samples_2,
    (2, "OptimisticClassifier"): _estimator_2,
}
