"""Data assimilation and ensemble inversion by stochastic Levenberg-Marquardt.

The names below are the whole public interface. Each loads on first use, so `import enslm` is quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .core.version import __version__ as __version__

if TYPE_CHECKING:
    from .api.ask_tell import AskTell as AskTell
    from .api.custom import levenberg_marquardt as levenberg_marquardt
    from .api.least_squares import least_squares as least_squares
    from .api.solve import solve as solve
    from .assimilation.checks import check_adjoint as check_adjoint
    from .assimilation.cycle import cycle as cycle
    from .assimilation.forecast import forecast as forecast
    from .assimilation.smooth import smooth as smooth
    from .assimilation.twin import Twin as Twin
    from .assimilation.twin import twin as twin
    from .assimilation.window import Window as Window
    from .background.covariances import Hybrid as Hybrid
    from .background.covariances import LowRank as LowRank
    from .background.covariances import Matern as Matern
    from .background.covariances import SquaredExponential as SquaredExponential
    from .background.ensemble import Ensemble as Ensemble
    from .background.gaussian import Gaussian as Gaussian
    from .background.sampler import Sampler as Sampler
    from .core.errors import EnslmWarning as EnslmWarning
    from .core.errors import InputError as InputError
    from .core.errors import ModelError as ModelError
    from .core.status import Status as Status
    from .experiments.compare import compare as compare
    from .io.backgrounds import read_background as read_background
    from .io.observations import read_observations as read_observations
    from .io.program import Program as Program
    from .problem.forward import Forward as Forward
    from .problem.observations import Observations as Observations
    from .problem.points import PointOperator as PointOperator
    from .problem.problem import Problem as Problem
    from .report.page import write_report as write_report
    from .report.plots import plot as plot
    from .results.fit import Fit as Fit
    from .results.opening import open_result as open_result
    from .results.result import Result as Result
    from .results.run import Run as Run

_HOMES = {
    "AskTell": ".api.ask_tell",
    "Ensemble": ".background.ensemble",
    "EnslmWarning": ".core.errors",
    "Fit": ".results.fit",
    "Forward": ".problem.forward",
    "Gaussian": ".background.gaussian",
    "Hybrid": ".background.covariances",
    "InputError": ".core.errors",
    "LowRank": ".background.covariances",
    "Matern": ".background.covariances",
    "ModelError": ".core.errors",
    "Observations": ".problem.observations",
    "PointOperator": ".problem.points",
    "Problem": ".problem.problem",
    "Program": ".io.program",
    "Result": ".results.result",
    "Run": ".results.run",
    "Sampler": ".background.sampler",
    "SquaredExponential": ".background.covariances",
    "Status": ".core.status",
    "Twin": ".assimilation.twin",
    "Window": ".assimilation.window",
    "check_adjoint": ".assimilation.checks",
    "compare": ".experiments.compare",
    "cycle": ".assimilation.cycle",
    "forecast": ".assimilation.forecast",
    "least_squares": ".api.least_squares",
    "levenberg_marquardt": ".api.custom",
    "open_result": ".results.opening",
    "plot": ".report.plots",
    "read_background": ".io.backgrounds",
    "read_observations": ".io.observations",
    "smooth": ".assimilation.smooth",
    "solve": ".api.solve",
    "twin": ".assimilation.twin",
    "write_report": ".report.page",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'enslm' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(_HOMES[name], __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
