"""`jchb.solve`: from a model to a result, by the method that is best for it."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jax import Array

from jchb._arrays import is_traced, standard, without_mesh
from jchb._budget import OutOfTime
from jchb._inputs import as_choice, as_key, as_positive
from jchb._progress import shown
from jchb._random import key_words
from jchb._text import warn
from jchb._types import AnyArray
from jchb.actions.model import Model
from jchb.actions.sites import SiteModel, checked_model
from jchb.analysis.effort import Effort
from jchb.analysis.estimates import worst_part
from jchb.analysis.record import Record
from jchb.analysis.result import Result
from jchb.analysis.setup import Solved
from jchb.run import engine, sizing, storage
from jchb.run.checkpoints import Checkpoint
from jchb.run.devices import Devices, Fleet
from jchb.run.observables import Observables, default_names, frozen_observables
from jchb.run.storage import CheckpointError
from jchb.samplers.adopted import checked_sampler
from jchb.samplers.base import FullSampler
from jchb.samplers.checks import Finding
from jchb.studies.methods import by_name
from jchb.studies.solve.pilots import MOST_SWEEPS, Bench, Pilot, Plan, Saving, only_too_short
from jchb.studies.solve.search import Clock, Search

Errors = float | Mapping[str, float] | None  # one for all observables, or by name
_WELL_BEYOND = 2  # in sweeps
# A run that has its wanted error may go on until it is fine enough to be confirmed. That may take
# this share of the time that is left, and so many times what has been spent.
_SPARE = 0.8
_WAIT = 2.0


def wanted_errors(
    error: Errors, model: SiteModel, observables: Observables | None
) -> dict[str, float]:
    names = [name for name in default_names(model) if name not in model.vanishing]
    names += [name for name, _ in frozen_observables(model, observables)]
    if error is None or isinstance(error, Mapping):
        given = (error or {}).items()
        return {
            as_choice("observable", n, names): as_positive(e, f"the error of {n}") for n, e in given
        }
    return dict.fromkeys(names, as_positive(error, "error"))


def _chains(model: SiteModel, devices: Devices, observables: Observables | None) -> int:
    """Few on a large lattice, where each must be warmed up; but enough to fill accelerators."""
    least = 16 if model.volume * model.space.width <= 2048 else 8
    return sizing.usual_chains(model, devices, observables, least=least)


def _stored(path: storage.PathLike | None, fleet: Fleet) -> Record | None:
    with Checkpoint(path, None, fleet) as file:
        if file.stored and file.stored[0].setup.solve is None:
            raise CheckpointError(
                f"{file.path} holds a run that solve did not make; choose another path"
            )
        if file.path:  # the first save comes after the pilots
            storage.require_writable(file.path)
        return file.stored[0] if file.stored else None


def _vacate(path: storage.PathLike | None, fleet: Fleet) -> None:
    """Remove the run that this call has made and dropped, to make room for the next."""
    with Checkpoint(path, None, fleet) as file:
        if file.stored:
            file.path.resolve().unlink()  # a link stays


def _about(search: Search, plan: Plan, pilot: Pilot) -> Solved:
    """What the result keeps of the search."""
    name = pilot.method.name
    reference = next(iter(search.jury.references(pilot)), None)
    # A fresh run can miss by luck what a pilot saw, unless it is much the longer.
    seen = [] if plan.sweeps > 3 * pilot.result.sweeps else pilot.own_doubts
    doubts = [
        *_plain(pilot.disputes),
        *((False, f"In a pilot run: {one.reason}") for one in seen[:1]),
    ]
    witness = search.jury.witness(pilot)
    sweeps = min(plan.sweeps, 2 * pilot.result.sweeps) if plan.grade > 2 else plan.sweeps
    resolving = pilot.sweeps_to_resolve()
    cheap = resolving / pilot.speed < min(_SPARE * search.clock.left, _WAIT * search.clock.spent)
    if witness and witness.ours is None and cheap and not (plan.cut or plan.grade):
        sweeps = max(sweeps, math.ceil(resolving))
    return Solved(
        method=name,
        code=pilot.code,
        observables=bool(search.observables),
        attempts=tuple(search.attempts(pilot)),
        comparison="\n".join(search.jury.words(pilot)),
        reference=reference.stored() if reference else None,
        doubts=doubts,
        closest=bool(plan.grade),
        wanted=dict(search.wanted),
        sweeps=sweeps,
        final=plan.cut or plan.grade > 2,
        witness=witness,
    )


def _plain(findings: Sequence[Finding]) -> list[tuple[bool, str]]:
    return [(bool(one.failed), one.reason) for one in findings]


def _with(record: Record, about: Solved) -> Record:
    return record.with_setup(dataclasses.replace(record.setup, solve=about))


def _last_word(search: Search, ran: Pilot) -> Result:
    """A doubted run that nothing sound can replace, with all that was tried after it."""
    assert ran.record.setup.solve is not None
    attempts = tuple(search.attempts(ran))
    about = dataclasses.replace(ran.record.setup.solve, attempts=attempts, closest=True)
    return Result(_with(ran.record, about))


def _as_pilot(search: Search, about: Solved, pilot: Pilot) -> Solved:
    """For a result that holds the pilot's own sweeps, and so shows its doubts itself."""
    key = np.asarray(search.bench.words).tolist()
    return dataclasses.replace(about, doubts=_plain(pilot.disputes), key=key)


def _best_pilot(search: Search, interrupted: bool) -> Result:
    """After Ctrl-C, or if the chosen run was not warm when the time was up."""
    plan, pilot = search.best()
    about = _as_pilot(search, _about(search, plan, pilot), pilot)
    cause = "interrupted" if interrupted else "time ran out"
    words = f"{cause}: this is the best pilot run\n{about.comparison}"
    record = _with(pilot.record, dataclasses.replace(about, comparison=words))
    return Result(dataclasses.replace(record, interrupted=interrupted))


def _finish(
    run: Callable[..., Record],
    effort: Effort,
    earlier: Record | None,
    clock: Clock,
    wanted: Mapping[str, float],
) -> Result:
    """The planned run. If its errors then fall short, it goes on: its means are never looked at."""
    record = run(effort, earlier)
    while True:
        result = Result(record)
        missing = max((worst_part(result[n].error) / size for n, size in wanted.items()), default=0)
        short = bool(wanted) and only_too_short(result)
        if record.interrupted or clock.left < 0.02 * clock.seconds or not (missing > 1 or short):
            return result
        sweeps = min(result.sweeps * max(1.3 * missing**2, 2 if short else 1.3), MOST_SWEEPS)
        record = run(dataclasses.replace(effort, sweeps=math.ceil(sweeps)), record)


@dataclasses.dataclass
class _Finishing:
    """The chosen run, which gets the rest of the time."""

    search: Search
    saving: Saving
    fleet: Fleet

    def _run(
        self, sampler: FullSampler, about: Solved, effort: Effort, begun: Record | None = None
    ) -> Result:
        """`begun` is a run to go on with. Even if no time is left, a new one gets a little."""
        search = self.search
        bench = search.bench
        least = 0 if begun else search.short
        words: AnyArray = bench.words
        if begun and about.key == np.asarray(words).tolist():
            words = np.array(begun.setup.key, np.uint32)

        def run(effort: Effort, earlier: Record | None) -> Record:
            steering = engine.Steering(max(search.clock.left, least), earlier, about, quiet=True)
            return bench.run(sampler, words, effort, search.observables, steering, self.saving)

        sweeps = about.sweeps if search.wanted or about.final else MOST_SWEEPS
        effort = dataclasses.replace(effort, sweeps=max(sweeps, effort.sweeps))
        return _finish(run, effort, begun, search.clock, {} if about.final else search.wanted)

    def planned(self, plan: Plan, pilot: Pilot) -> Result:
        """A new run, unless the time is too short for one that is well beyond the pilot."""
        search = self.search
        about = _about(search, plan, pilot)
        room = search.clock.left * pilot.speed - plan.warmup
        with search.budget():
            if room < _WELL_BEYOND * pilot.result.sweeps:
                about = _as_pilot(search, about, pilot)
                effort = pilot.record.effort
                effort = dataclasses.replace(effort, sweeps=effort.sweeps + 1)
                result = self._run(pilot.sampler, about, effort, pilot.record)
            else:
                effort = Effort(search.bench.chains, 0, plan.warmup, "mixed")
                result = self._run(pilot.sampler, about, effort)
        if plan.grade or not (again := search.reconsider(pilot, result._record)):
            return result
        if again[0].grade:
            return _last_word(search, search.pilots[pilot.method.name])
        _vacate(self.saving.path, self.fleet)
        return self.planned(*again)

    def resumed(self, stored: Record) -> Result:
        search = self.search
        assert stored.setup.solve is not None
        about = dataclasses.replace(stored.setup.solve, wanted=dict(search.wanted))
        if about.closest:  # it may only have lacked the time
            about = dataclasses.replace(about, final=False)
        made = by_name(about.method).sampler(search.bench.key, search.model, search.observables)
        return self._run(checked_sampler(made.sampler), about, stored.effort, stored)


def _ticker(clock: Clock, advance: Callable[[int], object]) -> Callable[[int], None]:
    """What a run tells of its sweeps; it moves a bar that counts seconds."""
    shown_seconds = 0

    def tick(_sweeps: int) -> None:
        nonlocal shown_seconds
        if (now := min(int(clock.spent), int(clock.seconds))) > shown_seconds:
            advance(now - shown_seconds)
            shown_seconds = now

    return tick


@standard()
@without_mesh()
def solve(
    key: Array,
    model: Model,
    *,
    seconds: float = 60.0,
    error: Errors = None,
    observables: Observables | None = None,
    checkpoint: storage.PathLike | None = None,
    checkpoint_seconds: float = 30.0,
    devices: Devices = None,
    progress: bool | None = None,
) -> Result:
    """Try the methods in pilot runs, and give the rest of the time to the best that is sound.

    The cheapest unbiased method comes first. The best is then compared with an independent one,
    which `result.confirmed_by` names, and with tempering if the action may have several phases.
    `result.attempts` has what each gave. The printed result has the call that repeats its run.
    Ctrl-C returns the run so far, or else the best pilot, with `interrupted` set.

    Args:
        key: a JAX random key.
        model: any; the methods that do not apply to it are left out.
        seconds: on the clock, with compilation. From 30 up it is overrun by at most a tenth,
            unless the first method alone takes longer to compile.
        error: stop at this error, of the real and of the imaginary part: one for all observables,
            or a dict by name.
        observables: further ones, as for `sample`.
        checkpoint: a file for the chosen run. The same call goes on with that run, without pilots,
            for `seconds` more or until `error`.
        checkpoint_seconds, devices, progress: as for `sample`.

    Returns:
        A `Result`.

    Raises:
        TypeError: under `jit`, `vmap` or `grad`, or on several hosts.
        ValueError: if no method can run the model, or `error` names an unknown observable.
        CheckpointError: if the file is damaged, in use, or of another run.
    """
    clock = Clock(as_positive(seconds, "seconds"))
    key = as_key(key)
    model = checked_model(model)
    if is_traced((key, model)) or jax.process_count() > 1:
        raise TypeError(
            "solve goes by the clock of one host, outside jit, vmap and grad. Solve once, and use "
            "the sampler that it prints with jchb.expectation or jchb.sample"
        )
    devices = None if devices is None else list(devices)
    size = sizing.size_of_model(model)
    sizing.require_room(size, Effort(1, 1, 0, "mixed"), Fleet(1, devices))
    wanted = wanted_errors(error, model, observables)
    saving = Saving(checkpoint, as_positive(checkpoint_seconds, "checkpoint_seconds"))
    chains = _chains(model, devices, observables)
    fleet = Fleet(chains, devices)
    sizing.require_room(size, Effort(chains, MOST_SWEEPS, 0, "mixed"), fleet)
    stored = _stored(checkpoint, fleet)
    with shown(progress, 0, math.ceil(clock.seconds), "seconds") as advance:
        bench = Bench(key, key_words(key), chains, devices, _ticker(clock, advance))
        search = Search(bench, clock, model, observables, wanted)
        finishing = _Finishing(search, saving, fleet)
        try:
            result = finishing.resumed(stored) if stored else finishing.planned(*search.choose())
        except (KeyboardInterrupt, OutOfTime) as stop:
            if not search.pilots:
                raise
            result = _best_pilot(search, isinstance(stop, KeyboardInterrupt))
    if result.interrupted:
        warn(f"interrupted after {clock.spent:.0f} of {clock.seconds:g} seconds")
    return result
