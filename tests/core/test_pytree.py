import pytest

import optlik_jax as ol
from optlik_jax._src.core.pytree import replace


def test_replace_refuses_a_name_that_is_no_field():
    with pytest.raises(TypeError, match="Wasserstein has no field 'radios'"):
        replace(ol.Wasserstein(0.1), radios=0.2)


def test_a_method_or_a_metric_must_write_its_abstract_member():
    with pytest.raises(TypeError, match="log_likelihood"):
        ol.Method()
    with pytest.raises(TypeError, match="distances_from"):
        ol.GroundMetric()
