"""The result of cycling, and its file, which can be written as the run goes."""

import contextlib
import itertools
from dataclasses import dataclass, field

import netCDF4
import numpy as np
import xarray as xr

from ..core.errors import InputError
from ..core.runs import Array, Record
from ..core.status import Status
from ..execution.files import NETCDF_LOCK, PathLike, atomic
from ..grids.layout import MEMBER, State
from . import netcdf
from .display import Summarised

SERIES = {
    "analysis": ("", ""),
    "spread": ("_spread", "filter standard deviation"),
    "smoothed": ("_smoothed", "smoother estimate"),
    "smoothed_spread": ("_smoothed_spread", "smoother standard deviation"),
}
"""The suffix and the description of each series in the file."""
FIGURES = {
    "observations": "observations in the window's cost",
    "cost": "cost at the analysis",
    "innovation_rms": "RMS whitened misfit before the analysis",
    "residual_rms": "RMS whitened misfit after the analysis",
    "signal": "degrees of freedom for signal",
    "inflation": "factor on the anomalies",
    "localization": "half-width of the localisation, or 0",
    "iterations": "iterations of the method",
    "evaluations": "model runs so far",
    "spread": "RMS spread of the filter",
    "rmse": "RMS error of the filter against the truth",
    "surprise": "RMS innovation over its standard deviation without inflation",
}
AVERAGED = ("rmse", "spread", "inflation", "iterations")
"""The figures whose means are a run's diagnostics."""
BLOCK_BYTES = 2**25
"""How much of a series is written at once. A lazy series is never loaded whole."""
_SCALARS = ("evaluations", "failures", "message", "diagnostics", "settings")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Run(Summarised):
    """Estimates at each observation time, as xarray objects with `time` first."""

    analysis: State
    """The filter's estimate: from the observations up to that time."""
    spread: State
    smoothed: State
    """The smoother's estimate: from the observations up to the end of the last window that held that time."""
    smoothed_spread: State
    ensemble: State
    """The members at the last time."""
    parameters: xr.Dataset
    """For each estimated parameter: `NAME` and `NAME_spread` in time, and the last `NAME_members`."""
    evaluations: int
    """Runs of the model over a window, failed ones included."""
    failures: int
    status: Status
    message: str
    history: xr.Dataset
    """Figures of each time's analysis, and the `status` with which it ended."""
    diagnostics: Record
    """Means of the history after the first tenth of the times, and with a truth its rank histogram.

    Also the number of observations with each status, and of `unconverged_windows`.
    """
    settings: Record
    observations: xr.Dataset = field(default_factory=xr.Dataset)
    """A row for each observation, with its time and its other labels.

    Beside its `value` and `std` are its predictions from the `background` and the `analysis` of the cycle that took
    it in, its `weight`, and its `status`: "used", "outlier" under robust errors, "rejected" by the gross-error check,
    "off the grid", "on land", "missing" a coordinate, or "not reached" by a run that stopped early.
    """

    def _figures(self) -> dict[str, object]:
        runs = f"{self.evaluations:,}" + (f" ({self.failures:,} failed)" if self.failures else "")
        means = {
            f"mean {name}" if name in AVERAGED else name.replace("_", " "): value
            for name, value in self.diagnostics.items()
            if name != "ranks" and (value or name in AVERAGED)
        }
        return {"method": self.settings["method"], "times": self.history.sizes["time"], "model runs": runs} | means

    def to_netcdf(self, path: PathLike) -> None:
        """Write the whole run to a CF netCDF file, which `open_result` reads back."""
        with RunFile(path, self.analysis, self.history["time"].values) as file:
            for name in SERIES:
                series = getattr(self, name)
                step = max(1, BLOCK_BYTES * series.sizes["time"] // max(series.nbytes, 1))
                for start in range(0, series.sizes["time"], step):
                    file.write(name, start, series.isel(time=slice(start, start + step)))
            file.finish(self)

    @classmethod
    def _from_groups(cls, record: Record, groups: dict[str, xr.Dataset]) -> "Run":
        kind, history = record["state"], netcdf.with_words(groups["history"]).rename(cycle="time")
        root = groups[""].isel(time=slice(history.sizes["time"]))
        times = {"time": root["time"].values}
        base = root.drop_vars([name + suffix for name in kind["fields"] for suffix, _ in SERIES.values() if suffix])
        series = {
            key: base.assign({name: root[name + suffix].variable.copy(deep=False) for name in kind["fields"]})
            for key, (suffix, _) in SERIES.items()
        }
        for dataset, name in itertools.product(series.values(), kind["fields"]):
            dataset[name].attrs = base[name].attrs
        parameters = groups["parameters"]
        return cls(
            **{name: netcdf.from_dataset(dataset, kind) for name, dataset in series.items()},
            **{name: record[name] for name in _SCALARS},
            ensemble=netcdf.from_dataset(groups["ensemble"], record["members"]),
            parameters=parameters.rename(cycle="time").assign_coords(times) if parameters else parameters,
            status=Status(record["status"]),
            history=history.assign_coords(times),
            observations=netcdf.with_words(groups.get("observations", xr.Dataset())),
        )


class RunFile(contextlib.ExitStack):
    """A run's file, filled block by block under a temporary name, which it loses when the block ends well."""

    def __init__(self, path: PathLike, example: State, times: Array) -> None:
        super().__init__()
        self.kind, dataset = netcdf.describe(example), netcdf.to_dataset(example)
        self.attrs = netcdf.storable(dataset.attrs)
        fields = {name: dataset[name].variable for name in self.kind["fields"]}
        if clash := [
            name + suffix for name in fields for suffix, _ in SERIES.values() if suffix and name + suffix in dataset
        ]:
            raise InputError(f"The state has a variable {clash[0]}, which the file needs. Rename it.")
        frame = dataset.drop_vars([*fields, "time"]).assign_coords(time=times)
        self.temporary = self.enter_context(atomic(path))
        with NETCDF_LOCK:
            netcdf.prepare(frame).to_netcdf(self.temporary, engine="netcdf4")
            with netCDF4.Dataset(self.temporary, "a") as file:
                for name, variable in fields.items():
                    for dim in set(variable.dims) - set(file.dimensions):
                        file.createDimension(str(dim), variable.sizes[dim])
                    extra = " ".join(str(c) for c in dataset[name].coords if c not in variable.dims)
                    dims = [str(dim) for dim in variable.dims]
                    for suffix, quantity in SERIES.values():
                        attrs = netcdf.derived(variable, name, quantity).attrs if suffix else variable.attrs
                        created = file.createVariable(name + suffix, "f8", dims, fill_value=netcdf.FILL)
                        created.setncatts(netcdf.storable(attrs) | ({"coordinates": extra} if extra else {}))

    def write(self, series: str, start: int, block: State) -> None:
        """Write some times of one series."""
        dataset = netcdf.to_dataset(block).compute()
        with NETCDF_LOCK, netCDF4.Dataset(self.temporary, "a") as file:
            for name in self.kind["fields"]:
                values = np.ma.masked_invalid(dataset[name].values)
                file[name + SERIES[series][0]][start : start + len(values)] = values

    def finish(self, run: Run) -> None:
        """Add everything but the series."""
        record = {"state": self.kind, "members": netcdf.describe(run.ensemble), "status": run.status.value}
        record |= {name: getattr(run, name) for name in _SCALARS}
        groups = {
            "ensemble": netcdf.to_dataset(run.ensemble, (MEMBER,)),
            "observations": netcdf.with_flags(netcdf.with_plain_labels(run.observations)),
        }
        for name, dataset in {"history": netcdf.with_flags(run.history), "parameters": run.parameters}.items():
            groups[name] = dataset.drop_vars("time").rename(time="cycle") if "time" in dataset.dims else dataset
        with NETCDF_LOCK:
            with netCDF4.Dataset(self.temporary, "a") as file:
                file.setncatts(netcdf.header(self.attrs, "cycle", record))
            for name, dataset in groups.items():
                netcdf.prepare(dataset).to_netcdf(self.temporary, "a", group=name, engine="netcdf4")
