"""Steady groundwater flow, -div(exp(u) grad h) = f on the unit square with h = 0 on its edge."""

from typing import Any

import numpy as np
import scipy.linalg
import xarray as xr

from enslm import Forward

from ._square import square, well_matrix
from ._stepping import Array, as_states, require


class Darcy(Forward):
    """From the log-permeability u on n by n cells to the heads at wells, by second-order finite volumes.

    Args:
        n: cells along a side.
        wells: a count along each side, or a list of (x, y).
        source: the recharge f, a number or a value for each cell.
        adjoint: offer the Jacobian, from adjoint solves. By default the model is a black box.
    """

    def __init__(self, n: int = 24, wells: Any = 6, source: Any = 10.0, adjoint: bool = False) -> None:
        require(n >= 3, "Darcy needs n of at least 3.")
        self.n, self.template = n, square(n, "log_permeability")
        self.wells, self._read = well_matrix(self.template, wells)
        self._load = np.broadcast_to(np.asarray(source, float), (n, n)).ravel() / n**2
        super().__init__(self._predict, jacobian=self._jacobian if adjoint else None)

    def _factor(self, u: Any) -> tuple[Array, Array, Array, Array, Array]:
        """The Cholesky factor, the permeability, and the conductances across x, across y and to the edge."""
        n, k = self.n, np.exp(as_states(np.reshape(np.asarray(u), (self.n, -1)), self.n, self.n)[0])
        across_x, across_y = 2 / (1 / k[:, 1:] + 1 / k[:, :-1]), 2 / (1 / k[1:] + 1 / k[:-1])
        sides = np.zeros(n)
        sides[[0, -1]] = 2
        edge = k * (sides + sides[:, None])
        band = np.zeros((n, n, n + 1))
        band[:, :-1, 1], band[:-1, :, n] = -across_x, -across_y
        band[..., 0] = edge - band[..., 1] - band[..., n]
        band[:, 1:, 0] += across_x
        band[1:, :, 0] += across_y
        factor = scipy.linalg.cholesky_banded(band.reshape(n * n, n + 1).T, overwrite_ab=True, lower=True)
        return factor, k, across_x, across_y, edge

    def heads(self, u: Any) -> xr.DataArray:
        """The head in every cell."""
        heads = scipy.linalg.cho_solve_banded((self._factor(u)[0], True), self._load)
        return xr.DataArray(heads.reshape(self.n, self.n), self.template.coords, name="head")

    def _predict(self, u: Any) -> Array:
        return self._read @ scipy.linalg.cho_solve_banded((self._factor(u)[0], True), self._load)

    def _jacobian(self, u: Any) -> Array:
        factor, k, across_x, across_y, edge = self._factor(u)
        solved = scipy.linalg.cho_solve_banded((factor, True), np.vstack([self._load, self._read]).T)
        heads, duals = solved[:, 0].reshape(k.shape), solved[:, 1:].T.reshape(-1, *k.shape)
        flux_x = np.diff(duals, axis=2) * np.diff(heads, axis=1) * across_x**2 / 2
        flux_y = np.diff(duals, axis=1) * np.diff(heads, axis=0) * across_y**2 / 2
        total = duals * heads * edge * k
        total[:, :, 1:] += flux_x
        total[:, :, :-1] += flux_x
        total[:, 1:] += flux_y
        total[:, :-1] += flux_y
        return -(total / k).reshape(len(duals), -1)
