import numpy as np
import pytest

from enslm.core.shortcuts import cached_property, every, largest, some

GRID = np.arange(12.0).reshape(3, 4) - 7
ARRAYS = [GRID, GRID.T, GRID[::2, 1:], -GRID, GRID[:0], np.zeros(3), np.array([1, np.nan, -9]), np.array([2, -np.inf])]


@pytest.mark.parametrize("values", ARRAYS)
def test_shortcuts_agree_with_numpy(values):
    assert every(values) == values.all()
    assert some(values) == values.any()
    np.testing.assert_equal(largest(values), np.abs(values).max(initial=0))


def test_a_cached_property_is_computed_once_for_each_instance():
    calls = []

    class Holder:
        @cached_property
        def value(self):
            calls.append(self)
            return len(calls)

    first, second = Holder(), Holder()
    assert [first.value, second.value, first.value] == [1, 2, 1]
