"""Saved models: one `.npz` of plain arrays with a JSON header."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from optlik_jax._src.core import checks
from optlik_jax._src.core.pytree import assemble
from optlik_jax._src.data.samples import require_unsharded
from optlik_jax._src.inference.classifier import Classifier, check_classifier
from optlik_jax._src.storage import archive, nodes
from optlik_jax._src.storage.archive import File
from optlik_jax._src.storage.migrations import VERSION

# What constructors raise for fields of the wrong kind, shape or value.
_INVALID = ArithmeticError, AttributeError, LookupError, TypeError, ValueError


def save(path: File, clf: Any) -> None:
    """Writes a model, with its samples, to one `.npz` file that holds no pickle.

    A file appears whole or not at all, so a failed save leaves an older one as it was. A function
    of your own, in `Metric` or `FDivergence`, is not stored: pass it to `load`.

    Args:
        path: a path, used exactly as given, or a file that is open in binary mode.
        clf: a `Classifier`, a `Conformal`, or a fitted `OptimisticClassifier`.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([0.0, 1.0, 4.0], [0, 0, 1]))
        >>> ol.save("model.npz", clf)
    """
    if _holds_classifier(clf):
        saved_as, fields = clf.saved_as, clf.saved_fields()
        fields["classifier"] = _storable(fields["classifier"])
    else:
        saved_as, fields = "Classifier", _storable(clf).saved_fields()
    writer = nodes.Writer()
    model = writer.encode_object(saved_as, fields, "model")
    try:
        nodes.Reader(VERSION, writer.arrays, next(iter(writer.functions), None)).decode(model)
    except _INVALID as error:
        raise ValueError(f"Cannot save clf, since it would not load again: {error}") from error
    archive.write(path, VERSION, model, writer.arrays)


def load(path: File, *, fn: Callable[..., Any] | None = None, allow_narrowing: bool = False) -> Any:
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
    name, (version, model, arrays) = archive.name_of(path), archive.read(path, VERSION)
    wide = [a for a in arrays.values() if jax.dtypes.canonicalize_dtype(a.dtype) != a.dtype]
    if wide and not allow_narrowing:
        raise ValueError(
            f"{name} holds {wide[0].dtype} arrays, which JAX would narrow to 32 bits. Call "
            "jax.config.update('jax_enable_x64', True) first, or pass allow_narrowing=True."
        )
    try:
        with np.errstate(all="ignore"):
            clf = nodes.Reader(version, arrays, fn).decode(model)
        if not _holds_classifier(clf):
            check_classifier(clf)
    except nodes.FunctionNeeded as needed:
        raise ValueError(
            f"{name} uses a function of your own, {needed}, and files hold no code. "
            "Pass it as ol.load(path, fn=...)."
        ) from None
    except _INVALID as error:
        raise ValueError(f"{name} is damaged: it describes no valid model ({error!r}).") from error
    return clf


def _holds_classifier(model: Any) -> bool:
    return getattr(type(model), "saved_as", None) in (nodes.ESTIMATOR, "Conformal")


def _storable(clf: Classifier) -> Classifier:
    """A plain classifier, whose leaves have the dtypes that JAX computes with."""
    check_classifier(clf)
    require_unsharded(clf.samples)
    if checks.is_traced(clf):
        raise TypeError("clf is traced. Call save outside jit, grad and vmap.")

    def as_array(leaf: Any) -> Any:
        if not isinstance(leaf, int | float | np.ndarray | np.generic):
            return leaf
        return np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))

    parts = {"method": clf.method, "samples": clf.samples, "prior": clf.prior}
    return jax.tree.map(as_array, assemble(Classifier, **parts, temperature=clf.temperature))
