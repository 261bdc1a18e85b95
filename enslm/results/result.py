"""The result of an inversion, and its file."""

import math
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ..core.errors import InputError
from ..core.runs import Record
from ..core.status import Status
from ..execution.files import PathLike
from ..grids.layout import MEMBER, State
from ..grids.outputs import arrays_of, as_whole
from . import netcdf
from .display import Summarised

_STATISTICS = {"spread": "posterior standard deviation", "increment": "analysis increment"}
_PREDICTION = "prediction"
"""What the file calls an output that has no name."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(Summarised):
    """The estimate of a state. States have the background's type, coordinates, attributes and mask."""

    analysis: State
    """The best estimate."""
    spread: State
    """The posterior standard deviation."""
    ensemble: State
    """Posterior members, along a first axis named `member`."""
    background: State
    """The estimate before the observations."""
    cost: float
    """The MAP cost at the analysis, with its factor 1/2."""
    evaluations: int
    """Model runs, failed ones included."""
    failures: int
    """Model runs that failed."""
    status: Status
    message: str
    history: xr.Dataset
    """A row for each iteration."""
    observations: xr.Dataset
    """Each observation's `value`, `std` and final `weight`, and its prediction from `background` and `analysis`."""
    diagnostics: Record
    """The route taken, and statistics of the fit."""
    settings: Record
    """The method, the seed and every option."""
    predictions: State | None = None
    """The model's whole output for each member of `ensemble`, members first, or None if they were not run.

    Unobserved outputs are included. A member whose run failed has NaN.
    """

    def _figures(self) -> dict[str, object]:
        runs = f"{self.evaluations:,}" + (f" ({self.failures:,} failed)" if self.failures else "")
        figures = {"method": self.settings["method"], "cost": self.cost, "model runs": runs}
        return figures | {name.replace("_", " "): v for name, v in self.diagnostics.items() if v is not None}

    def _vetted(self) -> "Result":
        """This result, but no success if any of its numbers is not finite. The background shows what is masked."""
        if not self.success:
            return self
        unmasked = [np.isfinite(values) for values in arrays_of(as_whole(self.background))]

        def finite(state: State) -> bool:
            # A finite sum of squares settles it in one pass, and with no array the size of the ensemble.
            fields = zip(arrays_of(as_whole(state)), unmasked)
            return all(np.isfinite(np.vdot(v, v)) or np.isfinite(v).all(where=cells) for v, cells in fields)

        broken = [name for name in ("analysis", "spread", "ensemble") if not finite(getattr(self, name))]
        broken += [] if math.isfinite(self.cost) else ["cost"]
        if not broken:
            return self
        message = (
            f"The method ended with NaN or infinite values in the {' and the '.join(broken)}, so this is no estimate. "
            "Look for huge model outputs, tiny errors, or a background so wide that its transform overflows."
        )
        return replace(self, status=Status.DIVERGED, message=message)

    def to_netcdf(self, path: PathLike) -> None:
        """Write the whole result to a CF netCDF file, which `open_result` reads back."""
        self._write(path)

    def _write(self, path: PathLike, as_array: bool = False) -> None:
        """With `as_array`, a Dataset of one field keeps its bounds in the file, and reads back as a DataArray."""
        kind = netcdf.describe(self.analysis)
        if as_array:
            kind["type"], kind["named"] = "DataArray", True
        root, spread, background = (netcdf.to_dataset(s) for s in (self.analysis, self.spread, self.background))
        for name in kind["fields"]:
            analysis = root[name].variable
            values = {"spread": spread[name].values, "increment": analysis.values - background[name].values}
            for suffix, quantity in _STATISTICS.items():
                if f"{name}_{suffix}" in root.variables:
                    raise InputError(f"The state has a variable {name}_{suffix}, which the file needs. Rename it.")
                root[f"{name}_{suffix}"] = netcdf.derived(
                    analysis.copy(deep=False, data=values[suffix]), name, quantity
                )
        scalars = {name: getattr(self, name) for name in _SCALARS}
        groups = {
            "": root,
            "background": background,
            "ensemble": netcdf.to_dataset(self.ensemble, (MEMBER,)),
            "history": self.history,
            "observations": self.observations,
        }
        record = {"state": kind, "status": self.status.value, **scalars}
        if self.predictions is not None:
            record["predictions"] = netcdf.describe(self.predictions, _PREDICTION)
            groups["predictions"] = netcdf.to_dataset(self.predictions, (MEMBER,), _PREDICTION)
        netcdf.write(path, "analysis", record, groups)

    @classmethod
    def _from_groups(cls, record: Record, groups: dict[str, xr.Dataset]) -> "Result":
        kind, root = record["state"], groups[""]
        analysis = root.drop_vars([f"{name}_{suffix}" for name in kind["fields"] for suffix in _STATISTICS])
        spread = analysis.assign(
            {name: analysis[name].copy(data=root[f"{name}_spread"].values) for name in kind["fields"]}
        )
        states = {"analysis": analysis, "spread": spread, **{name: groups[name] for name in ("background", "ensemble")}}
        predicted = record.get("predictions")
        return cls(
            **{name: netcdf.from_dataset(dataset, kind) for name, dataset in states.items()},
            **{name: record[name] for name in _SCALARS},
            status=Status(record["status"]),
            history=groups["history"],
            observations=groups["observations"],
            predictions=netcdf.from_dataset(groups["predictions"], predicted) if predicted else None,
        )


_SCALARS = ("cost", "evaluations", "failures", "message", "diagnostics", "settings")
