"""Saved classifiers: one `.npz` of plain arrays with a JSON header. See docs/saving.md.

Files name public classes and their constructors' arguments, never internal layouts, so that they
outlive changes to the code. A change to what is written needs a new version and a migration.
"""

import json
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from optlik_jax._src.core import checks
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.data.samples import Samples, require_unsharded
from optlik_jax._src.inference.classifier import Classifier, check_classifier
from optlik_jax._src.methods import divergences
from optlik_jax._src.methods.kernel import Kernel
from optlik_jax._src.methods.moment import Moment
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.metrics import base as metrics
from optlik_jax._src.metrics.learned import Tabular

FORMAT, VERSION = "optlik_jax", 1

_ARGUMENTS: dict[type, tuple[str, ...]] = {
    Classifier: ("method", "samples", "prior", "temperature"),
    Samples: ("points", "labels", "weights", "num_classes"),
    Wasserstein: ("radius", "metric", "solver"),
    Kernel: ("bandwidth", "kind", "metric"),
    Moment: ("ridge",),
    divergences.KL: ("radius",),
    divergences.Hellinger: ("radius",),
    divergences.ChiSquared: ("radius",),
    divergences.TotalVariation: ("radius",),
    divergences.FDivergence: ("radius", "f"),
    metrics.L1: ("scale",),
    metrics.L2: ("scale",),
    metrics.LInf: ("scale",),
    metrics.Hamming: ("scale",),
    metrics.Mahalanobis: ("factor",),
    metrics.Metric: ("fn", "params"),
    Tabular: ("scale", "centre", "inverse_spread", "knots", "ranks", "projection"),
}
_CLASSES = {cls.__name__: cls for cls in _ARGUMENTS}
_FUNCTIONS = ("f", "fn")
_ZIP_MAGIC = b"PK\x03\x04"


def save(path: str | os.PathLike[str], clf: Classifier) -> None:
    """Writes a classifier, with its samples, to one `.npz` file that holds no pickle.

    The file appears whole or not at all, so a failed save leaves an older file as it was. A
    function of your own, in `Metric` or `FDivergence`, is not stored: pass it to `load`.

    Args:
        path: the file, used exactly as given.
        clf: the classifier.
    """
    check_classifier(clf)
    require_unsharded(clf.samples)
    if checks.is_traced(clf):
        raise TypeError("clf is traced. Call save outside jit, grad and vmap.")
    arrays: dict[str, Any] = {}
    model = _encode_object(Classifier, clf, "model", arrays)
    header = json.dumps({"format": FORMAT, "version": VERSION, "model": model})

    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {target.parent}.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, header=np.array(header), **arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def load(
    path: str | os.PathLike[str],
    *,
    fn: Callable[..., Any] | None = None,
    allow_narrowing: bool = False,
) -> Classifier:
    """Reads a classifier that `save` wrote, in this release or an earlier one.

    Args:
        path: the file.
        fn: the function of the model's `Metric` or `FDivergence`, if it has one.
        allow_narrowing: whether a 64-bit model may be rounded to 32 bits when `jax_enable_x64` is
            off. Otherwise that is an error.

    Example:
        >>> ol.save("model.npz", ol.Classifier(ol.Wasserstein(0.1), ol.Samples([0, 4], [0, 1])))
        >>> print(ol.load("model.npz").predict(3))
        1
    """
    header, arrays = _read(path)
    wide = [a for a in arrays.values() if jax.dtypes.canonicalize_dtype(a.dtype) != a.dtype]
    if wide and not allow_narrowing:
        raise ValueError(
            f"{path} holds {wide[0].dtype} arrays, which JAX would narrow to 32 bits. Call "
            "jax.config.update('jax_enable_x64', True) first, or pass allow_narrowing=True."
        )
    try:
        clf = _decode(header["model"], arrays, fn)
        check_classifier(clf)
    except _FunctionNeeded as needed:
        raise ValueError(
            f"{path} uses a function of your own, {needed}, and files hold no code. "
            "Pass it as ol.load(path, fn=...)."
        ) from None
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: it describes no valid model ({error!r}).") from error
    return clf


class _FunctionNeeded(Exception):
    pass


def _read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    foreign = ValueError(f"{path} is not a model that optlik_jax saved.")
    with open(path, "rb") as file:
        start = file.read(len(_ZIP_MAGIC))
        if not _ZIP_MAGIC.startswith(start):
            raise foreign
        if start != _ZIP_MAGIC:
            raise ValueError(f"{path} is truncated or damaged ({len(start)} bytes). Restore it.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                # NumPy may stop reading before the end of an entry, where its checksum is tested.
                if archive.zip.testzip() is not None:
                    raise zipfile.BadZipFile("a checksum does not match")
                header = _parse_header(archive)
                current = header.get("format") == FORMAT and header.get("version") == VERSION
                arrays = {name: archive[name] for name in archive if current and name != "header"}
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as e:
            raise ValueError(f"{path} is truncated or damaged ({e}). Restore it.") from e
    if header.get("format") != FORMAT or not isinstance(header.get("version"), int):
        raise foreign
    if not current:
        raise ValueError(
            f"{path} has format version {header['version']}, and this release reads version "
            f"{VERSION}. Upgrade optlik_jax to open a file from a newer release."
        )
    return header, arrays


def _parse_header(archive: Any) -> dict[str, Any]:
    try:
        header = json.loads(str(archive["header"]))
    except (KeyError, ValueError):
        return {}
    return header if isinstance(header, dict) else {}


def _encode_object(cls: type, value: Any, name: str, arrays: dict[str, Any]) -> dict[str, Any]:
    def encode_argument(key: str) -> Any:
        argument = getattr(value, key)
        if key in _FUNCTIONS:
            return {"function": getattr(argument, "__name__", type(argument).__name__)}
        return _encode(argument, f"{name}.{key}", arrays)

    node = {"class": cls.__name__, "args": {key: encode_argument(key) for key in _ARGUMENTS[cls]}}
    if cls is Samples and value.origin is not None:
        node["origin"] = _encode(value.origin, f"{name}.origin", arrays)
        node["residuals"] = _encode(value.residuals, f"{name}.residuals", arrays)
    return node


def _encode(value: Any, name: str, arrays: dict[str, Any]) -> Any:
    kind = type(value)
    if value is None or kind in (str, int):
        return value
    if kind in _ARGUMENTS:
        return _encode_object(kind, value, name, arrays)
    if kind in (list, tuple):
        items = [_encode(item, f"{name}.{i}", arrays) for i, item in enumerate(value)]
        return {kind.__name__: items}
    if kind is dict and all(type(key) in (str, int) for key in value):
        values = _encode(list(value.values()), name, arrays)["list"]
        return {"dict": list(zip(value, values, strict=True))}
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic)
    if kind is float or (is_array and getattr(value.dtype, "kind", "V") in "biufc"):
        arrays[name] = np.asarray(value)
        return {"array": name}
    raise TypeError(
        f"Cannot save {name}, a {getattr(value, 'dtype', kind.__name__)}. A file holds the "
        "library's own classes, and dicts, lists and tuples of arrays with NumPy's dtypes."
    )


def _decode(node: Any, arrays: dict[str, np.ndarray], fn: Callable[..., Any] | None) -> Any:
    def decode(child: Any) -> Any:
        return _decode(child, arrays, fn)

    match node:
        case None | str() | int():
            return node
        case {"array": name}:
            return arrays[name]
        case {"list": items}:
            return [decode(item) for item in items]
        case {"tuple": items}:
            return tuple(decode(item) for item in items)
        case {"dict": pairs}:
            return {key: decode(item) for key, item in pairs}
        case {"function": name}:
            if fn is None:
                raise _FunctionNeeded(name)
            return fn
    built = _CLASSES[node["class"]](**{key: decode(child) for key, child in node["args"].items()})
    if "origin" in node:
        origin, residuals = (checks.as_finite(decode(node[k]), k) for k in ("origin", "residuals"))
        built = replace(built, origin=origin, residuals=residuals)
    return built
