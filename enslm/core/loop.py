"""Algorithm 1 of Bergou, Diouane, Kungurtsev and Royer: Levenberg-Marquardt with random models.

At iteration j, with a random model m(x + s) = |r + J s|^2 / 2 and estimates f0 and fs of the cost
at x and x + s:

    gamma = mu |J'r|
    s     ~ argmin m(x + s) + gamma |s|^2 / 2
    rho   = (f0 - fs) / (m(x) - m(x + s) - gamma |s|^2 / 2)

If rho >= eta1 and |J'r| >= eta2 / mu, the step is taken and mu falls to max(mu / lambda, mu_min).
Otherwise x stays and mu rises to lambda mu. Every feature of the package is an `Estimator`: a way
to supply the model and the two estimates.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

from .quadratic import Quadratic
from .runs import Array, Context, Runs
from .settings import LoopSettings
from .status import Halt, Status, Stop
from .steps import STEP_SOLVERS

MU_MAX = 1e100


class Estimator(ABC):
    """Supplies the loop with quadratics and cost estimates."""

    mu0 = 1.0
    mu_min = 1e-12
    step_solver = "exact"
    samples = 0
    """The sample size behind the latest quadratic: draws, rows, repeats or directions."""

    @abstractmethod
    def quadratic(self, x: Array, mu: float, j: int) -> Runs[Quadratic]:
        """The paper's model m around `x`."""

    @abstractmethod
    def estimates(self, x: Array, steps: list[Array], mu: float, j: int) -> Runs[tuple[float, Sequence[float]]]:
        """f0, and fs for each step. NaN rejects a step."""

    def update(self, x: Array, steps: list[Array], chosen: int | None) -> Array:
        """Take note of the loop's decision, and return the next iterate."""
        return x if chosen is None else x + steps[chosen]

    def verdict(self, quadratic: Quadratic) -> Stop | None:
        """A reason to stop that needs knowledge of the noise or of the problem."""
        return None

    def state(self, x: Array) -> Array:
        """The iterate as the callback should see it."""
        return x.copy()


def scaled_gradient(quadratic: Quadratic, index: int) -> float:
    """|J'r| / |r|^((2^(i+1) - 1) / 2^i), and zero where the residual is."""
    scale = quadratic.residual_norm ** (2 - 2.0**-index)
    return quadratic.gradient_norm / scale if scale > 0 and quadratic.residual_norm > 0 else 0.0


def paper_test(quadratic: Quadratic, settings: LoopSettings) -> Stop | None:
    """The paper's stopping test, applied to the quadratic."""
    if settings.eps_p is not None and quadratic.residual_norm <= settings.eps_p:
        return Stop(Status.RESIDUAL, f"The residual norm {quadratic.residual_norm:.3g} is within eps_p.")
    if settings.eps_d is not None:
        gradient = scaled_gradient(quadratic, settings.gradient_index)
        if gradient <= settings.eps_d:
            return Stop(Status.GRADIENT, f"The scaled gradient {gradient:.3g} is within eps_d.")
    return None


def minimise(estimator: Estimator, x: Array, settings: LoopSettings, context: Context) -> Runs[tuple[Array, Stop]]:
    """Iterate from `x` until a test fires or the driver halts the run. Returns the last iterate and why."""
    solver = STEP_SOLVERS[settings.step_solver or estimator.step_solver]
    mu_min = settings.mu_min or min(estimator.mu_min, settings.mu0 or math.inf)
    mu = max(settings.mu0 or estimator.mu0, mu_min)
    try:
        for j in range(settings.max_iterations):
            quadratic = yield from estimator.quadratic(x, mu, j)
            gradient = quadratic.gradient_norm
            stop = paper_test(quadratic, settings) or estimator.verdict(quadratic)
            f0, fs, rho, chosen = 0.5 * quadratic.residual_norm**2, math.nan, math.nan, None
            steps: list[Array] = []

            # The test on eta2 comes first, so that no model run goes to a step that it would reject.
            if gradient > 0 and gradient >= settings.eta2 / mu and (stop is None or stop.last_step):
                mus = [mu * settings.lam**k for k in range(settings.trials)]
                gammas = [value * gradient for value in mus]
                steps = [quadratic.feasible(solver(quadratic, gamma), gamma) for gamma in gammas]
                f0, costs = yield from estimator.estimates(x, steps, mu, j)
                for k, (s, gamma, cost) in enumerate(zip(steps, gammas, costs)):
                    predicted = quadratic.decrease(s, gamma)
                    ratio = (f0 - cost) / predicted if predicted > 0 else math.nan
                    if ratio >= settings.eta1 and (chosen is None or cost < fs):
                        chosen = k
                    if chosen is None or chosen == k:
                        mu, fs, rho = mus[k], cost, ratio

            x = estimator.update(x, steps, chosen)
            accepted = chosen is not None
            record = {
                "cost": fs if accepted else f0,
                "f0": f0,
                "fs": fs,
                "rho": rho,
                "mu": mu,
                "gamma": mu * gradient,
                "gradient_norm": gradient,
                "accepted": accepted,
                "sample_size": estimator.samples,
            }
            mu = max(mu / settings.lam, mu_min) if accepted else settings.lam * mu

            if context.report(record, lambda x=x: estimator.state(x)) and stop is None:  # type: ignore[misc]
                stop = Stop(Status.CALLBACK, "The callback stopped the run.")
            if stop is None and mu > MU_MAX:
                stop = Stop(Status.STALLED, "No step is accepted, however short. Check the derivatives.")
            if stop is not None:
                return x, stop
    except Halt as halt:
        return x, halt.stop
    return x, Stop(
        Status.MAX_ITERATIONS, f"Not converged after {settings.max_iterations} iterations. Raise max_iterations."
    )
