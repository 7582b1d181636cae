"""The kinds of model that functions take: a classifier, plain or prepared, or an estimator."""

import abc
from typing import Self, TypeAlias, TypeVar, cast, overload

import numpy as np
from jaxtyping import Float, Shaped

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.saveable import Saveable
from optlik_jax._src.inference.classifier import (
    Classifier,
    MethodT_co,
    PreparedClassifier,
    freeze_and_prepare,
)
from optlik_jax._src.tables.classes import Classes


class Estimator(Saveable, abc.ABC):
    """What the library needs of its scikit-learn estimator, without importing scikit-learn.

    Attributes:
        classifier_: the fitted classifier, whose classes are numbers.
        classes_: the label of each.
    """

    classifier_: Classifier
    classes_: Shaped[np.ndarray, " classes"]

    @abc.abstractmethod
    def __require_fitted__(self) -> None:
        """Raises scikit-learn's own error if there is no classifier yet."""

    @abc.abstractmethod
    def __class_weights__(
        self, classes: Shaped[np.ndarray, " classes"]
    ) -> Float[np.ndarray, " classes"]:
        """Returns the factor on a row's weight for `classes_`, and for any labels after those."""

    @abc.abstractmethod
    def __edited__(self, clf: Classifier) -> Self:
        """Returns a copy that holds its `labelled_classifier` after rows have come or gone."""


AnyModel: TypeAlias = Classifier | PreparedClassifier | Estimator
# A model whose samples can be changed.
EditableT = TypeVar("EditableT", bound=Classifier | Estimator)


@overload
def prepare(
    clf: Classifier[MethodT_co] | PreparedClassifier[MethodT_co],
) -> PreparedClassifier[MethodT_co]: ...
@overload
def prepare(clf: Estimator) -> PreparedClassifier: ...
def prepare(clf: AnyModel) -> PreparedClassifier:
    """Embeds and indexes a classifier's samples once, for passing it to `jit` as an argument.

    Gradients reach the queries, the radii, the temperature and the prior. The samples and the
    metric are frozen, as by `stop_gradient`: their leaves get zeros, and must not be changed. To
    train those, use the classifier itself. Differentiating them through `prepare` is an error.

    The result has arrays of its own, so you may donate it to a jitted function.

    Args:
        clf: a classifier, or a fitted estimator.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([0.0, 1.0, 4.0], [0, 0, 1]))
        >>> print(jax.jit(lambda model, x: model.predict(x))(ol.prepare(clf), 3.5))
        1
    """
    if isinstance(clf, PreparedClassifier):
        return clf
    return freeze_and_prepare(labelled_classifier(clf))


def classifier_in(model: AnyModel) -> Classifier | PreparedClassifier:
    """Returns the classifier that answers for a model. That of an estimator has no labels."""
    if isinstance(model, Estimator):
        model.__require_fitted__()
        return model.classifier_
    if not isinstance(model, PreparedClassifier):
        check_classifier(model)
    return model


def labelled_classifier(model: Classifier | Estimator) -> Classifier:
    """Returns a model's plain classifier, with the model's labels."""
    if not isinstance(model, Estimator):
        check_classifier(model)
        return model
    model.__require_fitted__()
    samples = replace(model.classifier_.samples, classes=Classes.of(model.classes_))
    return replace(model.classifier_, samples=samples)


def same_kind_as(model: EditableT, clf: Classifier) -> EditableT:
    """Undoes `labelled_classifier`, for a classifier that has changed."""
    return cast(EditableT, model.__edited__(clf) if isinstance(model, Estimator) else clf)


def check_classifier(clf: object) -> None:
    """Raises an error unless `clf` is a plain classifier."""
    if isinstance(clf, PreparedClassifier):
        raise TypeError("clf is prepared, so it can only predict. Use the one given to ol.prepare.")
    checks.require_instance(clf, "clf", Classifier, "ol.Classifier(method, samples)")
