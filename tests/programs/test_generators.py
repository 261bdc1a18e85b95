"""A program that draws background members."""

import shutil

import numpy as np
import pytest

import enslm
from references import kalman, rms

pytestmark = pytest.mark.skipif(shutil.which("awk") is None, reason="there is no awk")

# Each cell is the sum of four uniform numbers, two of which it shares with the next cell.
WALK = """BEGIN { srand(seed); if (rand() < fails) exit 3
    for (k = 0; k < size; k++) { a = rand() + rand() - 1
        for (i = 0; i < 5; i++) { b = rand() + rand() - 1; printf "%.6f ", 10 + a + b > "member.txt"; a = b }
        print "" > "member.txt" } }"""
COVARIANCE = (2 * np.eye(5) + np.eye(5, k=1) + np.eye(5, k=-1)) / 6
MEAN, POSTERIOR = kalman(np.full(5, 10.0), COVARIANCE, np.eye(5)[::2], np.array([10.5, 9.4, 10.2]), 0.04 * np.eye(3))


def distance(result):
    return rms((result.analysis - MEAN) / np.sqrt(POSTERIOR.diagonal()))


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "template").mkdir()
    (tmp_path / "template/walk.awk").write_text(WALK)
    return tmp_path


def solved(folder, fails=0, seed="{{seed}}", **options):
    command = ["awk", "-v", f"seed={seed}", "-v", "size={{size}}", "-v", f"fails={fails}", "-f", "walk.awk"]
    program = enslm.Program(command, template=folder / "template", output="member.txt", folder=folder / "runs")
    sampler = enslm.Sampler(np.full(5, 10.0), program, **options)
    return enslm.solve(enslm.Problem(lambda x: x[::2], sampler, enslm.Observations([10.5, 9.4, 10.2], std=0.2)))


def test_one_member_a_run_with_failures(folder):
    result = solved(folder, fails=0.1)
    assert result.success and result.diagnostics["sampling_error"] <= 0.1 and distance(result) < 0.25
    assert result.diagnostics["draws"] <= 500
    assert result.diagnostics["failed_draws"] == len(list((folder / "runs").iterdir())) > 0


def test_a_program_that_ignores_its_seed_is_refused(folder):
    with pytest.raises(enslm.InputError, match=r"all equal.*\{\{seed\}\}"):
        solved(folder, seed=1, max_draws=20)


def test_from_an_experiment_file(folder, cli):
    (folder / "model.py").write_text("def observe(x): return x[::2]")
    (folder / "e.toml").write_text(
        """[model]\nname = "model.py:observe"\n[background]\nmean = [10, 10, 10, 10, 10]\nmax_draws = 1000
        [generator]\ntemplate = "template"\noutput = "member.txt"\nsize = 100
        command = ["awk", "-v", "seed={{seed}}", "-v", "size={{size}}", "-f", "walk.awk"]
        [observations]\nvalues = [10.5, 9.4, 10.2]\nstd = 0.2"""
    )
    status, _, said = cli("run e.toml -o out.nc")
    assert status == 0, said
    result = enslm.open_result(folder / "out.nc")
    assert result.diagnostics["draws"] == 1000 and distance(result) < 0.1
