"""Direct LAPACK calls, for matrices so small or so oddly stored that SciPy's wrappers would cost more than the work."""

import numpy as np
from scipy.linalg import lapack

from .runs import Array


def _check(routine: str, info: int) -> None:
    if info != 0:
        raise np.linalg.LinAlgError(f"LAPACK's {routine} failed with info = {info}.")


def solve_positive(matrix: Array, target: Array) -> Array:
    """Solve with a symmetric positive definite matrix, which is overwritten."""
    _, solution, info = lapack.dposv(matrix.T, target, overwrite_a=True)
    _check("dposv", info)
    return solution


def cholesky_and_inverse(matrix: Array) -> tuple[Array, Array]:
    """The lower Cholesky factor of a symmetric matrix, which is overwritten, and the factor's inverse."""
    factor, info = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    _check("dpotrf", info)
    inverse, info = lapack.dtrtri(factor, lower=True)
    _check("dtrtri", info)
    return factor, inverse


def solve_banded_triangle(factor: Array, targets: Array, transposed: bool = False) -> Array:
    """Solve with a lower triangular matrix in band storage, or with its transpose."""
    solution, info = lapack.dtbtrs(factor, targets, uplo="L", trans="T" if transposed else "N")
    _check("dtbtrs", info)
    return solution
