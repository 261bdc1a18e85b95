"""A model, a background and observations in time, checked and flattened for `cycle` and `smooth`."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..background.composite import block_root
from ..background.covariances import root_of
from ..background.prior import Background, Prior
from ..background.roots import MatrixRoot, Root
from ..background.transforms import Transform
from ..core.errors import InputError, nearest
from ..core.failures import redraw, require_majority
from ..core.runs import Array, Batch, Context, Key, Runs, succeeded
from ..core.shortcuts import every
from ..core.status import Status
from ..execution.driver import Driver
from ..forward.clock import TIME
from ..forward.external import Course, on_course
from ..forward.stepping import Stepper, TimeModel, accepts
from ..forward.trajectory import Leg, Trajectory
from ..grids.coordinates import find, is_date
from ..grids.layout import Layout, State
from ..inversion.routes import SMALL
from ..localisation.taper import NO_LOCALISATION, Localisation
from ..observations.placed import for_a_run_in_time
from ..observations.schedule import Schedule
from ..observations.values import Observations
from ..problem.flat import FlatProblem, ModelErrors
from ..problem.problem import check_inputs
from .derivatives import TimeDerivatives

FATAL = (Status.MAX_EVALUATIONS, Status.MODEL_FAILED, Status.CALLBACK)
"""The ends of one window's analysis after which no other is tried."""


class TimeProblem:
    """The unknowns are the state, followed by any model parameters."""

    def __init__(
        self,
        model: TimeModel,
        background: Background,
        observations: Observations,
        context: Context,
        *,
        operator: Any,
        times: Any,
        start: Any,
        time_unit: str,
        parameters: Mapping[str, Background] | None,
        model_error: Any,
    ) -> None:
        check_inputs(background, observations)
        self.context, self.background, self.parameters = context, background, dict(parameters or {})
        stepper = Stepper.of(model)
        _check_parameters(stepper, self.parameters)
        observations, operator = for_a_run_in_time(observations, operator, times)
        state, date = _without_time(background.mean)
        start = date if start is None and _dated(observations, times) else start
        self.start, self.states = start, Layout(_with_model_labels(state, stepper), "The background")
        self.schedule = Schedule(observations, self.states, operator, times, start, time_unit)
        layouts = {name: prior._layout for name, prior in self.parameters.items()}
        course = Course(self.schedule.times, self.schedule.labels[0], time_unit, self.states, layouts)
        stepper = Stepper.of(on_course(model, course))
        self.function = Trajectory(stepper, self.states, layouts, self.schedule.times, self.schedule.reader)
        self.size = self.function.size
        self.derivatives = TimeDerivatives(self.function, self.schedule.reader, context)
        named = {"background": background} | {f"parameter {name}": prior for name, prior in self.parameters.items()}
        self.parts = [prior._prior(context, name) for name, prior in named.items()]
        """The priors of the state and of each parameter, before any draw."""
        if context.checkpoint_format == 1:  # its Samplers drew once, in this process
            self.parts = [Driver(None, context).run(self._settled(part)) for part in self.parts]
            self.parts = [dataclasses.replace(part, fingerprint=None) for part in self.parts]
        self.prior = _joint(self.parts)
        self._roots = [part.root for part in self.parts]
        reading = self.schedule.reader.operator
        self.linear = stepper.linear and (reading is None or reading.linear)
        self.linear &= not (self.parameters or self.prior.transform)
        self.errors: Root | None = None
        """The root of the model-error covariance."""
        if model_error is not None:
            if self.prior.transform and min(span.start for span, *_ in self.prior.transform.limits) < self.states.size:
                raise InputError("model_error cannot be combined with a transform of the state. Drop one of them.")
            self.errors = root_of(model_error, self.states, "The model-error covariance")
            if self.parameters:
                self.errors = block_root([self.errors, MatrixRoot(np.zeros((1, self.size - self.states.size)))])

    def _settled(self, prior: Prior) -> Runs[Prior]:
        return prior if prior.unknown is None else (yield from prior.unknown.settled(prior, self.context))

    def draw_members(self, size: int) -> Runs[None]:
        """Give `prior` the root that the first members come from, where nothing else is asked of a Sampler."""
        state, *parameters = self.parts
        drawn = [state if state.unknown is None else (yield from state.unknown.as_ensemble(state, size, self.context))]
        for part in parameters:
            drawn.append((yield from self._settled(part)))
        self.prior = _joint(drawn)

    def draw_for_window(self, progress: float) -> Runs[bool]:
        """Renew `prior` with each Sampler's fresh draws. True if its root has changed."""
        drawn = []
        for part in self.parts:
            drawn.append((yield from part.unknown.for_window(part, progress, self.context)) if part.unknown else part)
        if changed := any(part.root is not root for part, root in zip(drawn, self._roots)):
            self.prior, self._roots = _joint(drawn), [part.root for part in drawn]
        return changed

    def set_root(self, root: Root) -> None:
        """Replace the covariance of the state, or of all the unknowns."""
        if root.size == self.size:
            self.parts = [dataclasses.replace(self.prior, root=root)]
        else:
            self.parts[0] = dataclasses.replace(self.parts[0], root=root)
        self.prior, self._roots = _joint(self.parts), [part.root for part in self.parts]

    @property
    def sampled(self) -> bool:
        """Whether any prior has yet to be drawn."""
        return any(part.unknown for part in self.parts)

    def notes(self) -> dict[str, object]:
        """What the result says of any draws, and of the calls of a tangent and an adjoint."""
        supplies = [part.unknown.draws for part in self.parts if part.unknown]
        counts = {"draws": sum(s.asked for s in supplies), "failed_draws": sum(s.failed for s in supplies)}
        drawn = {"covariance": self.prior.description, **counts} if supplies else {}
        return {**drawn, **self.context.derivative_calls}

    def window(
        self,
        prior: Prior,
        leg: Leg,
        members: int,
        route: str | None,
        localisation: Localisation = NO_LOCALISATION,
        cycled: bool = False,
    ) -> FlatProblem:
        """The inverse problem for the unknowns at the leg's start. Few controls use no adjoint unasked."""
        leg = Leg(leg.start, leg.observe, (), self.errors is not None)
        few = route is None and prior.root.rank <= max(SMALL, members)
        return FlatProblem(
            prior,
            self.schedule.data(leg.observe),
            members,
            self.linear,
            localisation=localisation,
            derivatives=None if few else self.derivatives.along(leg, prior.root),
            leg=leg,
            model_errors=self._model_errors(leg),
            cycled=cycled,
            states=self.states,
        )

    def _model_errors(self, leg: Leg) -> ModelErrors | None:
        if self.errors is None:
            return None
        times, clock = tuple(range(leg.start, leg.observe[-1] + 1)), self.schedule.times
        elapses = (True, *(clock[k] > clock[k - 1] for k in times[1:]))
        counts = tuple(self.schedule.members[k].size if k in leg.observe else 0 for k in times)
        return ModelErrors(self.errors, times, elapses, counts)

    def batch(self, latent: Array, leg: Leg, key: Key, width: int, retries: int = 0) -> Batch:
        """A request to run transformed states along a leg that has `width` predictions."""
        states = self.prior.transform.to_physical(latent)
        return Batch(states, key, width + len(leg.keep) * self.size, retries, job=leg)

    def propagate(self, latent: Array, leg: Leg, key: Key, width: int = 0) -> Runs[tuple[Array, Array]]:
        """Members' predictions, `width` in all, and their physical states as (time, member, unknown)."""
        if max((leg.start, *leg.keep)) == leg.start and not leg.observe:
            return latent[:, :0], self.prior.transform.to_physical(latent)[None]
        outputs = yield self.batch(latent, leg, key, width, retries=6 if len(latent) == 1 else 2)
        alive = succeeded(outputs)
        if not every(alive):
            require_majority(self.context, alive)
            redraw([outputs], alive, self.context.rng(*key, "redraw"))
        return outputs[:, :width], outputs[:, width:].reshape(len(latent), len(leg.keep), self.size).swapaxes(0, 1)

    def parameter_values(self, rows: Array, lead: tuple[str, ...], suffix: str = "") -> dict[str, Any]:
        """The parameters in rows that hold them all, as xarray variables."""
        variables, start = {}, 0
        for name, layout in self.function.parameters.items():
            field = layout.fields[0]
            dims = tuple(field.labels.dims if layout.labelled else (f"{name}_{d}" for d in field.labels.dims))
            variables[name + suffix] = lead + dims, field.expand(rows[..., start : start + layout.size].copy())
            start += layout.size
        return variables


def _joint(priors: list[Prior]) -> Prior:
    """Of independent parts, one after another."""
    if len(priors) == 1:
        return priors[0]
    starts = np.cumsum([0, *(prior.mean.size for prior in priors)]).tolist()
    limits = tuple(
        (slice(span.start + offset, span.stop + offset), low, high)
        for prior, offset in zip(priors, starts)
        for span, low, high in prior.transform.limits
    )
    mean, root = np.concatenate([prior.mean for prior in priors]), block_root([prior.root for prior in priors])
    fingerprint = [prior.fingerprint for prior in priors] if any(prior.fingerprint for prior in priors) else None
    return Prior(mean, root, Transform(limits), priors[0].description, fingerprint=fingerprint)


def _check_parameters(model: Stepper, parameters: Mapping[str, Background]) -> None:
    for name, prior in parameters.items():
        if not isinstance(prior, Background) or prior._layout.shell is not None:
            raise InputError(
                f"The parameter {name!r} needs a prior of one number or array, such as Gaussian(8.0, std=1.0)."
            )
        if not accepts(model.step, name):
            accepted = inspect.signature(model.step).parameters
            raise InputError(
                f"The model takes no parameter {name!r}. {nearest(name, list(accepted)[3:] or ['(none)'])}"
            )


def _without_time(state: State) -> tuple[State, Any]:
    """A state without its `time`, and its date if it has one. Restart files keep that along a dimension of one."""
    if not isinstance(state, xr.DataArray | xr.Dataset):
        return state, None
    if state.sizes.get(TIME, 1) > 1:
        raise InputError("The background is the state at one time. Select it with isel(time=...).")
    name = TIME if TIME in state.coords else find(state, "time")
    dates = np.empty(0) if name is None else state[name].values.ravel()
    state = state.isel({TIME: 0}, missing_dims="ignore").drop_vars(TIME, errors="ignore")
    return state, dates[0] if dates.size == 1 and is_date(dates) else None


def _dated(observations: Observations, times: Any) -> bool:
    """Whether the observations' times are dates."""
    coordinates = getattr(observations.values, "coords", {})
    return is_date(np.asarray(coordinates.get(TIME, times)))


def _with_model_labels(state: State, model: Stepper) -> State:
    """A plain state takes the labels of the model's template, and a labelled one the coordinates that it lacks."""
    template = model.template
    if not isinstance(template, xr.DataArray) or isinstance(state, xr.Dataset):
        return state
    if np.shape(state) != template.shape:
        raise InputError(f"The background has shape {np.shape(state)}, but the model's state has {template.shape}.")
    if not isinstance(state, xr.DataArray):
        return template.copy(data=np.ma.filled(state, np.nan))
    for dim, own in zip(state.dims, template.dims):
        if dim not in state.coords:
            state = state.assign_coords({dim: (dim, template[own].values, template[own].attrs)})
        elif "period" in template[own].attrs and "period" not in state[dim].attrs and state[dim].dtype.kind in "fiu":
            period = abs(float(state[dim][1] - state[dim][0])) * state.sizes[dim]
            state = state.assign_coords({dim: state[dim].assign_attrs(period=period)})
    return state
