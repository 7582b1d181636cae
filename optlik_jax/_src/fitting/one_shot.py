"""A temperature for samples of which none can be held out, such as one row for each class."""

import warnings

import numpy as np

from optlik_jax._src.data.samples import host_points
from optlik_jax._src.inference.classifier import Classifier
from optlik_jax._src.inference.likelihood import log_likelihood

_COMPARED_ROWS = 192
# A query's own class is taken to stand this many standard deviations above the wrong ones.
_MARGIN = 3.0


def sharpened(clf: Classifier) -> Classifier:
    """Sets the temperature from how much each sample's likelihood varies over the other classes."""
    warnings.warn(
        "No row can be held out, since no class has two distinct rows or groups. The sharpness of "
        "the probabilities is estimated from the distances between the classes, so it is rough. "
        "Give some classes a second row.",
        stacklevel=2,
    )
    samples, used = clf.samples, np.flatnonzero(np.asarray(clf.samples.weights))
    chosen = used[:: -(-len(used) // _COMPARED_ROWS)]
    table = np.asarray(log_likelihood(clf.method, samples, host_points(samples)[chosen]), float)
    table[np.arange(len(chosen)), np.asarray(samples.labels)[chosen]] = np.nan
    others = np.ma.masked_invalid(table)
    spread = others.std(1).mean()
    if not spread > 0:  # Two classes have only one distance between them.
        return clf
    temperature = samples.points.dtype.type(spread / _MARGIN)
    return Classifier(clf.method, samples, clf.prior, temperature)
