import types

import numpy as np
from numpy.testing import assert_array_equal

from optlik_jax._src.core import bits


def test_a_subnormal_number_counts_once_on_a_device_that_keeps_it(monkeypatch):
    """XLA's CPU reads such a number as 0. NumPy keeps it, as an NVIDIA GPU does."""
    plain = types.SimpleNamespace(
        bitcast_convert_type=lambda x, dtype: np.asarray(x).view(dtype),
        optimization_barrier=lambda x: x,
        stop_gradient=lambda x: x,
    )
    monkeypatch.setattr(bits, "jnp", np)
    monkeypatch.setattr(bits, "lax", plain)
    monkeypatch.setattr(bits, "tangent_of", lambda x: x - x)
    values = np.float32([2.0**-140, 2.0**-120])
    scaled = bits.into_safe_range(values, bits.magnitude_bits(values).max())
    assert_array_equal(scaled, [2.0**-76, 2.0**-56])
