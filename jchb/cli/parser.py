"""The commands and their flags."""

import argparse
import re
import sys
from collections.abc import Sequence
from typing import NoReturn

from jchb._inputs import as_choice, unknown_name
from jchb._text import warn
from jchb._version import __version__
from jchb.analysis.effort import WARMUP
from jchb.cli.output import say
from jchb.models import CATALOGUE
from jchb.studies import methods
from jchb.studies.reproduce import GROUPS

AUTO = "auto"
EFFORT = {"chains": None, "sweeps": 10_000, "warmup": WARMUP, "start": "mixed"}
_EPILOG = "exit status: 0 ok or suspect, 1 failed, 2 bad input, 130 interrupted"
_COMMANDS = {
    "run": "sample a model; print averages and a verdict",
    "scan": "the same for many values of one coupling",
    "show": "print a saved result or scan, or the checkpoint of a running job",
    "reproduce": "redo the main table of Salcedo's paper",
}


class _Once(argparse.Action):
    """Of a repeated flag the last counts, as scripts expect. That is said, if they differ."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        found: argparse.Namespace,
        value: object,
        flag: str | None = None,
    ) -> None:
        typed = vars(found).setdefault("typed", {})
        if (earlier := typed.get(flag, value)) != value:
            if flag == "--over":
                raise ValueError("--over is given twice, and a scan varies one coupling")
            warn(f"{flag} is given twice: {value} is used, and not {earlier}")
        typed[flag] = value
        setattr(found, self.dest, value)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)

    def print_help(self, file: object = None) -> None:
        say(self.format_help().rstrip(), sys.stdout)

    def value(self, flag: str, default: object, meaning: str, kind: type = str) -> None:
        shown = "" if default is None else f" (default: {default})"
        self.add_argument(flag, action=_Once, default=default, type=kind, help=meaning + shown)

    def switch(self, flag: str, meaning: str) -> None:
        self.add_argument(flag, action="store_true", help=meaning)

    def many(self, flag: str, form: str, meaning: str) -> None:
        self.add_argument(flag, action="append", default=[], metavar=form, help=meaning)


def _sampling(command: _Parser) -> None:
    command.value("--model", "phi4", f"{', '.join(CATALOGUE)}, or your own as file.py:name")
    command.value("--shape", None, "the lattice, such as 8x8x8 or 8^3 (default: the model's)")
    command.value("--beta", None, "the coupling, such as 0.3+0.6i (default: the model's)")
    command.value("--mu", None, "the chemical potential (default: the model's)")
    command.many("--set", "NAME=VALUE", "any coupling or parameter; commas make an array")
    offered = methods.by_command()
    command.value("--method", methods.HeatBath.command, ", ".join([*sorted(offered), AUTO]))
    command.value("--seconds", None, "auto: the time limit of a run (default: 60)", float)
    command.value("--error", None, "auto: stop when every observable has this error", float)
    for switch, owners in methods.by_switch().items():
        command.switch(f"--{switch}", f"{', '.join(owners)}: {offered[owners[0]].switches[switch]}")
    command.switch("--cooled", "cool along the model's symmetry")
    command.value("--chains", EFFORT["chains"], "independent chains (default: 20; more on a GPU)")
    command.value("--sweeps", EFFORT["sweeps"], "measured sweeps for each chain")
    command.value("--warmup", EFFORT["warmup"], "sweeps before those")
    command.value(
        "--start", EFFORT["start"], "hot, cold, mixed, or a saved run for its last fields"
    )
    command.value("--checkpoint", None, "a file to save to as it goes; the same command resumes")
    command.value("--checkpoint-seconds", 30, "time between saves", float)


def _parser() -> tuple[_Parser, dict[str, _Parser]]:
    parser = _Parser(prog="jchb", description="Monte Carlo with complex weights.", epilog=_EPILOG)
    parser.add_argument("--version", action="version", version=f"jchb {__version__}")
    adding = parser.add_subparsers(dest="command", metavar="{" + ",".join(_COMMANDS) + "}")
    commands = {
        name: adding.add_parser(name, help=meaning, epilog=_EPILOG, allow_abbrev=False)
        for name, meaning in _COMMANDS.items()
    }
    run, scan, show, table = commands.values()
    scan.value("--over", None, "a list, as mu=1,1.1,1.3, or first:last:count, as beta=0.1i:1i:10")
    show.add_argument("file")
    _sampling(run)
    _sampling(scan)
    table.value("--rows", "all", ", ".join(GROUPS))
    table.value("--sweeps", None, "measured sweeps for each chain, instead of the quick default")
    table.switch("--full", "the paper's 20 runs of 10⁵ sweeps")
    table.set_defaults(csv=False, output=[], plot=[])
    for command in (run, scan, table):
        command.value("--precision", "float64", "float64, or float32 as on a TPU")
        command.value("--seed", 0, "of the random numbers")
    for command in commands.values():
        command.switch("--json", "print strict JSON")
    for command in (run, scan, show):
        command.switch("--csv", "print a table for a spreadsheet")
        command.many("--output", "FILE", "also write a .csv, a .json, or else a file for jchb.load")
        command.many("--plot", "FILE", "draw into this file, such as scan.png or scan.pdf")
        command.value("--observable", None, "the one to draw (default: the first)")
    return parser, commands


def parse(words: Sequence[str]) -> argparse.Namespace | None:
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
            or not re.match("--(beta|mu|shape|seed|set|over)(=|$)", last)
        ):
            joined.append(word)
        else:
            joined[-1] += (" " if "=" in last else "=") + word
    arguments, rest = parser.parse_known_args(joined)
    if rest:
        flags = re.findall(r"--[\w-]+", commands.get(arguments.command, parser).format_usage())
        raise ValueError(unknown_name("argument", rest[0].split("=")[0], flags))
    return arguments
