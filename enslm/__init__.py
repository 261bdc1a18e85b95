"""Data assimilation and ensemble inversion by stochastic Levenberg-Marquardt.

The names below are the whole public interface. Each loads on first use, so `import enslm` is quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .core.version import __version__ as __version__

if TYPE_CHECKING:
    from .api.ask_tell import AskTell as AskTell
    from .api.check_adjoint import check_adjoint as check_adjoint
    from .api.custom import levenberg_marquardt as levenberg_marquardt
    from .api.cycle import cycle as cycle
    from .api.forecast import forecast as forecast
    from .api.least_squares import least_squares as least_squares
    from .api.predict import predict as predict
    from .api.smooth import smooth as smooth
    from .api.solve import solve as solve
    from .api.twin import Twin as Twin
    from .api.twin import twin as twin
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
    from .forward.operator import Forward as Forward
    from .forward.points import PointOperator as PointOperator
    from .forward.window import Window as Window
    from .io.backgrounds import read_background as read_background
    from .io.observations import read_observations as read_observations
    from .observations.values import Observations as Observations
    from .problem.problem import Problem as Problem
    from .programs.program import Program as Program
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
    "Forward": ".forward.operator",
    "Gaussian": ".background.gaussian",
    "Hybrid": ".background.covariances",
    "InputError": ".core.errors",
    "LowRank": ".background.covariances",
    "Matern": ".background.covariances",
    "ModelError": ".core.errors",
    "Observations": ".observations.values",
    "PointOperator": ".forward.points",
    "Problem": ".problem.problem",
    "Program": ".programs.program",
    "Result": ".results.result",
    "Run": ".results.run",
    "Sampler": ".background.sampler",
    "SquaredExponential": ".background.covariances",
    "Status": ".core.status",
    "Twin": ".api.twin",
    "Window": ".forward.window",
    "check_adjoint": ".api.check_adjoint",
    "compare": ".experiments.compare",
    "cycle": ".api.cycle",
    "forecast": ".api.forecast",
    "least_squares": ".api.least_squares",
    "levenberg_marquardt": ".api.custom",
    "open_result": ".results.opening",
    "plot": ".report.plots",
    "predict": ".api.predict",
    "read_background": ".io.backgrounds",
    "read_observations": ".io.observations",
    "smooth": ".api.smooth",
    "solve": ".api.solve",
    "twin": ".api.twin",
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
