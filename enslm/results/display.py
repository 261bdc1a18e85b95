"""Results as a few aligned lines in a terminal, and as a table in a notebook."""

import html
from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..core.runs import Array, Record
from ..core.status import Status

HISTORY = {
    "cost": "estimate of the cost after the iteration",
    "f0": "estimate of the cost at the iterate",
    "fs": "estimate of the cost at the trial point",
    "rho": "ratio of estimated to predicted decrease",
    "mu": "damping parameter",
    "gamma": "damping",
    "gradient_norm": "norm of the model gradient",
    "accepted": "whether the step was taken",
    "sample_size": "draws, directions, repeats or rows behind the model",
    "evaluations": "model runs so far",
    "misfit": "half the squared whitened misfit of the mean prediction",
    "alpha": "factor on the observation error covariance",
}


def whole_runs(evaluations: ArrayLike) -> Array:
    """Counts of runs, rounded up. Part of a run has a fractional price, so a whole sum may be over by rounding."""
    return np.ceil(np.subtract(evaluations, 1e-9)).astype(int)


def history_of(records: list[Record]) -> xr.Dataset:
    """The records of the iterations as a Dataset."""
    names = list(records[0]) if records else ["cost", "evaluations"]
    columns = {name: np.array([record[name] for record in records]) for name in names}
    columns["evaluations"] = whole_runs(columns["evaluations"])
    variables = {name: ("iteration", values, {"long_name": HISTORY[name]}) for name, values in columns.items()}
    return xr.Dataset(variables, {"iteration": np.arange(len(records))})


def text(value: object) -> str:
    """A value as a person would write it."""
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, np.ndarray):
        return np.array2string(value, precision=6, threshold=12)
    return f"{value:,}" if isinstance(value, int) and not isinstance(value, bool) else str(value)


class Summarised:
    """A result that knows why it ended, and prints its main figures."""

    status: Status
    message: str

    @property
    def success(self) -> bool:
        """Whether the run ended with an answer that can be used as it is."""
        return self.status.success

    def _figures(self) -> Mapping[str, object]:
        raise NotImplementedError

    def _rows(self) -> dict[str, str]:
        rows = {"status": f"{self.status.value} ({'success' if self.success else 'no success'})"}
        return rows | {"message": self.message} | {name: text(value) for name, value in self._figures().items()}

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(map(len, rows))
        return "\n".join([f"enslm.{type(self).__name__}", *(f"  {k:<{width}}  {v}" for k, v in rows.items())])

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        rows = "".join(
            f"<tr>{cell('th', html.escape(name))}{cell('td', html.escape(value))}</tr>"
            for name, value in self._rows().items()
        )
        return f"<table><caption>enslm.{type(self).__name__}</caption>{rows}</table>"
