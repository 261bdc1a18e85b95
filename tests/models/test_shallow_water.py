"""The shallow-water model, against its dispersion relation, its balance and what it must conserve."""

import numpy as np
import pytest
import xarray as xr

from enslm import InputError
from enslm_models import ShallowWater

F, G, DEPTH, LENGTH = 0.4, 2.0, 0.7, 20.0
PHYSICS = {"n": 24, "length": LENGTH, "coriolis": F, "gravity": G, "depth": DEPTH, "damping": 0.0}


def test_a_small_oblique_wave_is_poincares():
    model, kx, ky = ShallowWater(**PHYSICS, dt=0.05), 2 * np.pi * 2 / LENGTH, -2 * np.pi / LENGTH
    k2 = kx**2 + ky**2
    omega, grid = np.sqrt(F**2 + G * DEPTH * k2), model.template

    def wave(t):
        phase = ky * grid.y + kx * grid.x - omega * t
        along, across = omega * np.cos(phase) / (DEPTH * k2), F * np.sin(phase) / (DEPTH * k2)
        return 1e-6 * xr.Dataset({"u": kx * along - ky * across, "v": ky * along + kx * across, "h": np.cos(phase)})

    xr.testing.assert_allclose(model.advance(wave(0), 0, 7.3), wave(7.3), rtol=0, atol=1e-10)


def test_a_strong_geostrophic_jet_is_steady():
    model, k = ShallowWater(**PHYSICS, dt=0.2), 2 * np.pi / LENGTH
    rest = model.template
    jet = rest.assign(h=rest.h + 0.2 * np.sin(k * rest.y), u=rest.u - G / F * 0.2 * k * np.cos(k * rest.y))
    xr.testing.assert_allclose(model.advance(jet, 0, 20), jet, rtol=0, atol=1e-12)


def test_mass_and_energy_are_conserved_while_the_eddies_change(rng):
    def energy(s):
        return ((DEPTH + s.h) * (s.u**2 + s.v**2) + G * s.h**2).sum().item() / 2

    model = ShallowWater(**PHYSICS, eddy=0.7, dt=0.1)
    first = model.initial_state(rng)
    last = model.advance(first, 0, 60)
    assert (last.h - first.h).std() > 0.3 * first.h.std()
    assert abs(last.h.mean()) < 1e-15 and energy(last) == pytest.approx(energy(first), rel=1e-4)


def test_members_are_balanced_and_run_as_they_would_alone(rng):
    model = ShallowWater(**PHYSICS | {"n": 64}, amplitude=1e-4, dt=0.2)
    members = model.draw_members(rng, 40)
    assert members.h.std() == pytest.approx(1e-4, rel=0.05)
    slope = (members.h.roll(x=-1) - members.h.roll(x=1)) / (2 * LENGTH / 64)
    assert (F * members.v - G * slope).std() < 0.03 * (F * members.v).std()
    two = members.isel(member=slice(2))
    later = model.advance(two, 0, 4)
    assert (later.h - two.h).std() < 0.01 * two.h.std()  # unbalanced, the height would leave as waves
    xr.testing.assert_allclose(later.isel(member=1), model.advance(two.isel(member=1), 0, 4), rtol=0, atol=1e-16)


def test_an_unstable_step_is_refused():
    with pytest.raises(InputError, match="dt <="):
        ShallowWater(dt=2.0)
