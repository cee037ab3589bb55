import numpy as np
import pytest

from apserver.models.splines import Knots


@pytest.mark.parametrize("derivative", [0, 1, 2])
def test_a_fit_sees_the_cubics_that_the_kernels_evaluate(derivative):
    knots, coefficients = Knots(1.0, 4.0, 6), np.random.default_rng(0).normal(size=6)
    r = np.linspace(0.3, 3.99, 50)
    interval = np.clip((r - 1.0) // 0.5, 0, 5).astype(int)
    expected = [
        np.polynomial.Polynomial(knots.cubics(coefficients)[k]).deriv(derivative)(2 * x - 2 - k)
        for k, x in zip(interval, r, strict=True)
    ]
    found = knots.evaluate(coefficients, np.append(r, [4.0, 9.0]), derivative)
    np.testing.assert_allclose(found / 2**derivative, [*expected, 0, 0], rtol=0, atol=1e-12)
