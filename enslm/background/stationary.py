"""Roots of stationary correlations on large regular grids, by FFT."""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.sparse

from ..core.runs import Array
from ..grids.layout import Field
from .roots import Root

PADDINGS = (0.1, 0.3, 1, 2, 3, 5, 7)
"""The lengths by which an open axis is extended, as shares of its own. The first that serves is the cheapest."""
EMBEDDING_ERROR = 1e-4
"""The error allowed in a correlation, from folding far cells together or from dropping negative eigenvalues."""
EMBEDDING_CELLS = 2**25
"""The most cells in an extension: a complex transform of them takes 512 MB."""


def circulant_spectrum(
    shape: tuple[int, ...], steps: list[float], closed: list[bool], correlation: Callable[[Array], Array]
) -> Array | None:
    """The eigenvalues of a periodic extension of the correlation, for grid steps in correlation lengths.

    On a periodic grid the correlation matrix is circulant, and its eigenvalues are the Fourier transform of
    its first row. Axes that are not `closed` are padded until those are positive (circulant embedding:
    Wood and Chan 1994, Dietrich and Newsam 1997). None if that takes too much memory.
    """
    for padding in PADDINGS:
        sizes = [
            n if wraps else scipy.fft.next_fast_len(int(n * (1 + padding)), True) for n, wraps in zip(shape, closed)
        ]
        if math.prod(sizes) > EMBEDDING_CELLS:
            break
        # A pad shorter than the grid folds far cells together, which is harmless only if they are uncorrelated.
        folds = [
            step * (size - n)
            for step, size, n, wraps in zip(steps, sizes, shape, closed)
            if not wraps and size < 2 * n - 2
        ]
        if folds and correlation(np.array(min(folds))) > EMBEDDING_ERROR:
            continue
        squares = [(step * _lags(size, wraps)) ** 2 for step, size, wraps in zip(steps, sizes, closed)]
        first_row = correlation(np.sqrt(sum(np.ix_(*squares))))
        spectrum = scipy.fft.fftn(first_row).real
        if -spectrum[spectrum < 0].sum() <= EMBEDDING_ERROR * spectrum.size:
            spectrum = np.maximum(spectrum, 0)
            return spectrum / spectrum.mean()
    return None


def _lags(size: int, closed: bool) -> Array:
    """The steps from the first cell of a ring to each: along the chord on a closed axis, else the shorter way round."""
    lags = np.minimum(np.arange(size), size - np.arange(size))
    return size / np.pi * np.sin(np.pi * lags / size) if closed else lags


class FourierRoot(Root):
    """A stationary field on a regular grid. The controls are the Hartley coefficients of its periodic extension.

    L z = std * crop(H (sqrt(spectrum) z)), where H = Re F - Im F is real, orthogonal and its own inverse.
    """

    def __init__(self, std: Array, field: Field, spectrum: Array) -> None:
        self.std, self.field, self.amplitude = std, field, np.sqrt(spectrum)
        self.size, self.rank = std.size, spectrum.size
        self.principal = self.rank == self.size
        self.weights = self.amplitude.ravel() * math.sqrt(self.size / self.rank)
        self.window = tuple(slice(n) for n in field.shape)

    @staticmethod
    def _hartley(values: Array) -> Array:
        transform = scipy.fft.fftn(values, norm="ortho")
        return transform.real - transform.imag

    def apply(self, z: Array) -> Array:
        rows = []
        for coefficients in z.reshape(-1, *self.amplitude.shape):
            extended = self._hartley(coefficients * self.amplitude)
            rows.append(self.field.compress(extended[self.window]))
        return self.std * np.reshape(rows, (*z.shape[:-1], self.size))

    def adjoint(self, x: Array) -> Array:
        padded, z = np.zeros(self.amplitude.shape), np.empty((*x.shape[:-1], self.rank))
        for row, out in zip(x.reshape(-1, self.size), z.reshape(-1, self.rank)):
            padded[self.window] = self.field.expand(self.std * row, fill=0.0)
            out[:] = (self._hartley(padded) * self.amplitude).ravel()
        return z
