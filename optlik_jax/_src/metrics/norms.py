"""Metrics that compare rows feature by feature, with a scale for each."""

from typing import ClassVar

from optlik_jax._src.metrics.base import ScaledMetric
from optlik_jax._src.solvers.distances import forms
from optlik_jax._src.solvers.distances.forms import Form


class L1(ScaledMetric, saved_as="L1"):
    """The Manhattan distance, `sum_f |scale[f] * (a[f] - b[f])|`.

    Args:
        scale: `[m]`, multiplies each feature. The default is 1.

    Example:
        >>> method = ol.Wasserstein(1.0, ol.L1())  # The distance below is 7.
        >>> print(ol.likelihood(method, [[0.0, 0.0]], [[3.0, 4.0]]))
        [0.1429]
    """

    form: ClassVar[Form] = forms.L1


class L2(ScaledMetric, saved_as="L2"):
    """The Euclidean distance, `||scale * (a - b)||_2`.

    Args:
        scale: `[m]`, multiplies each feature. The default is 1.

    Example:
        >>> method = ol.Wasserstein(1.0, ol.L2())  # The distance below is 5.
        >>> print(ol.likelihood(method, [[0.0, 0.0]], [[3.0, 4.0]]))
        [0.2]
    """

    form: ClassVar[Form] = forms.L2


class LInf(ScaledMetric, saved_as="LInf"):
    """The Chebyshev distance, `max_f |scale[f] * (a[f] - b[f])|`.

    Args:
        scale: `[m]`, multiplies each feature. The default is 1.

    Example:
        >>> method = ol.Wasserstein(1.0, ol.LInf())  # The distance below is 4.
        >>> print(ol.likelihood(method, [[0.0, 0.0]], [[3.0, 4.0]]))
        [0.25]
    """

    form: ClassVar[Form] = forms.LINF


class Hamming(ScaledMetric, saved_as="Hamming"):
    """The number of features that differ, `sum_f |scale[f]| * (a[f] != b[f])`.

    Args:
        scale: `[m]`, the cost of a mismatch in each feature. The default is 1.

    Example:
        >>> method = ol.Wasserstein(1.0, ol.Hamming())  # The distance below is 2.
        >>> print(ol.likelihood(method, [[0.0, 0.0]], [[3.0, 4.0]]))
        [0.5]
    """

    form: ClassVar[Form] = forms.HAMMING
