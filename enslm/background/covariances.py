"""Covariances given by a few numbers or modes, for `Gaussian(mean, cov=...)`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np

from ..core.errors import InputError, check_number, nearest
from ..core.runs import Array
from ..grids import coordinates
from ..grids.geometry import Geometry
from ..grids.layout import Field, Layout, PerCell, State
from ..grids.matrices import MatrixLike, by_label, positive, split_covariance
from ..localisation.kernels import Kernel
from ..localisation.taper import Localisation
from .composite import block_root, localised_root, sum_root
from .ensemble import Ensemble
from .matern import MaternShape
from .neighbours import NeighbourRoot
from .roots import DENSE, DiagonalRoot, EnsembleRoot, MatrixRoot, Root, principal_root
from .stationary import FourierRoot, circulant_spectrum

APART = 1e3
"""A distance, in lengths, at which cells are independent."""
SMOOTHEST = 30
"""The largest finite smoothness. By then the function is close to the squared exponential."""
EVEN = 1e-3
"""The share of a step by which the gaps of an even axis may differ, as single-precision coordinates do."""
FULL_CIRCLE = 1e-4
"""The share of its period by which an axis may miss closing on itself, for the same reason."""


class Covariance(ABC):
    """A covariance that takes its size and coordinates from the state it is given with."""

    @abstractmethod
    def _root(self, layout: Layout) -> Root:
        """Its root on a state."""


CovarianceSpec: TypeAlias = Covariance | MatrixLike | Mapping[Any, Covariance | MatrixLike]
"""As users give it: for the whole state, or for each field by name."""


class Matern(Covariance):
    """Matérn correlation on the state's own coordinates. The fields of a Dataset are independent.

    It is 2^(1 - nu) / Gamma(nu) r^nu K_nu(r), with K the modified Bessel function of the second kind
    (Rasmussen and Williams 2006, section 4.2).

    Args:
        std: the standard deviation: a number, or anything that broadcasts to the state.
        length: the correlation length l, in km on the sphere and else in coordinate units. At
            distance d the argument r is sqrt(2 nu) d / l. A plain array is placed by its indices.
        smoothness: nu. 0.5 is the exponential correlation; larger is smoother.
        along: lengths for single coordinates, such as `{"depth": 50}`. Cells are independent along
            a dimension that is neither spatial nor named here.
    """

    def __init__(
        self, std: PerCell, length: float, smoothness: float = 1.5, *, along: Mapping[Hashable, float] | None = None
    ) -> None:
        for name, value in {"length": length, **(along or {})}.items():
            check_number(f"The correlation {name}", value)
        if smoothness != math.inf:
            check_number("smoothness", smoothness, 0, SMOOTHEST)
        self.std, self.length, self.smoothness, self.along = std, length, smoothness, dict(along or {})

    def _root(self, layout: Layout) -> Root:
        names = [name for field in layout.fields for name in (*field.labels.dims, *field.labels.coords)]
        for name in self.along:
            if name not in names:
                raise InputError(f"along names {name!r}, which is not a coordinate. {nearest(name, names)}")
        std = positive(layout.spread(self.std, "The background std"), "The background std")
        return block_root([self._field_root(field, std[field.span]) for field in layout.fields if std[field.span].size])

    def _kernel(self, field: Field) -> Kernel:
        """The correlation within a field, on positions scaled to a length of one."""
        geometry, labels = Geometry([field], indices=True), field.labels
        columns = [np.zeros((field.size, 1))]
        settled: set[Hashable] = set()  # the dimensions along which cells have a distance
        if geometry:
            scales = [self.along.get(name, self.length) for name in geometry.columns]
            columns = [geometry.points / scales]
            settled = {dim for name in geometry.names for dim in labels[name].dims}
            if not np.isfinite(columns[0]).all():
                raise InputError(f"Some unmasked cells have no {geometry.names}. Mask them, or fill their coordinates.")
        for name, length in self.along.items():
            if name not in geometry.names and (name in labels.coords or name in labels.dims):
                if labels[name].dtype.kind not in "fiu":
                    raise InputError(f"along needs a numeric coordinate, but {name!r} is not one. Convert it.")
                columns.append(field.coordinate(name)[:, None] / length)
                settled |= set(labels[name].dims)
        for dim, index in zip(labels.dims, np.indices(field.shape, sparse=True)):
            if dim not in settled and index.size > 1:
                columns.append(APART * field.compress(np.broadcast_to(index, field.shape))[:, None])
        shape = MaternShape(self.smoothness)
        return Kernel(np.hstack(columns), 1.0, shape)

    def _field_root(self, field: Field, std: Array) -> Root:
        kernel = self._kernel(field)
        if std.size <= DENSE:
            return principal_root(std, kernel.between(kernel.points, kernel.points))
        spectrum = self._spectrum(field)
        root = NeighbourRoot(std, kernel) if spectrum is None else FourierRoot(std, field, spectrum)
        root.kernel = kernel
        return root

    def _spectrum(self, field: Field) -> Array | None:
        """The spectrum of the correlation, if every dimension is an evenly spaced plain axis."""
        geometry, steps, closed = Geometry([field], indices=True), [], []
        if geometry.sphere or set(geometry.names) != set(field.labels.dims):
            return None
        for dim in field.labels.dims:
            gaps = np.diff(field.labels[dim].values.astype(float))
            period = coordinates.period(field.labels[dim].variable)
            step = abs(gaps.mean()) if gaps.size else 1.0
            if np.abs(np.abs(gaps) - step).max(initial=0) > EVEN * step:
                return None
            if geometry.axes[dim] and not math.isclose(step * (gaps.size + 1), period or 360.0, rel_tol=FULL_CIRCLE):
                return None
            steps.append(step / self.along.get(dim, self.length))
            closed.append(bool(geometry.axes[dim]))
        return circulant_spectrum(field.shape, steps, closed, MaternShape(self.smoothness))


class SquaredExponential(Matern):
    """Gaussian correlation, exp(-d^2 / (2 length^2)). The arguments are those of `Matern`."""

    def __init__(self, std: PerCell, length: float, *, along: Mapping[Hashable, float] | None = None) -> None:
        super().__init__(std, length, math.inf, along=along)


class LowRank(Covariance):
    """The covariance sum_k m_k m_k' of a few modes, such as EOFs times their standard deviations.

    Args:
        modes: a stack of states, with the modes along the first axis.
    """

    def __init__(self, modes: State) -> None:
        self.modes = modes

    def _root(self, layout: Layout) -> Root:
        first = self.modes[layout.fields[0].name] if isinstance(self.modes, Mapping) else self.modes
        modes = layout.pack(self.modes, "The array of modes", len(first)).copy()
        if not np.isfinite(modes).all() or not modes.any():
            raise InputError("The modes are all zero, or are NaN where the mean is not. Give both one mask.")
        return MatrixRoot(modes)


class Hybrid(Covariance):
    """(1 - weight) times a static covariance, plus `weight` times an ensemble's (Hamill and Snyder 2000).

    Args:
        static: a matrix or a covariance object.
        ensemble: an `Ensemble`. Its inflation applies, and the widths of its localization that are numbers.
        weight: the ensemble's share, from 0 to 1.
    """

    def __init__(self, static: CovarianceSpec, ensemble: Ensemble, weight: float = 0.5) -> None:
        if not isinstance(ensemble, Ensemble):
            raise InputError("Hybrid needs its members as an Ensemble. Wrap them as Ensemble(members).")
        check_number("The hybrid weight", weight, 0, 1, closed=True)
        self.static, self.ensemble, self.weight = static, ensemble, weight

    def _root(self, layout: Layout) -> Root:
        source = self.ensemble
        members = layout.pack(source._layout.unpack(source._members), "The hybrid's ensemble", len(source._members))
        if not np.isfinite(members).all():
            raise InputError("The hybrid's ensemble is masked where the mean is not. Give both one mask.")
        ensemble = EnsembleRoot(members, members.mean(axis=0), source.inflation)
        root: Root = ensemble
        if taper := Localisation.of(source.localization, layout.fields).kernel:
            root = localised_root(ensemble, taper)
        return sum_root([root_of(self.static, layout), root], [1 - self.weight, self.weight])


def independent(std: PerCell | None, layout: Layout) -> Root:
    """The root of independent cells."""
    flat = positive(layout.spread(std, "The background std"), "The background std")
    fields = [field for field in layout.fields if flat[field.span].size]
    return block_root([DiagonalRoot(flat[f.span], f.shape if f.valid is None else ()) for f in fields])


def root_of(cov: CovarianceSpec, layout: Layout, what: str = "The background covariance") -> Root:
    """The root of a matrix, a covariance object, or a dict with one of those for each field."""
    if isinstance(cov, Covariance):
        return cov._root(layout)
    if isinstance(cov, Mapping):
        parts = zip(layout.per_field(cov, what), layout.fields)
        return block_root([root_of(part, layout.only(field), f"{what} of {field.name}") for part, field in parts])
    std, correlation = split_covariance(by_label(cov, layout.fields, what), layout.valid, layout.cells, what)
    return DiagonalRoot(std) if correlation is None else principal_root(std, correlation, what)
