"""The sums of a chunk, against the whole matrices."""

import numpy as np
import pytest

from enslm.fitting import row_sums
from enslm.fitting.box import Box
from enslm.fitting.row_sums import BLOCK, ModelRequest, ModelSums, RowSums
from enslm.fitting.rows import Rows
from enslm.forward.operator import Ticket


def sums_of(matrix, values, x):
    """With the second of three parameters fixed."""
    box = Box(np.array([-9, x[1], -9]), np.array([9, x[1], 9]))
    request = ModelRequest(np.array([values.size]), box.movable, np.array([0.5, -0.25]), box)
    function = RowSums(lambda b, rows: rows[0] @ b - rows[1], None, Rows((matrix, values)))
    return ModelSums.unpack(function(x[None], Ticket(0, (0, "model"), np.array([0]), 0, request)), 3)


def test_the_factor_of_several_blocks(rng):
    matrix, values, x = rng.standard_normal((2 * BLOCK + 5, 3)), rng.standard_normal(2 * BLOCK + 5), np.ones(3)
    (count,), (factor,), _ = sums_of(matrix, values, x)
    whole = np.column_stack([matrix * [1, 0, 1], matrix @ x - values])
    assert count == values.size
    np.testing.assert_allclose(factor.T @ factor, whole.T @ whole, atol=1e-7)


def test_a_refusal_by_lapack_is_raised(monkeypatch):
    monkeypatch.setattr(row_sums, "dgeqrf", lambda matrix, overwrite_a: (matrix, None, None, -4))
    with pytest.raises(np.linalg.LinAlgError, match="argument 4"):
        sums_of(np.eye(3), np.zeros(3), np.ones(3))
