"""Saved models: one `.npz` of plain arrays with a JSON header."""

from typing import Any

import jax
import numpy as np

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.saveable import Fields
from optlik_jax._src.data.samples import require_unsharded
from optlik_jax._src.inference.classifier import Classifier, as_plain
from optlik_jax._src.inference.models import AnyModel, Estimator, check_classifier, classifier_in
from optlik_jax._src.storage import archive, nodes
from optlik_jax._src.storage.archive import File
from optlik_jax._src.storage.migrations import VERSION
from optlik_jax._src.storage.nodes import UserFunction
from optlik_jax._src.trust.prediction_sets import Conformal

# What constructors raise for fields of the wrong kind, shape or value.
_INVALID = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)


def save(path: File, clf: AnyModel | Conformal) -> None:
    """Writes a model, with its samples, to one `.npz` file that holds no pickle.

    A file appears whole or not at all, so a failed save leaves an older one as it was. A function
    of your own, in `Metric` or `FDivergence`, is not stored: pass it to `load`.

    Args:
        path: a path, used exactly as given, or a file that is open in binary mode.
        clf: a `Classifier`, a `Conformal`, or a fitted `OptimisticClassifier`. A prepared
            classifier is saved as the plain one.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([0.0, 1.0, 4.0], [0, 0, 1]))
        >>> ol.save("model.npz", clf)
    """
    writer = nodes.Writer()
    model = writer.encode_object(*_name_and_fields(clf), "model")
    try:
        nodes.Reader(VERSION, writer.arrays, next(iter(writer.functions), None)).decode(model)
    except _INVALID as error:
        raise ValueError(f"Cannot save clf, since it would not load again: {error}") from error
    archive.write(path, archive.Contents(VERSION, model, writer.arrays))


# The kind of model depends on the file, so a union would have every caller narrow it.
def load(path: File, *, fn: UserFunction | None = None, allow_narrowing: bool = False) -> Any:
    """Reads the model that `save` wrote, in this release or an earlier one.

    Args:
        path: a path, or a file that is open in binary mode.
        fn: the function of the model's `Metric` or `FDivergence`, if it has one.
        allow_narrowing: whether a 64-bit model may be rounded to 32 bits when `jax_enable_x64` is
            off. Otherwise that is an error.

    Example:
        >>> ol.save("model.npz", ol.Classifier(ol.Wasserstein(0.1), ol.Samples([0, 4], [0, 1])))
        >>> print(ol.load("model.npz").predict(3))
        1
    """
    name = archive.name_of(path)
    version, node, arrays = archive.read(path, VERSION)
    for array in arrays.values():
        if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype and not allow_narrowing:
            raise ValueError(
                f"{name} holds {array.dtype} arrays, which JAX would narrow to 32 bits. Call "
                "jax.config.update('jax_enable_x64', True) first, or pass allow_narrowing=True."
            )
    try:
        with np.errstate(all="ignore"):
            model = nodes.Reader(version, arrays, fn).decode(node)
        if not isinstance(model, Conformal | Estimator):
            check_classifier(model)
    except nodes.FunctionNeededError as function:
        raise ValueError(
            f"{name} uses a function of your own, {function}, and files hold no code. "
            "Pass it as ol.load(path, fn=...)."
        ) from None
    except _INVALID as error:
        raise ValueError(f"{name} is damaged: it describes no valid model ({error!r}).") from error
    return model


def _name_and_fields(model: AnyModel | Conformal) -> tuple[str, Fields]:
    if isinstance(model, Conformal):
        return "Conformal", model.__saved_fields__() | {"classifier": _storable(model.classifier)}
    clf = _storable(model)
    if isinstance(model, Estimator):
        return nodes.ESTIMATOR, model.__saved_fields__() | {"classifier": clf}
    return "Classifier", clf.__saved_fields__()


def _storable(model: AnyModel) -> Classifier:
    """Returns a model's plain classifier, with leaves in the dtypes that JAX computes with."""
    clf = classifier_in(model)
    require_unsharded(clf.samples)
    if checks.is_traced(clf):
        raise TypeError("clf is traced. Call save outside jit, grad and vmap.")

    def as_array(leaf: object) -> object:
        if not isinstance(leaf, int | float | np.ndarray | np.generic):
            return leaf
        return np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))

    return jax.tree.map(as_array, as_plain(clf))
