"""What an ensemble holds for each member and cannot analyse is never dropped in silence."""

import warnings

import numpy as np
import pytest
import xarray as xr

import enslm


@pytest.fixture
def members(rng):
    return xr.Dataset({"a": (("member", "x"), rng.standard_normal((4, 2))), "rock": ("member", ["sand", "clay"] * 2)})


@pytest.mark.parametrize(
    "form",
    [
        lambda members: members,
        lambda members: members.assign(rock=members.rock == "sand"),
        lambda members: members.set_coords("rock").a,
        lambda members: [members.isel(member=k) for k in range(4)],
    ],
)
def test_it_draws_a_warning(form, members):
    with pytest.warns(enslm.EnslmWarning, match="'rock' for each member") as caught:
        background = enslm.Ensemble(form(members))
    assert caught[0].filename == __file__
    np.testing.assert_allclose(background._mean, members.a.mean("member"))


def test_from_one_file_or_many(members, tmp_path):
    members = members.set_coords("rock")
    members.to_netcdf(tmp_path / "all.nc")
    for k in range(4):
        members.isel(member=k).to_netcdf(tmp_path / f"one{k}.nc")
    for name in ("all.nc", "one*.nc"):
        with pytest.warns(enslm.EnslmWarning, match="'rock'"):
            enslm.read_background(tmp_path / name, "a")


def test_the_members_names_their_times_and_shared_text_draw_none(members):
    days = np.datetime64("2020-01-01", "ns") + np.arange(8).reshape(4, 2) * np.timedelta64(1, "D")
    members = members.assign(rock="sand", spans=(("member", "side"), days))
    members = members.assign_coords(member=list("pqrs"), time=("member", days[:, 0], {"bounds": "spans"}))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert enslm.Ensemble(members).mean.rock == "sand"
