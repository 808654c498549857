"""The commands and their options."""

import argparse
import math
from argparse import ArgumentTypeError
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn

from lmisi.errors import InputError
from lmisi.goals import Damping, DecayRate, GainBound, NormBound, PoleRadius
from lmisi.goals.objectives import NAMED

METHODS = {
    "static": ("auto", "si", "diagonal", "slack"),
    "dynamic": ("auto", "si", "diagonal", "qi-subset"),
}
SUMMARIES = {
    "static": "design a static gain K, for u = K y, that obeys a pattern",
    "dynamic": "design a dynamic controller, for u = K y, that obeys a pattern",
    "explain": "say what a pattern allows: quadratic invariance, fixed modes, missing links",
    "verify": "judge a controller from any tool: stability, pattern, cost, margins and modes",
    "sweep": "run the parameter study that a TOML file describes",
}
EPILOG = """example:
  lmisi static grid.mat --pattern links.csv --damping 0.05 --out design.npz

exit status: 0 done, 1 infeasible, 2 bad input, 3 time limit or solver failure"""
STUDY_EPILOG = """a study file:
  plant = "grid.mat"
  design = "static"
  time_limit = 10          # any option of that command
  store = "results"
  [grid]
  rho = [0.1, 1, 10]       # any option too
  method = ["si", "auto"]"""
PLANT_HELP = "a .mat, .npz, .json, .xlsx or Octave file, or a folder with a file for each matrix"


class Parser(argparse.ArgumentParser):
    """A parser whose complaints are errors like any other, and whose options are never guessed."""

    def __init__(self, **options: Any) -> None:
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options
        )

    def settings(self) -> dict[str, argparse.Action]:
        """Return the arguments, by the names that a study file gives them."""
        names = {(action.option_strings or [action.dest])[0]: action for action in self._actions}
        return {name.lstrip("-").replace("-", "_"): names[name] for name in names if name != "-h"}

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def make_parser() -> Parser:
    description = "Design distributed linear controllers, and verify them independently."
    parser = Parser(prog="lmisi", description=description, epilog=EPILOG)
    parser.add_argument("--version", action="version", version=f"lmisi {_version()}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in SUMMARIES.items():
        epilog = STUDY_EPILOG if name == "sweep" else EPILOG.rpartition("\n")[2]
        command = commands.add_parser(name, help=summary, description=summary, epilog=epilog)
        if name in METHODS:
            design_parser(name, command)
        else:
            {"explain": _add_explain, "verify": _add_verify, "sweep": _add_sweep}[name](command)
        _add_output(command, name)
    return parser


def _version() -> str:
    try:
        return metadata.version("lmisi")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def design_parser(name: str, command: Parser | None = None) -> Parser:
    """Return a parser with the options that define a design. A study file sets the same ones."""
    command = command or Parser(prog=f"lmisi {name}")
    several = f"{PLANT_HELP}; several ask for one controller for all"
    command.add_argument("plant", metavar="FILE", type=Path, nargs="+", help=several)
    _add_plant(command)
    _add_goal(command, name)
    add = command.add_argument_group("the search").add_argument
    add("--method", choices=METHODS[name], default="auto", help="default: auto, the best found")
    add("--refine", action=argparse.BooleanOptionalAction, default=True, help="local descent")
    add("--time-limit", type=float, metavar="SECONDS", help="then return the best design so far")
    add("--seed", type=int, metavar="N", help="for the random restarts")
    add("--solver", metavar="NAME", help="auto (default), cvxopt, clarabel, qics or mosek")
    add("--T", type=Path, metavar="FILE", help="the pattern of Y (default: S)")
    add("--R", type=Path, metavar="FILE", help="the pattern of X (default: the best for T)")
    add("--gamma", type=Path, metavar="FILE", help="the matrix Gamma (default: I)")
    if name == "dynamic":
        add("--order", type=int, metavar="N", help="one controller per input, of at most N states")
        add("--terms", type=int, metavar="N", help="basis functions (default: until settled)")
        add("--pole", type=float, metavar="P", help="the basis's pole (default: chosen)")
    return command


def _add_explain(command: Parser) -> None:
    command.add_argument("plant", metavar="FILE", type=Path, nargs=1, help=PLANT_HELP)
    _add_plant(command)


def _add_verify(command: Parser) -> None:
    add = command.add_argument
    add("plant", metavar="FILE", type=Path, nargs="+", help=PLANT_HELP)
    stored = "a saved design, a gain K (such as .csv, .xlsx or .mat), or a system's A, B, C, D"
    add("controller", metavar="CONTROLLER", type=Path, help=stored)
    add("--negative", action="store_true", help="the controller is for u = -K y, as lqr's is")
    _add_plant(command)
    _add_goal(command, "verify")


def _add_sweep(command: Parser) -> None:
    add = command.add_argument
    add("study", metavar="STUDY.toml", type=Path, help="the options below override its own")
    add("--store", type=Path, metavar="FOLDER", help="keep each result, and resume from there")
    add("--workers", type=int, metavar="N", help="processes (default: one per core)")
    add("--timeout", type=float, metavar="SECONDS", help="stop a point that takes longer")
    add("--retry", action="store_true", help="run stored errors and timeouts again")


def _add_plant(command: Parser) -> None:
    group = command.add_argument_group("the plant")
    either = group.add_mutually_exclusive_group().add_argument
    either("--pattern", type=Path, metavar="FILE", help="which input may read which measurement")
    either("--no-pattern", action="store_true", help="ignore the pattern in FILE")
    add = group.add_argument
    add("--dt", type=_timebase, help="the sample time; 0 is continuous (default: FILE's)")
    roles = "which variable is which, as in A=Af,B=Bf; S=None ignores one"
    add("--names", type=_names, action="extend", metavar="ROLE=NAME", help=roles)
    add("--rho", type=_positive, help="multiply the weight on the control effort by this")
    hidden = "remove modes on the stability boundary that feedback cannot reach, as a free angle"
    add("--without-hidden-modes", action="store_true", help=hidden)
    add("--sparse", action="store_true", help="keep matrices sparse, for thousands of states")


def _add_goal(command: Parser, name: str) -> None:
    add = command.add_argument_group("the goal").add_argument
    default = "h2, or that of a saved design" if name == "verify" else "h2"
    add("--objective", choices=list(NAMED), help=f"default: {default}")
    requirements = [
        ("--decay-rate", "ALPHA", _made_by(DecayRate), "the least decay rate"),
        ("--damping", "ZETA", _made_by(Damping), "the least damping ratio"),
        ("--pole-radius", "R", _made_by(PoleRadius), "the largest modulus of a pole"),
        ("--norm-bound", "NORM:LIMIT", _norm_bound, "as in hinf:2.5 or h2:4:z=0,1:w=2"),
    ]
    if name != "dynamic":
        requirements += [("--gain-bound", "LIMIT", _made_by(GainBound), "on K's norm")]
    for option, metavar, kind, text in requirements:
        add(option, dest="require", action="append", type=kind, metavar=metavar, help=text)
    if name != "static":
        add("--delays", type=Path, metavar="FILE", help="by how many steps each link is late")


def _add_output(command: Parser, name: str) -> None:
    add = command.add_argument_group("the output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the report")
    if name in (*METHODS, "sweep"):
        saved = "the rows, as CSV" if name == "sweep" else "the design: .npz, .mat or .json"
        add("--out", type=Path, metavar="FILE", help=f"save {saved}")
        add("--plot", type=Path, metavar="FILE", help="save a picture: .png, .pdf or .svg")
        add("--quiet", action="store_true", help="show no progress")
    add("--verbose", action="store_true", help="show how files were read, the log, and tracebacks")


def _positive(text: str) -> float:
    if not 0 < (number := _number(text)) < math.inf:
        raise ArgumentTypeError(f"must be positive and finite, not {text}")
    return number


def _timebase(text: str) -> float:
    """Read a sample time. "true", or MATLAB's -1, is discrete time without a period."""
    return True if text.lower() in ("true", "-1") else _number(text)


def _names(text: str) -> list[tuple[str, str | None]]:
    """Read A=Af,B=Bf,S=None."""
    pairs = [[part.strip() for part in item.split("=")] for item in text.split(",")]
    if any(len(pair) != 2 for pair in pairs):
        raise ArgumentTypeError(f"must look like A=Af,B=Bf, not {text!r}")
    return [(role, None if name in ("", "None") else name) for role, name in pairs]


def _made_by(kind: Callable[[float], Any]) -> Callable[[str], Any]:
    """Return the reader of a requirement that is one number."""

    def read(text: str) -> Any:
        try:
            return kind(_number(text))
        except ValueError as error:
            raise ArgumentTypeError(str(error)) from error

    return read


def _norm_bound(text: str) -> NormBound:
    """Read hinf:2.5, or h2:4:z=0,1:w=wind."""
    norm, _, rest = text.partition(":")
    limit, *choices = rest.split(":")
    channels = {
        side: [int(item) if item.isdecimal() else item for item in items.split(",")]
        for side, _, items in (choice.partition("=") for choice in choices)
    }
    if not limit or len(channels) < len(choices) or not set(channels) <= {"z", "w"}:
        raise ArgumentTypeError(f"must look like hinf:2.5 or h2:4:z=0,1:w=2, not {text!r}")
    return _made_by(lambda number: NormBound(norm, number, **channels))(limit)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError as error:
        raise ArgumentTypeError(f"must be a number such as 0.5, not {text!r}") from error
