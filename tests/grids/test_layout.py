"""States as flat vectors, matched by label."""

import numpy as np
import pytest
import xarray as xr

from enslm import InputError
from enslm.grids.layout import Layout

FIELD = xr.DataArray([[1.0, np.nan, 3], [4, 5, 6]], {"y": [0.2, 0.6], "x": [10, 20, 30]}, attrs={"units": "K"})


def test_a_masked_dataset_goes_there_and_back():
    state = xr.Dataset({"t": FIELD, "k": 7.0}, attrs={"title": "two fields"})
    layout = Layout(state, "The state")
    flat = layout.pack(state, "The state")
    assert flat.tolist() == [1, 3, 4, 5, 6, 7]
    assert layout.valid.tolist() == [0, 2, 3, 4, 5, 6]
    xr.testing.assert_identical(layout.unpack(flat), state)


def test_labels_are_matched_in_any_order_and_through_rounding():
    shuffled = FIELD.assign_coords(y=FIELD.y.astype("f4")).isel(x=[2, 0, 1], y=[1, 0]).T
    assert Layout(FIELD, "The state").pack(shuffled, "The output").tolist() == [1, 3, 4, 5, 6]


def test_large_close_labels_are_not_taken_for_each_other():
    northings = xr.DataArray([1.0, 2.0], {"y": [5e6, 5e6 + 1]})
    with pytest.raises(InputError, match="lacks 2 of the labels"):
        Layout(northings, "The state").pack(northings.assign_coords(y=northings.y + 0.25), "The output")
