import pytest
from hypothesis import given
from hypothesis import strategies as st

import jchb
from jchb.models.profile import feedback, profile

VARIANCE = 0.233960  # of exp(−x⁴ − x²), by quadrature


@given(st.complex_numbers(max_magnitude=2))
def test_feedback_is_the_mean_field_gain_of_the_real_coupling(beta):
    model = jchb.phi4((4, 4), beta)
    found = feedback(model, profile(model).deviation)
    assert found == pytest.approx(4 * abs(beta.real) * VARIANCE, rel=0.02, abs=1e-9)
