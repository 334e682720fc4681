"""`jchb.solve`: from a model to a result, by the method that is best for it."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jax import Array

from jchb._arrays import is_traced, standard, without_mesh
from jchb._inputs import as_choice, as_key, as_positive
from jchb._progress import shown
from jchb._random import key_words
from jchb._text import warn
from jchb.analysis.effort import Effort
from jchb.analysis.estimates import worst_part
from jchb.analysis.record import Record
from jchb.analysis.result import Result
from jchb.models.base import Model, checked_model
from jchb.run import engine, sizing, storage
from jchb.run.checkpoints import Checkpoint
from jchb.run.devices import Fleet
from jchb.run.observables import Observable, default_names, frozen_observables
from jchb.run.storage import CheckpointError
from jchb.studies.solve.methods import METHODS
from jchb.studies.solve.pilots import MOST_SWEEPS, Bench, Pilot, Plan, only_too_short
from jchb.studies.solve.search import Clock, Search


def wanted_errors(error: Any, model: Model, observables: Any) -> dict[str, float]:
    names = [name for name in default_names(model) if name not in model.vanishing]
    names += [name for name, _ in frozen_observables(model, observables)]
    if error is None or isinstance(error, Mapping):
        given = (error or {}).items()
        return {
            as_choice("observable", n, names): as_positive(e, f"the error of {n}") for n, e in given
        }
    return dict.fromkeys(names, as_positive(error, "error"))


def _chains(model: Model, devices: Any, observables: Any) -> int:
    """Few on a large lattice, where each must be warmed up; but enough to fill accelerators."""
    least = 16 if model.volume * model.width <= 2048 else 8
    return sizing.usual_chains(model, devices, observables, least=least)


def _stored(path: Any, fleet: Fleet) -> Record | None:
    with Checkpoint(path, None, fleet) as file:
        if file.stored and "solve" not in file.stored[0].setup:
            raise CheckpointError(
                f"{file.path} holds a run that solve did not make; choose another path"
            )
        if file.path:  # the first save comes after the pilots
            storage.require_writable(file.path)
        return file.stored[0] if file.stored else None


def _vacate(path: Any, fleet: Fleet) -> None:
    """Remove the run that this call has made and dropped, to make room for the next."""
    with Checkpoint(path, None, fleet) as file:
        if file.stored:
            file.path.resolve().unlink()  # a link stays


def _about(search: Search, plan: Plan, pilot: Pilot) -> dict[str, Any]:
    """What the result keeps of the search; see `analysis.attempts`."""
    name, reference = pilot.method.name, search.reference(pilot)
    # A fresh run can miss by luck what a pilot saw, unless it is much the longer.
    seen = [] if plan.sweeps > 3 * pilot.result.sweeps else pilot.doubts[len(pilot.disputes) :]
    doubts = [*pilot.disputes, *((False, f"In a pilot run: {one.reason}") for one in seen[:1])]
    words = search.compared.get(name, "not compared")
    return {
        "method": name,
        "code": pilot.code,
        "observables": bool(search.observables),
        "attempts": [one._asdict() for one in search.attempts(pilot)],
        "comparison": f"{name} {words}" if words.startswith(("agrees", "needs")) else words,
        "reference": reference and reference.stored(),
        "doubts": doubts,
        "closest": bool(plan.grade),
        "wanted": dict(search.wanted),
        "sweeps": min(plan.sweeps, 2 * pilot.result.sweeps) if plan.grade > 2 else plan.sweeps,
        "final": plan.cut or plan.grade > 2,  # a longer run would do no good
    }


def _last_word(search: Search, ran: Pilot) -> Result:
    """A doubted run that nothing sound can replace, with all that was tried after it."""
    attempts = [one._asdict() for one in search.attempts(ran)]
    about = ran.record.setup["solve"] | {"attempts": attempts, "closest": True}
    return Result(dataclasses.replace(ran.record, setup=ran.record.setup | {"solve": about}))


def _finish(run: Callable[..., Record], effort: Effort, clock: Clock, wanted: Any) -> Result:
    """The planned run. If its errors then fall short, it goes on: its means are never looked at."""
    record = run(effort, None)
    while True:
        result = Result(record)
        missing = max((worst_part(result[n].error) / size for n, size in wanted.items()), default=0)
        short = bool(wanted) and only_too_short(result)
        if record.interrupted or clock.left < 0.02 * clock.seconds or not (missing > 1 or short):
            return result
        sweeps = min(result.sweeps * max(1.3 * missing**2, 2 if short else 1.3), MOST_SWEEPS)
        record = run(dataclasses.replace(effort, sweeps=math.ceil(sweeps)), record)


@standard()
@without_mesh()
def solve(
    key: Array,
    model: Model,
    *,
    seconds: float = 60.0,
    error: float | Mapping[str, float] | None = None,
    observables: Mapping[str, Observable] | None = None,
    checkpoint: storage.PathLike | None = None,
    checkpoint_seconds: float = 30.0,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Result:
    """Try the methods in pilot runs, and give the rest of the time to the best that is sound.

    A complex sampler is first compared with an unbiased method. No pilot's data enter the result;
    `result.attempts` has what each gave. The printed result has the call that repeats its run.

    Args:
        seconds: on the clock, with compilation. That cannot be cut short, so give 30 or more.
        error: stop at this error, of the real and of the imaginary part: one for all observables,
            or a dict by name.
        observables: further ones, as for `sample`.
        checkpoint: a file for the chosen run. The same call goes on with that run, without pilots,
            for `seconds` more or until `error`.

    Ctrl-C returns the run so far, or else the best pilot, with `interrupted` set.
    """
    clock = Clock(as_positive(seconds, "seconds"))
    key, model = as_key(key), checked_model(model)
    if is_traced((key, model)) or jax.process_count() > 1:
        raise TypeError(
            "solve goes by the clock of one host, outside jit, vmap and grad. Solve once, and use "
            "the sampler that it prints with jchb.expectation or jchb.sample"
        )
    devices = None if devices is None else list(devices)
    sizing.require_room(model, Effort(1, 1, 0, "mixed"), Fleet(1, devices))
    wanted, words = wanted_errors(error, model, observables), key_words(key)
    options = {
        "checkpoint": checkpoint,
        "checkpoint_seconds": as_positive(checkpoint_seconds, "checkpoint_seconds"),
    }
    chains, shown_seconds = _chains(model, devices, observables), 0
    fleet = Fleet(chains, devices)
    sizing.require_room(model, Effort(chains, MOST_SWEEPS, 0, "mixed"), fleet)
    stored = _stored(checkpoint, fleet)
    with shown(progress, 0, math.ceil(clock.seconds), "seconds") as advance:

        def tick(_sweeps: int) -> None:
            nonlocal shown_seconds
            if (now := min(int(clock.spent), int(clock.seconds))) > shown_seconds:
                advance(now - shown_seconds)
                shown_seconds = now

        bench = Bench(key, words, chains, devices, tick)
        search = Search(bench, clock, model, observables, wanted)

        def finish(sampler: Any, about: dict[str, Any], effort: Effort, least: float) -> Result:
            def run(effort: Effort, earlier: Record | None) -> Record:
                steering = engine.Steering(max(clock.left, least), earlier, {"solve": about}, True)
                return bench.run(sampler, words, effort, observables, steering=steering, **options)

            sweeps = about["sweeps"] if wanted or about["final"] else MOST_SWEEPS
            effort = dataclasses.replace(effort, sweeps=max(sweeps, effort.sweeps))
            return _finish(run, effort, clock, {} if about["final"] else wanted)

        def planned(plan: Plan, pilot: Pilot) -> Result:
            effort = Effort(chains, 0, plan.warmup, "mixed")
            result = finish(pilot.sampler, _about(search, plan, pilot), effort, search.short)
            if plan.grade or not (again := search.reconsider(pilot, result._record)):
                return result
            if again[0].grade:
                return _last_word(search, search.pilots[pilot.method.name])
            _vacate(checkpoint, fleet)
            return planned(*again)

        try:
            if stored is None:
                result = planned(*search.choose())
            else:
                about = stored.setup["solve"] | {"wanted": wanted}
                (method,) = (one for one in METHODS if one.name == about["method"])
                sampler = method.sampler(key, model, observables)[0]
                result = finish(sampler, about, stored.effort, 0.0)
        except KeyboardInterrupt:
            if not search.pilots:
                raise
            plan, pilot = search.best()
            about = _about(search, plan, pilot) | {"code": None, "doubts": list(pilot.disputes)}
            about["comparison"] = "interrupted: this is the best pilot run; " + about["comparison"]
            setup = pilot.record.setup | {"solve": about}
            result = Result(dataclasses.replace(pilot.record, setup=setup, interrupted=True))
    if result.interrupted:
        warn(f"interrupted after {clock.spent:.0f} of {clock.seconds:g} seconds")
    return result
