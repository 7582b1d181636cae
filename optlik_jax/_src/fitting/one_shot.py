"""A temperature for samples of which none can be held out, such as one row for each class."""

import warnings

import numpy as np

from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.data.samples import host_points
from optlik_jax._src.inference.classifier import Classifier
from optlik_jax._src.inference.likelihood import log_likelihood

# At most this many samples are compared with the other classes, which is one padded batch.
_PROBED_ROWS = 192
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
    samples = clf.samples
    used = np.flatnonzero(np.asarray(samples.weights))
    probed = used[:: ceil_div(len(used), _PROBED_ROWS)]
    table = np.array(log_likelihood(clf.method, samples, host_points(samples)[probed]), float)
    table[np.arange(len(probed)), np.asarray(samples.labels)[probed]] = np.nan
    spread = np.ma.masked_invalid(table).std(1).mean()
    if not spread > 0:  # Two classes have only one distance between them.
        return clf
    return Classifier(clf.method, samples, clf.prior, samples.points.dtype.type(spread / _MARGIN))
