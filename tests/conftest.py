import os
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def real_data():
    folder = os.environ.get("ENSLM_TEST_DATA")
    if not folder:
        pytest.skip("ENSLM_TEST_DATA does not name the folder of public data files")
    return Path(folder)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command line in a temporary folder. Returns the exit status, stdout and stderr."""
    from enslm.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        with pytest.raises(SystemExit) as end:
            main([*line.split(), *map(str, more)])
        return end.value.code, *capsys.readouterr()

    return run
