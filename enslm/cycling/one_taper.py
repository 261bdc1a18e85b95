"""The localisation of an `Ensemble` for the one window of `smooth`."""

import dataclasses

from ..background.composite import localised_root
from ..background.roots import EnsembleRoot
from ..core.errors import InputError, warn
from ..core.runs import Runs
from ..forward.trajectory import Leg
from ..inversion.routes import SMALL
from ..localisation.taper import AUTO, NO_LOCALISATION, Localisation, Widths
from .problem import TimeProblem
from .tracking import Tracker


def localised(whole: TimeProblem, widths: Widths, route: str | None) -> Runs[tuple[Localisation, bool]]:
    """The taper, and whether the analysis is to apply it at the observations' sites.

    If not, it is multiplied into the covariance of `whole.prior`, which is exact however long the window. The sites
    serve a large model without an adjoint, which could not afford a run for each of that covariance's modes.
    """
    prior, schedule, first = whole.prior, whole.schedule, whole.parts[0].root
    if widths is None or not isinstance(first, EnsembleRoot):
        return NO_LOCALISATION, False
    dear = whole.size > SMALL and whole.errors is None and not whole.derivatives.usable
    at_sites = route == "local" or (route is None and dear)
    members = prior.latent(prior.controls(first.rank, whole.context.rng("members")))
    members[:, : first.size] = first.mean + first.inflation * (first.members - first.mean)
    localisation = Localisation.of(widths, whole.states.fields)
    if at_sites or localisation.undecided:
        tracker = Tracker.of(whole, widths)
        if tracker is None:
            warn("localization='auto' has no effect, since the observations have no positions. Give a half-width.")
            return NO_LOCALISATION, False
        observed = tuple(k for k, rows in enumerate(schedule.members) if rows.size)
        localisation = yield from tracker.place({}, members, Leg(0, observed if at_sites else observed[:1]), 1.0)
    if localisation.kernel is None:
        return NO_LOCALISATION, False
    if at_sites:
        whole.set_root(EnsembleRoot(members, members.mean(axis=0)))
        return localisation, True
    try:
        kernel = dataclasses.replace(localisation.kernel, points=localisation.kernel.points[: first.size])
        whole.set_root(localised_root(first, kernel))
    except InputError as error:
        if widths != AUTO:
            raise
        warn(f"localization='auto' has no effect. {error}")
        return NO_LOCALISATION, False
    return localisation, False
