"""A classifier as a function of unconstrained parameters, for any optimiser to move.

The parameters are a change from a start, in logarithms where a value has to stay positive. So every
step is valid, means the same in any units, and decays towards the start under weight decay.
"""

from collections.abc import Callable, Collection, Iterable
from typing import (
    Literal,
    Protocol,
    Self,
    TypeAlias,
    TypeVar,
    get_args,
    overload,
    runtime_checkable,
)

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.numerics import safe_log
from optlik_jax._src.core.promotion import with_standard_promotion
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.types import AnyArray
from optlik_jax._src.data.samples import num_features
from optlik_jax._src.data.shards import read_rows
from optlik_jax._src.inference.classifier import BaseClassifier, Classifier, PreparedClassifier
from optlik_jax._src.inference.models import check_classifier
from optlik_jax._src.methods.parameters import (
    MethodT,
    chosen_metric,
    has_radius,
    has_radius_per_class,
    radius_of,
    with_radius,
)
from optlik_jax._src.metrics.base import GroundMetric, ScaledMetric
from optlik_jax._src.staging.placement import placed_like
from optlik_jax._src.tuning.calibration import PRIOR_RANGE, centred

Parameter: TypeAlias = Literal["radius", "bandwidth", "temperature", "prior", "metric"]
Params: TypeAlias = dict[str, PyTree]
ClassifierT = TypeVar("ClassifierT", Classifier, PreparedClassifier)

# "bandwidth" is another name for "radius".
_LEARNABLE = tuple(name for name in get_args(Parameter) if name != "bandwidth")
# A radius or a temperature changes by at most this power of e, which float32 can still hold.
_MAX_LOG_FACTOR = 30
# This many samples show how the classes' log-likelihoods differ on average.
_CENTRE_ROWS = 256


@runtime_checkable
class LearnableMetric(Protocol):
    """A metric whose parameters can be learned, through updates that may take any real values."""

    def zero_update(self, num_features: int) -> PyTree:
        """Returns the update that changes nothing."""

    def updated(self, update: PyTree) -> Self:
        """Applies an update."""


@overload
def trainable(
    clf: Classifier[MethodT], learn: Parameter | Iterable[Parameter] = ...
) -> tuple[Params, Callable[[Params], Classifier[MethodT]]]: ...


@overload
def trainable(
    clf: PreparedClassifier[MethodT], learn: Parameter | Iterable[Parameter] = ...
) -> tuple[Params, Callable[[Params], PreparedClassifier[MethodT]]]: ...


def trainable(
    clf: Classifier | PreparedClassifier,
    learn: Parameter | Iterable[Parameter] = ("radius", "temperature"),
) -> tuple[Params, Callable[[Params], BaseClassifier]]:
    """Splits a classifier into parameters for an optimiser, and a function that builds it again.

    The parameters start at 0, and may take any real values. A step of 1 in any of them changes the
    logits by a similar amount, so one learning rate suits them all.

    Args:
        clf: the classifier to start from. It may be sharded, or prepared if its metric stays.
        learn: any of `"radius"` (or the bandwidth), `"temperature"`, `"prior"` and `"metric"`.

    Returns:
        `params`, a dict with an entry for each name in `learn`, and `build`. If each class has its
        own radius, `"radius"` moves them together and `"class_radius"` moves them apart.
        `build(params)` is a model like `clf`. `build` is a pytree that holds the samples, so pass
        it to `jit` as an argument.

    Example:
        >>> samples = ol.Samples([0.0, 1.0, 2.0, 4.0, 5.0, 6.0], [0, 0, 0, 1, 1, 1])
        >>> params, build = ol.trainable(ol.Classifier(ol.Wasserstein(0.1), samples))
        >>> def loss(params):
        ...     return -jax.nn.log_softmax(build(params).leave_one_out_logits(0))[0]
        >>> print(jax.grad(loss)(params)["temperature"] > 0)  # It should be sharper.
        True
    """
    if not isinstance(clf, PreparedClassifier):
        check_classifier(clf)
    names = checked_names(learn, clf)
    if isinstance(clf, PreparedClassifier) and "metric" in names:
        raise TypeError(
            "clf is prepared, so its metric is frozen. Use the one given to ol.prepare."
        )
    centre = checks.to_device(_mean_log_likelihoods(clf)) if "prior" in names else None
    params = placed_like(clf.samples.points, jax.tree.map(jnp.asarray, zero_params(clf, names)))
    return params, jax.tree_util.Partial(build, clf, centre)


def learnable(clf: BaseClassifier) -> tuple[str, ...]:
    """Returns the names that `learn` may hold for this classifier."""
    has = {"radius": has_radius(clf.method), "metric": bool(jax.tree.leaves(_zero_update(clf)))}
    return tuple(name for name in _LEARNABLE if has.get(name, True))


def checked_names(learn: str | Iterable[str], clf: BaseClassifier) -> tuple[str, ...]:
    """Returns the names in `learn`, or raises an error if the classifier cannot learn one."""
    names = (learn,) if isinstance(learn, str) else tuple(learn)
    names = tuple("radius" if name == "bandwidth" else name for name in names)
    if not names:
        raise ValueError(f"learn is empty. Name any of {learnable(clf)}.")
    for name in names:
        checks.require_option(name, "learn", _LEARNABLE)
        if name not in learnable(clf):
            raise ValueError(
                f"This {type(clf.method).__name__} has no {name} parameters to learn. "
                f"Pass learn with any of {learnable(clf)}."
            )
    return names


def zero_params(clf: BaseClassifier, learn: Collection[str]) -> Params:
    """Returns the parameters that change nothing, in NumPy."""
    params: Params = {}
    if "radius" in learn:
        radius = radius_of(clf.method)
        params["radius"] = np.zeros((), radius.dtype)
        if has_radius_per_class(clf.method):
            params["class_radius"] = np.zeros(radius.shape, radius.dtype)
    if "temperature" in learn:
        params["temperature"] = np.zeros((), clf.temperature.dtype)
    if "prior" in learn:
        params["prior"] = np.zeros(clf.prior.shape, clf.prior.dtype)
    if "metric" in learn:
        params["metric"] = _zero_update(clf)
    return params


@with_standard_promotion
def build(
    start: ClassifierT, centre: Float[AnyArray, " classes"] | None, params: Params
) -> ClassifierT:
    """Applies parameters to a classifier.

    Args:
        start: the classifier that parameters of 0 give.
        centre: each class's mean log-likelihood under it. Only a prior that is learned needs it.
        params: as from `zero_params`.
    """
    # JAX may read a NumPy array later, when its owner has changed it.
    params = jax.tree.map(
        lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, params
    )
    clf = start
    by_class = params.get("class_radius", 0) * class_radius_unit(start, params)
    if "radius" in params:
        radius = _multiplied(radius_of(start.method), params["radius"] + by_class)
        clf = replace(clf, method=with_radius(start.method, radius))
    if "temperature" in params:
        clf = replace(clf, temperature=_multiplied(start.temperature, params["temperature"]))

    if "prior" in params and centre is not None:
        # A class's logits are about (centre + by_class) / temperature. The prior undoes any change
        # in that, so that the radii and the temperature can move without favouring a class.
        shift = (centre + by_class) / clf.temperature - centre / start.temperature
        logits = safe_log(start.prior) + params["prior"] - shift
        bounded = jnp.maximum(logits, lax.stop_gradient(logits).max() - PRIOR_RANGE)
        prior = jax.nn.softmax(jnp.where(start.prior > 0, bounded, logits))
        clf = replace(clf, prior=prior.astype(start.prior.dtype))

    if "metric" in params:
        metric = clf.method.metric.updated(params["metric"])
        clf = replace(clf, method=replace(clf.method, metric=metric))
        if isinstance(clf, PreparedClassifier) and not keeps_preparation(metric):
            clf = replace(clf, preparation=None)
    return clf


def class_radius_unit(start: BaseClassifier, learn: Collection[str]) -> Float[Array, ""] | int:
    """Returns by how much a step of 1 in `"class_radius"` changes the logarithm of a radius.

    That change shifts the class's logits by itself over the temperature, which may be 0.005. So the
    step is scaled down to shift them by about 1, unless a learned prior undoes the shift.
    """
    if "prior" in learn or not has_radius_per_class(start.method):
        return 1
    return jnp.minimum(start.temperature, 1)


def keeps_preparation(metric: GroundMetric | None) -> bool:
    """Returns whether updates of a metric leave the embedded rows and their index valid."""
    return isinstance(metric, ScaledMetric) and metric.scales_after_embedding


def _zero_update(clf: BaseClassifier) -> PyTree:
    metric = chosen_metric(clf.method)
    if not isinstance(metric, LearnableMetric):
        return None
    return metric.zero_update(num_features(clf.samples))


def _multiplied(value: Float[Array, "*shape"], log_factor: Array) -> Float[Array, "*shape"]:
    factor = jnp.exp(jnp.clip(log_factor, -_MAX_LOG_FACTOR, _MAX_LOG_FACTOR))
    # An infinite radius stays out of the product, where it would make the gradient NaN.
    is_infinite = jnp.isinf(value)
    product = jnp.where(is_infinite, 0, value) * factor
    return jnp.where(is_infinite, value, product).astype(value.dtype)


def _mean_log_likelihoods(clf: Classifier | PreparedClassifier) -> Float[np.ndarray, " classes"]:
    """Returns the `centre` of `build`, from some of the samples."""
    if checks.has_tracer(clf):
        raise TypeError("clf is traced. To learn the prior, call trainable outside jit and grad.")
    used = np.flatnonzero(read_rows(lambda part: part.weights, clf.samples))
    rows = used[np.linspace(0, len(used) - 1, _CENTRE_ROWS).astype(int)]
    # With a flat prior and a temperature of 1, the logits are the log-likelihoods and a constant.
    prior = np.ones(clf.prior.shape, clf.prior.dtype)
    flat = replace(clf, prior=prior, temperature=np.ones((), clf.temperature.dtype))
    with jax.core.eval_context():
        return centred(np.asarray(flat.leave_one_out_logits(rows))).centre
