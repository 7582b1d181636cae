"""What a method has to provide."""

from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jax import Array, lax

from optlik_jax._src.core import checks
from optlik_jax._src.core.backend import Backend
from optlik_jax._src.core.pytree import Pytree, replace
from optlik_jax._src.data.samples import Samples, require_unsharded
from optlik_jax._src.metrics.base import GroundMetric


class Batch(NamedTuple):
    """Queries that the method can take.

    Attributes:
        x: `[Q, m]`.
        left_out: `[Q]`, the row of the samples that each does not see.
        wanted: `[Q]`, false where any finite answer will do.
    """

    x: Array
    left_out: Array | None = None
    wanted: Array | None = None


class Method(Pytree):
    """The base of the ways to turn a class's samples into a likelihood. A new one has `evaluate`.

    Attributes:
        radius_field: the field that `tune` and `grid_search` treat as the radius, if any.
        metric_field: the field that holds a metric which can be learned, if any.
        discrete: whether the method only asks if points are equal.

    Example:
        >>> isinstance(ol.Wasserstein(0.1), ol.Method)
        True
    """

    radius_field: ClassVar[str | None] = None
    metric_field: ClassVar[str | None] = None
    discrete: ClassVar[bool] = False

    def check(self, samples: Samples) -> None:
        """Raises an error if the method does not fit the samples."""
        if self.radius_field and (shape := np.shape(self.get_radius())) not in (
            (),
            (samples.num_classes,),
        ):
            raise ValueError(
                f"{self.radius_field} has shape {shape}, but the samples have "
                f"{samples.num_classes} classes. Give a scalar or one value per class."
            )

    def admits(self, radius: Any) -> Any:
        """Whether a radius is valid."""
        return radius >= 0

    def paper_grid(self, steps: np.ndarray, num_features: int) -> np.ndarray:
        """The radii that `grid_search` derives from the paper's steps of 0.001 to 0.9."""
        return steps * num_features

    def runs_on_kernel(self, backend: Backend) -> bool:
        """Whether the compiled kernel does its work, so that little is left to XLA."""
        return False

    def without_radius(self) -> Self:
        """The method with only the leaves on which `prepare` may depend."""
        return self if self.radius_field is None else self.with_radius(None)

    def prepare(self, samples: Samples, reused: bool, backend: Backend | None = None) -> Any:
        """Whatever is costly and independent of the queries.

        Args:
            samples: the samples.
            reused: whether it will serve many queries, so that more work may pay.
            backend: where it will be used, if that is known.
        """
        return None

    def evaluate(self, samples: Samples, prepared: Any, batch: Batch, log: bool) -> Array:
        """The `[Q, C]` likelihoods, or their logarithms."""
        raise NotImplementedError

    def at_radii(self, samples: Samples, prepared: Any, batch: Batch, radii: Array) -> Array:
        """The `[Q, R, C]` log-likelihoods at each of `[R]` or `[R, C]` radii."""
        found = lax.map(
            lambda r: self.with_radius(r).evaluate(samples, prepared, batch, True), radii
        )
        return found.swapaxes(0, 1)

    def moved_mass(self, samples: Samples, x: Array) -> Array:
        """The `[Q, N]` mass that each sample gives."""
        raise self._no_measure()

    def support(self, samples: Samples, prepared: Any, batch: Batch, k: int) -> tuple[Array, Array]:
        """The `[Q, C, k]` rows that give most, and their masses."""
        raise self._no_measure()

    def ground_metric(self) -> GroundMetric | None:
        """The metric by which it compares rows, if it has one."""
        return None

    def takes_gaps(self) -> bool:
        """Whether NaN in a row is a value of its own."""
        metric = self.ground_metric()
        return metric is not None and metric.takes_gaps()

    def has_domain(self) -> bool:
        """Whether some finite queries, such as 0, may be undefined."""
        metric = self.ground_metric()
        return metric is not None and metric.sees_offsets

    def get_radius(self) -> Any:
        """The radius or bandwidth, or None."""
        return self.radius_field and vars(self)[self.radius_field]

    def with_radius(self, radius: Any) -> Self:
        """The method with another radius or bandwidth, unchecked."""
        assert self.radius_field is not None
        return replace(self, **{self.radius_field: radius})

    def learnable_metric(self) -> Any:
        """The metric whose parameters `tune` may change, or None."""
        return self.metric_field and vars(self)[self.metric_field]

    def with_metric(self, metric: GroundMetric) -> Self:
        """The method with another metric, unchecked."""
        assert self.metric_field is not None
        return replace(self, **{self.metric_field: metric})

    def _no_measure(self) -> TypeError:
        return TypeError(
            f"{type(self).__name__} has no optimal measure on the samples, so no mass moves. "
            "Use Wasserstein or a divergence."
        )


def check_method(method: Method, samples: Samples) -> None:
    """Raises an error unless `method` is a method that fits the samples."""
    checks.require_instance(method, "method", Method, "ol.Wasserstein(0.1)")
    require_unsharded(samples)
    method.check(samples)
