"""The `jchb` command."""

import argparse
import contextlib
import dataclasses
import functools
import inspect
import io
import json
import os
import re
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jchb._inputs import as_choice, as_count, as_positive, parse_complex, unknown_name
from jchb._limits import usable_cores
from jchb._text import printable
from jchb._version import __version__
from jchb.analysis.effort import WARMUP, checked_effort
from jchb.models.base import Model
from jchb.models.bose_gas import bose_gas
from jchb.models.gaussian import gaussian
from jchb.models.oscillator import STEPS, oscillator
from jchb.models.phi4 import phi4
from jchb.models.su3_spins import su3_spins
from jchb.models.thirring import thirring
from jchb.models.u1_gauge import u1_gauge
from jchb.models.xy import xy
from jchb.run.devices import Fleet
from jchb.run.engine import require_room
from jchb.run.sample import sample
from jchb.run.storage import as_target
from jchb.samplers.cooled import cooled
from jchb.samplers.heat_bath.sampler import heat_bath
from jchb.samplers.langevin.sampler import langevin
from jchb.samplers.reweighting.sampler import reweighting
from jchb.studies import reproduce
from jchb.studies.fit_contour import fit_contour
from jchb.studies.solve.solve import solve

__all__ = ["main"]

_METHODS: dict[str, Any] = {
    "heat-bath": functools.partial(heat_bath, progress=True),
    "langevin": langevin,
    "reweighting": reweighting,
    "auto": solve,
}
# Each with its default shape, and the defaults of the couplings that it has none for.
_MODELS: dict[str, Any] = {
    "phi4": (phi4, "8x8x8", {"beta": 0.5j}),
    "gaussian": (gaussian, "8x8x8", {"beta": 0.5j}),
    "xy": (xy, "8x8x8", {"beta": 0.2}),
    "bose-gas": (bose_gas, "4^4", {"mu": 1.0}),
    "su3-spins": (su3_spins, "6^3", {"tau": 0.125, "kappa": 0.02, "mu": 1.0}),
    "u1-gauge": (u1_gauge, "6x6", {"beta": 0.3j}),
    "thirring": (thirring, "16", {"beta": 1.0, "mass": 1.0, "mu": 1.0}),
    "oscillator": (oscillator, None, {"steps": STEPS}),
}
_NO_MEMORY = "RESOURCE_EXHAUSTED|Out of memory|bad_alloc|Cannot allocate memory"
_EPILOG = "exit status: 0 ok or suspect, 1 failed, 2 bad input, 130 interrupted"


def _say(text: str, stream: Any, end: str = "\n") -> None:
    """If the reader has gone, as `head` does, the exit status is still that of the run."""
    try:
        print(printable(text), end=end, file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())  # Python flushes again at exit


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)

    def print_help(self, file: Any = None) -> None:
        _say(self.format_help().rstrip(), sys.stdout)


def _parser() -> tuple[_Parser, dict[str, _Parser]]:
    parser = _Parser(prog="jchb", description="Monte Carlo with complex weights.", epilog=_EPILOG)
    parser.add_argument("--version", action="version", version=f"jchb {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="{run,reproduce}")
    options: dict[str, Any] = {"epilog": _EPILOG, "allow_abbrev": False}
    run = commands.add_parser("run", help="sample a model; print averages and a verdict", **options)
    table = commands.add_parser(
        "reproduce", help="redo the main table of Salcedo's paper", **options
    )

    def value(command: _Parser, flag: str, default: Any, meaning: str, kind: Any = str) -> None:
        shown = "" if default is None else f" (default: {default})"
        command.add_argument(flag, default=default, type=kind, help=meaning + shown)

    value(run, "--model", "phi4", ", ".join(_MODELS))
    value(run, "--shape", None, "the lattice, such as 8x8x8 or 8^3 (default: the model's)")
    value(run, "--beta", None, "the coupling, such as 0.3+0.6i (default: the model's)")
    value(run, "--mu", None, "the chemical potential (default: the model's)")
    meaning = "any coupling; a list with commas sets an array"
    run.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help=meaning)
    value(run, "--method", "heat-bath", ", ".join(_METHODS))
    value(run, "--seconds", None, "auto: the time limit (default: 60)", float)
    value(run, "--error", None, "auto: stop when every observable has this error", float)
    run.add_argument("--integrate", action="store_true", help="reweighting: integrate a colour out")
    run.add_argument("--contour", action="store_true", help="reweighting: on a fitted contour")
    run.add_argument("--cooled", action="store_true", help="cool along the model's symmetry")
    value(run, "--chains", 20, "independent chains")
    value(run, "--sweeps", 10_000, "measured sweeps for each chain")
    value(run, "--warmup", WARMUP, "sweeps before those")
    value(run, "--start", "mixed", "hot, cold or mixed")
    value(run, "--checkpoint", None, "a file to save to as it goes; the same command resumes")
    value(run, "--checkpoint-seconds", 30, "time between saves", float)
    value(table, "--rows", "all", ", ".join(reproduce.GROUPS))
    value(table, "--sweeps", None, "measured sweeps for each chain, instead of the quick default")
    table.add_argument("--full", action="store_true", help="the paper's 20 runs of 10⁵ sweeps")
    for command in (run, table):
        value(command, "--precision", "float64", "float64, or float32 as on a TPU")
        value(command, "--seed", 0, "of the random numbers")
        command.add_argument("--json", action="store_true", help="print strict JSON")
    return parser, {"run": run, "reproduce": table}


def _parse(words: Sequence[str]) -> argparse.Namespace | None:
    parser, commands = _parser()
    if not words:
        parser.print_help()
        return None
    if not words[0].startswith("-"):
        as_choice("command", words[0], commands)
    # argparse would take -0.5i for a flag, and an unquoted 0.3 + 0.6i for three arguments.
    joined: list[str] = []
    for word in words:
        last = joined[-1] if joined else ""
        if (
            word.startswith("--")
            or word == "-h"
            or not re.match("--(beta|mu|shape|seed|set)(=|$)", last)
        ):
            joined.append(word)
        else:
            joined[-1] += (" " if "=" in last else "=") + word
    arguments, rest = parser.parse_known_args(joined)
    if rest:
        flags = re.findall(r"--[\w-]+", commands.get(arguments.command, parser).format_usage())
        raise ValueError(unknown_name("argument", rest[0].split("=")[0], flags))
    return arguments


def _key(seed: Any) -> jax.Array:
    """`jax.random.key(seed)` as it is in float64: in float32 that drops the high bits."""
    seed = as_count(seed, "seed", least=0)
    if seed >= 2**63:
        raise ValueError(f"seed must be below 2^63, not {seed}")
    return jax.random.wrap_key_data(jnp.array(divmod(seed, 2**32), jnp.uint32), impl="threefry2x32")


def _value(name: str, text: str, array: bool = False) -> Any:
    """Only in an array does a comma separate; in a number it is refused as ambiguous."""
    if array:
        entries = re.sub(r"^\[(.*)\]$", r"\1", text).rstrip(", ").split(",")
        return np.array([_value(name, one) for one in entries])
    value = parse_complex(text, name)
    return value if value.imag else value.real


def _model(arguments: argparse.Namespace) -> Model:
    name = as_choice("model", arguments.model.replace("_", "-"), _MODELS)
    make, shape, defaults = _MODELS[name]
    names = list(inspect.signature(make).parameters)[shape is not None :]
    given = [
        (flag, text) for flag in ("beta", "mu") if (text := getattr(arguments, flag)) is not None
    ]
    if arguments.mu is not None and "mu" not in names:
        raise ValueError(
            f"--mu belongs to --model xy and its kin, and {name} has no chemical potential"
        )
    for words in arguments.set:
        for one in re.split(r"\s+(?=\w+\s*=)", words.strip()):
            if "=" not in one:
                raise ValueError(
                    f"--set takes name=value, not {one!r}; {name} has {', '.join(names)}"
                )
            key, text = one.split("=", 1)
            given.append((key.strip(), text.strip()))
    couplings: dict[str, Any] = {}
    for key, text in given:
        if as_choice(f"coupling of {name}", key, names) in couplings:
            raise ValueError(f"{key} is given twice")
        couplings[key] = _value(key, text, np.ndim(defaults.get(key)) > 0)
    if shape is None and arguments.shape is not None:
        raise ValueError(f"{name} takes no --shape: its size is that of --set {names[0]}=...")
    shapes = [] if shape is None else [shape if arguments.shape is None else arguments.shape]
    return make(*shapes, **defaults | couplings)


def _sampler(arguments: argparse.Namespace, method: Any, key: jax.Array, model: Model) -> Any:
    remedies: dict[str, Any] = {"integrate": True} if arguments.integrate else {}
    if arguments.contour:
        remedies["contour"] = fit_contour(key, model, **remedies, progress=True)
    sampler = method(model, **remedies)
    return cooled(sampler) if arguments.cooled else sampler


def _require_fitting(arguments: argparse.Namespace, method: Any) -> None:
    if (arguments.integrate or arguments.contour) and method is not reweighting:
        raise ValueError("--integrate and --contour belong to --method reweighting")
    if method is not solve and (arguments.seconds, arguments.error) != (None, None):
        raise ValueError("--seconds and --error belong to --method auto")
    defaults = _parser()[1]["run"].get_default
    for flag in ("chains", "sweeps", "warmup", "start", "cooled") * (method is solve):
        if getattr(arguments, flag) != defaults(flag):
            raise ValueError(f"--method auto chooses --{flag} itself: give it --seconds or --error")


def _run(arguments: argparse.Namespace) -> tuple[Any, str, int]:
    began = time.perf_counter()
    method = _METHODS[as_choice("method", arguments.method, _METHODS)]
    _require_fitting(arguments, method)
    model = _model(arguments)
    effort = checked_effort(arguments.chains, arguments.sweeps, arguments.warmup, arguments.start)
    if arguments.checkpoint is not None:
        as_target(arguments.checkpoint)
    as_positive(arguments.checkpoint_seconds, "checkpoint-seconds")
    options = {name: getattr(arguments, name) for name in ("checkpoint", "checkpoint_seconds")}
    key, building = _key(arguments.seed), 0.0
    if method is solve:
        seconds = as_positive(60 if arguments.seconds is None else arguments.seconds, "seconds")
        seconds = max(seconds - (time.perf_counter() - began), seconds / 2)
        result = solve(key, model, seconds=seconds, error=arguments.error, **options, progress=True)
    else:
        require_room(model, effort, Fleet(effort.chains, None))
        sampler = _sampler(arguments, method, key, model)
        building = time.perf_counter() - began
        result = sample(key, sampler, **dataclasses.asdict(effort), **options, progress=True)
    summary = result.to_dict()
    summary["seconds"]["setup"] += building
    times = "{setup:.1f} s of setup, {sampling:.1f} s of sampling".format(**summary["seconds"])
    status = 130 if result.interrupted else int(result.verdict == "failed")
    return summary, f"{result}\n{times}", status


def _reproduce(arguments: argparse.Namespace) -> tuple[Any, str, int]:
    if arguments.full and arguments.sweeps is not None:
        raise ValueError("--full sets the number of sweeps: give it or --sweeps, not both")
    sweeps = reproduce.FULL_SWEEPS if arguments.full else arguments.sweeps
    summary = reproduce.main_table(_key(arguments.seed), arguments.rows, sweeps)
    return summary, reproduce.as_text(summary), 130 * summary["interrupted"]


def _configure(precision: str) -> None:
    """Two devices a core: XLA's own threads do not speed up a sweep."""
    double = as_choice("precision", precision, ("float64", "float32")) == "float64"
    jax.config.update("jax_enable_x64", double)
    flags = os.environ.get("XLA_FLAGS", "")
    if "JAX_NUM_CPU_DEVICES" not in os.environ and "device_count" not in flags:
        with contextlib.suppress(RuntimeError):  # JAX is already running, in a caller's process
            jax.config.update("jax_num_cpu_devices", 2 * usable_cores())


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    try:
        arguments = _parse(sys.argv[1:] if words is None else words)
        if arguments is None:
            return 0
        _configure(arguments.precision)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"jchb: {message}", sys.stderr)
            summary, text, status = (_run if arguments.command == "run" else _reproduce)(arguments)
        _say("", sys.stderr, end="")  # lines of progress may be waiting for a pipe that is closed
        _say(json.dumps(summary, allow_nan=False) if arguments.json else text, sys.stdout)
    except (ValueError, OSError) as error:
        _say(f"jchb: error: {error}", sys.stderr)
        return 2
    except (MemoryError, RuntimeError) as error:
        if not (isinstance(error, MemoryError) or re.search(_NO_MEMORY, str(error))):
            raise
        _say("jchb: error: out of memory. Use fewer chains or a smaller lattice.", sys.stderr)
        return 2
    except KeyboardInterrupt:
        _say("jchb: interrupted", sys.stderr)
        return 130
    return status
