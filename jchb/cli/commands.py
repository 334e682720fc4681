"""What each command does."""

import argparse
import functools
import math
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jchb._arrays import complex_dtype
from jchb._inputs import as_choice, as_count, as_positive, as_shape
from jchb._random import key_words
from jchb._text import warn
from jchb.analysis import report
from jchb.analysis.effort import CHAINS, checked_effort
from jchb.analysis.record import Record
from jchb.analysis.result import Result
from jchb.cli import models
from jchb.cli.output import Outcome, require_writable, say, shapes_of
from jchb.cli.parser import EFFORT, METHODS
from jchb.models.base import Model
from jchb.run import locks, sizing, starts, storage
from jchb.run.devices import Fleet
from jchb.run.sample import sample
from jchb.samplers.cooled import cooled
from jchb.samplers.heat_bath.sampler import heat_bath
from jchb.samplers.langevin.sampler import langevin
from jchb.samplers.reweighting.sampler import reweighting
from jchb.studies import reproduce
from jchb.studies.fit_contour import fit_contour
from jchb.studies.saving import load
from jchb.studies.scan import Scan, labelled, results_of, scan
from jchb.studies.solve.each import solve_each
from jchb.studies.solve.solve import solve

_NAMED_STARTS = "mixed", "hot", "cold"
_SAMPLERS: dict[str, Any] = {
    "heat-bath": functools.partial(heat_bath, progress=True),
    "langevin": langevin,
    "reweighting": reweighting,
}


def _key(seed: Any) -> jax.Array:
    """`jax.random.key(seed)` as it is in float64: in float32 that drops the high bits."""
    seed = as_count(seed, "seed", least=0)
    if seed >= 2**63:
        raise ValueError(f"seed must be below 2^63, not {seed}")
    return jax.random.wrap_key_data(jnp.array(divmod(seed, 2**32), jnp.uint32), impl="threefry2x32")


def _sampler(arguments: argparse.Namespace, model: Model) -> Any:
    remedies: dict[str, Any] = {"integrate": True} if arguments.integrate else {}
    if arguments.contour:
        remedies["contour"] = fit_contour(_key(arguments.seed), model, **remedies, progress=True)
    sampler = _SAMPLERS[arguments.method](model, **remedies)
    return cooled(sampler) if arguments.cooled else sampler


def _require_fitting(arguments: argparse.Namespace) -> None:
    auto = as_choice("method", arguments.method, METHODS) == "auto"
    if (arguments.integrate or arguments.contour) and arguments.method != "reweighting":
        raise ValueError("--integrate and --contour belong to --method reweighting")
    if not auto and (arguments.seconds, arguments.error) != (None, None):
        raise ValueError("--seconds and --error belong to --method auto")
    for flag, default in (EFFORT | {"cooled": False}).items():
        if auto and getattr(arguments, flag) != default:
            raise ValueError(f"--method auto chooses --{flag} itself: give it --seconds or --error")


def _stored_run(arguments: argparse.Namespace) -> Record | None:
    """The first in the checkpoint. What is wrong with that file is said before any long work."""
    if arguments.checkpoint is None:
        return None
    storage.require_plain(path := storage.as_target(arguments.checkpoint))
    if locks.held(path):
        raise ValueError(f"{path} is in use by another job that is still running")
    if storage.holds_something(path):
        return storage.read(path)[0][0][0]
    storage.require_writable(path)
    return None


def _start(arguments: argparse.Namespace, stored: Record | None) -> Any:
    """A checkpoint has the chains, whatever has become of the file from which they began."""
    text = arguments.start
    if text in _NAMED_STARTS:
        return text
    if stored is not None and stored.effort.start == "given":
        say(f"jchb: going on from {arguments.checkpoint}; {text} is not read again", sys.stderr)
        return starts.own_start(stored)
    if not ("." in text or storage.as_path(text).is_file()):
        return text
    if isinstance(found := load(text), Scan):
        raise ValueError(f"--start takes the fields of one run, and {text} holds a scan")
    same_seed = found._record.setup["key"] == key_words(_key(arguments.seed)).tolist()
    if same_seed and arguments.command == "run":
        warn(
            f"{text} was made with this --seed too. This run replays its random numbers, and is "
            "not independent of it. Give another seed, or extend that run with --checkpoint"
        )
    return found.fields


def _require_lattice_room(arguments: argparse.Namespace, runs: int) -> None:
    """From what was typed, since even to make the model can take gigabytes."""
    if arguments.shape is not None:
        with warnings.catch_warnings(action="ignore"):  # the model's shape gives any warning
            lattice = sizing.Lattice(math.prod(as_shape(arguments.shape, 1)))
        from_a_file = arguments.checkpoint or arguments.start not in _NAMED_STARTS
        fewest = 1 if from_a_file or arguments.method == "auto" else CHAINS
        effort = checked_effort(arguments.chains or fewest, 1, 0)
        sizing.require_room(lattice, effort, Fleet(effort.chains * runs, None))


def _options(arguments: argparse.Namespace, model: Model, runs: int | None) -> dict[str, Any]:
    """Those of `sample` or of `solve`, checked before any long work. `runs` are those of a scan."""
    stored = _stored_run(arguments)
    as_positive(arguments.checkpoint_seconds, "checkpoint-seconds")
    _key(arguments.seed)
    options = {name: getattr(arguments, name) for name in ("checkpoint", "checkpoint_seconds")}
    if arguments.method == "auto":
        seconds = as_positive(60 if arguments.seconds is None else arguments.seconds, "seconds")
        options |= {"seconds": seconds, "error": arguments.error}
    else:
        options |= {name: getattr(arguments, name) for name in EFFORT}
        options["start"] = _start(arguments, stored)
        if arguments.chains is None:
            chains = sizing.given_chains(options["start"], arguments.checkpoint, model)
            options["chains"] = chains or sizing.usual_chains(model, None, runs=runs or 1)
        effort = checked_effort(*(options[name] for name in EFFORT))
        sizing.require_room(model, effort, Fleet(effort.chains * (runs or 1), None))
        if effort.fields is not None:
            starts.checked_fields(effort, model)
    shapes = {}
    if arguments.plot:
        field = jax.ShapeDtypeStruct(model.field_shape, complex_dtype())
        shapes = {n: one.shape for n, one in jax.eval_shape(model.observables, field).items()}
    require_writable(arguments, shapes, runs is not None)
    return options | {"progress": True}


def _outcome(found: Result | Scan, setup: float = 0.0) -> Outcome:
    summary, results = found.to_dict(), results_of(found)
    seconds = {key: sum(one.seconds[key] for one in results) for key in ("setup", "sampling")}
    seconds["setup"] += setup
    lines = [str(found)]
    for where, one in labelled(found) if isinstance(found, Scan) else ():
        lines += report.verdict_lines("", [where + reason for reason in one.reasons[:1]])[1:]
    lines.append("{setup:.1f} s of setup, {sampling:.1f} s of sampling".format(**seconds))
    status = 130 if found.interrupted else int(any(one.verdict == "failed" for one in results))
    return Outcome(summary | {"seconds": seconds}, "\n".join(lines), status, found)


def _run(arguments: argparse.Namespace) -> Outcome:
    began = time.perf_counter()
    _require_fitting(arguments)
    family = models.family(arguments)
    _require_lattice_room(arguments, 1)
    model = family()
    options, key = _options(arguments, model, None), _key(arguments.seed)
    if arguments.method == "auto":
        seconds = options["seconds"]
        options["seconds"] = max(seconds - (time.perf_counter() - began), seconds / 2)
        return _outcome(solve(key, model, **options))
    sampler = _sampler(arguments, model)
    building = time.perf_counter() - began
    return _outcome(sample(key, sampler, **options), building)


def _scan(arguments: argparse.Namespace) -> Outcome:
    began = time.perf_counter()
    _require_fitting(arguments)
    family = models.family(arguments)
    name, values = models.scanned(arguments.over, family)
    _require_lattice_room(arguments, len(values))
    first, *others = values.tolist()
    each = {first: family(**{name: first})}
    options, key = _options(arguments, each[first], len(values)), _key(arguments.seed)
    each |= {value: family(**{name: value}) for value in others}  # a bad value is refused now
    building = time.perf_counter() - began

    def sampler_at(value: Any) -> Any:
        nonlocal building
        sampler = _sampler(arguments, each[value])
        building = time.perf_counter() - began
        return sampler

    if arguments.method == "auto":
        outcome = _outcome(solve_each(key, each.__getitem__, values, **options))
    else:
        found = scan(key, sampler_at, values, **options)
        outcome = _outcome(found, building)
    outcome.summary["coupling"] = name
    return outcome


def _show(arguments: argparse.Namespace) -> Outcome:
    path = storage.as_path(arguments.file)
    running, record = locks.held(path), storage.read(path)[0][0][0]
    state = "still running" if running else "not running; its command resumes it"
    if not record.tally.sweeps:
        text = f"warming up: {record.warmed:,} of {record.effort.warmup:,} sweeps, {state}"
        if arguments.csv or arguments.output or arguments.plot:
            raise ValueError(f"{path} holds no measurements yet. It is {text}")
        return Outcome({"running": running, "sweeps": 0, "warmed": record.warmed}, text, 0)
    outcome = _outcome(found := load(path))
    require_writable(arguments, shapes_of(found), isinstance(found, Scan))
    text = outcome.text + f"\n{state}" * (running or found.interrupted)
    failed = any(one.verdict == "failed" for one in results_of(found))
    text = text.replace(", interrupted\n", " so far\n", running)
    text = text.replace("\ninterrupted after ", "\nafter ", running)
    return Outcome(outcome.summary | {"running": running}, text, int(failed), found)


def _reproduce(arguments: argparse.Namespace) -> Outcome:
    if arguments.full and arguments.sweeps is not None:
        raise ValueError("--full sets the number of sweeps: give it or --sweeps, not both")
    sweeps = reproduce.FULL_SWEEPS if arguments.full else arguments.sweeps
    summary = reproduce.main_table(_key(arguments.seed), arguments.rows, sweeps)
    return Outcome(summary, reproduce.as_text(summary), 130 * summary["interrupted"])


COMMANDS: dict[str, Callable[[argparse.Namespace], Outcome]] = {
    "run": _run,
    "scan": _scan,
    "show": _show,
    "reproduce": _reproduce,
}
