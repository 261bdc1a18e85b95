"""No evaluation crosses a bound, in any kind of fit."""

import numpy as np
import pytest

from enslm import least_squares

T = np.linspace(0, 1, 40)


@pytest.mark.parametrize("kind", ["exact", "noisy", "rows"])
def test_differences_stay_inside_narrow_bounds(kind, rng):
    # Next to zero, x + (bound - x) often rounds to beyond the bound.
    for _ in range(20):
        low, high = -1e-12 * rng.random(3), 1e-12 * rng.random(3)
        start, seen = np.where(rng.random(3) < 0.5, low, high), []

        def residual(x, t=T, seen=seen):
            seen.append(x)
            return np.polyval(1e11 * x, t) - 1 + (0.01 * rng.standard_normal(t.size) if kind == "noisy" else 0)

        options = {"exact": {}, "noisy": {"noisy": True}, "rows": {"data": T}}[kind]
        least_squares(residual, start, bounds=(low, high), max_evaluations=40, **options)
        assert len(seen) > 3 and (low <= seen).all() and (seen <= high).all()


def test_a_noisy_fit_with_every_parameter_fixed():
    fit = least_squares(lambda x, rng: x - T + 0.01 * rng.standard_normal(40), [2.0], bounds=(2, 2), noisy=True)
    assert fit.x == 2 and fit.std == 0 and fit.cost == pytest.approx(0.5 * np.sum((2 - T) ** 2), rel=0.01)
