"""The command line: our options, and PETSc's among them. Imports nothing heavy."""

import argparse
import difflib
import re
from typing import Any, NoReturn

from .. import __version__
from .._errors import InputError
from . import values
from .expressions import names_files

_PETSC_OPTION = re.compile(r"-[A-Za-z]\w*")
# A mistyped term must not pass for the value of an option before it, as the rest would move up.
_LIKE_A_TERM = re.compile(r"(?i)[^:]*\.(mtx|mm|mat|npy|npz|csv|petsc|toml)\b")
_SOLVE_EXAMPLES = """\
A term is a file, model.mat:NAME, or a sum such as 'A2.mtx - A1.mtx' or '0.2*A.mtx + 0.4*B.mtx'.
With one --eps the terms multiply 1, eps, eps^2, ...; with several, 1, eps[0], eps[1], ...
Other exponents go in front: 3=A3.mtx, or 1,1=A.mtx. PETSc's options (-log_view) pass through.

  parkrylov solve A0.mtx A1.mtx --u0 u0.mtx --t 9 --eps 0:2 -o run.h5
  parkrylov solve model.toml --rtol 1e-6
  parkrylov solve --resume run.h5 --t 12
"""
_VALUES = "VALUES are a number, a list 1,2,5, a range LO:HI:COUNT, or LO:HI:COUNT:log.\n"
_EVAL_EXAMPLES = f"""\
{_VALUES}
  parkrylov eval run.h5 --t 4.5 --eps 1.3 -o u.npy
  parkrylov eval run.h5 --t 0:9:91 --eps 0.5,1,2 -o outputs.csv
  parkrylov eval run.h5 --quantiles 0.05,0.95 --distribution 'beta(2, 3, scale=2)'
  parkrylov eval run.h5 --mean --std --points samples.csv --outputs -o spread.mat
  parkrylov eval run.h5 --eps 1.3 --mean --variance --mesh body.msh -o fields.xdmf
  parkrylov eval run.h5 --without-states -o small.h5
"""
_FIT_EXAMPLES = """\
DATA has a column of times and one for each measured output, under its name. A cell may be empty.

  parkrylov fit run.h5 data.csv --sigma 0.05
  parkrylov fit run.h5 data.csv --prior 'k=norm(200, 20)' --samples posterior.csv
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **keywords)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def parse(argv: list[str]) -> tuple[argparse.Namespace, list[str]]:
    """Our options, and the words that are PETSc's. Raises SystemExit once help is printed."""
    top = _Parser(
        prog="parkrylov",
        description="Solve M u' = A(eps) u + b for every time and every eps in one parallel run.",
        epilog="Exit codes: 0 done, 1 the computation failed, 2 bad input, 75 stopped and saved.",
    )
    top.add_argument("--version", action="version", version=f"parkrylov {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, epilog, declare in [
        ("solve", "solve a problem from files and save the result", _SOLVE_EXAMPLES, _solve),
        ("eval", "evaluate a result, its derivatives or its statistics", _EVAL_EXAMPLES, _eval),
        ("info", "describe a result", None, _result),
        ("plot", "draw the outputs and the error of a result", _VALUES, _plot),
        ("fit", "find the parameters that explain measured outputs", _FIT_EXAMPLES, _fit),
        ("check", "solve again at a few eps, and print the true errors", _VALUES, _check),
        ("doctor", "check the installation", None, lambda parser: None),
    ]:
        declare(commands.add_parser(name, help=summary, description=summary, epilog=epilog))
    name = next((word for word in argv if word in commands.choices), "")
    if not name:
        return top.parse_args(argv), []
    start = argv.index(name)
    parser = commands.choices[name]
    before, after = _separate(argv[:start], parser), _separate(argv[start + 1 :], parser)
    options = parser.parse_intermixed_args(before[0] + after[0], argparse.Namespace(command=name))
    return options, before[1] + after[1]


def _separate(words: list[str], parser: argparse.ArgumentParser) -> tuple[list[str], list[str]]:
    """Our words, and PETSc's options with their values."""
    flags = [flag for action in parser._actions for flag in action.option_strings]
    ours: list[str] = []
    petsc: list[str] = []
    option = ""
    for word in words:
        last, option = option, ""
        if word.startswith("--") and word.partition("=")[0] not in flags:
            close = difflib.get_close_matches(word.partition("=")[0], flags, 1)
            parser.error(f"no option {word}" + "".join(f" (did you mean {c}?)" for c in close))
        elif word.partition("=")[0] in flags:
            ours.append(word)
        elif f"-{word}" in flags:
            parser.error(f"write -{word} with two dashes; one dash is for PETSc's options")
        elif _PETSC_OPTION.fullmatch(word) and not names_files(word) and word != "-inf":
            petsc.append(option := word)
        elif last and ("file" in last or not (names_files(word) or _LIKE_A_TERM.match(word))):
            petsc.append(word)
        else:
            ours.append(values.protected(word))
    return ours, petsc


def _solve(parser: argparse.ArgumentParser) -> None:
    terms: dict[str, Any] = {"nargs": "+", "action": "extend", "type": values.word}
    add = parser.add_argument
    add("terms", nargs="*", type=values.word, metavar="TERM", help="A0 A1 ..., or MODEL.toml")
    add("-o", "--output", type=values.word, metavar="FILE", help="the result, and the checkpoint")

    add = parser.add_argument_group("the problem").add_argument
    add("--t", type=values.real, help="the end time")
    add(
        "--eps",
        action="append",
        type=values.named(values.parameter_range),
        metavar="RANGE",
        help="[NAME=]LO:HI, LO:HI:log, one value, or disc:CENTRE:RADIUS; once for each parameter",
    )
    add("--u0", **terms, metavar="TERM", help="the initial value, or a polynomial (default: 0)")
    add("--source", **terms, metavar="TERM", help="b, or a polynomial")
    add("--mass", type=values.word, metavar="TERM", help="M")
    add("--outputs", type=values.word, metavar="TERM", help="C, for the outputs y = C u")
    add("--rtol", type=values.real, help="relative to the largest norm of u (default: 1e-8)")
    add("--atol", type=values.real, help="absolute tolerance (default: 0)")
    _add_values(add, "--t-eval", "times that must be cheap to evaluate")
    add("--earliest", type=values.real, metavar="T", help="give up the times between 0 and T")

    add = parser.add_argument_group("the run").add_argument
    add("--method", choices=["auto", "krylov", "stiff"])
    add("--orthogonalization", choices=["auto", "none", "window", "full"])
    add("--memory", type=values.word, metavar="SIZE", help="for each rank, such as 4G")
    add("--pieces", type=int, metavar="N", help="split the range among groups of ranks")
    duration: dict[str, Any] = {"type": values.seconds, "metavar": "TIME"}
    add("--wall-time", **duration, help="save and exit with 75 after 3600, 90m or 1:30:00")
    add("--checkpoint-every", **duration, help="save this often")
    add("--resume", action="store_true", help="go on from the result file, if there is one")
    add("--quiet", action="store_true", help="print only warnings and errors")


def _eval(parser: argparse.ArgumentParser) -> None:
    _result(parser)
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=values.word,
        metavar="FILE",
        help="FILE.npy, .csv, .mat, .npz, .xdmf, or .petsc (default: print a table)",
    )
    _add_values(add, "--t", "the times (default: the end time)")
    _add_eps(add)
    add("--points", type=values.word, metavar="FILE", help="a table of eps, one value in each row")
    add("--outputs", action="store_true", help="y = C u instead of u; implied by a table or CSV")
    add(
        "--derivative",
        action="append",
        type=values.named(values.orders),
        metavar="ORDER",
        help="in eps: 1, or 1,0 for two, or NAME=1",
    )
    add("--time-order", type=int, choices=[0, 1, 2], help="a derivative of the outputs in time")
    _add_signal(add)
    add("--memory", type=values.word, metavar="SIZE", help="for each rank, such as 4G")

    add("--mesh", type=values.word, metavar="FILE", help="for XDMF; any file that meshio reads")
    add("--numbering", choices=["by-point", "by-field"], help="of several unknowns at each point")

    add = parser.add_argument_group(
        "instead of the values; statistics may be combined"
    ).add_argument
    for name, summary in [
        ("error", "the error of u or of its derivative, or of the outputs"),
        ("mean", "the mean over a random eps, or over the --points"),
        ("variance", "the variance"),
        ("std", "the standard deviation"),
        ("sobol", "first-order and total Sobol indices of the outputs"),
        ("reduced-model", "the stiff method's small matrices at one eps, as .mat or .npz"),
        ("without-states", "a small copy of the result, which serves outputs anywhere"),
    ]:
        add(f"--{name}", action="store_true", help=summary)
    _add_values(add, "--quantiles", "these quantiles of the outputs")
    _add_distribution(add)
    add("--rtol", type=values.real, help="of a statistic (default: that of the run)")


def _fit(parser: argparse.ArgumentParser) -> None:
    _result(parser)
    add = parser.add_argument
    add("data", type=values.word, metavar="DATA", help="a table of times and measured outputs")
    add("-o", "--output", type=values.word, metavar="FILE", help="(default: RESULT as -fit.png)")
    _add_values(add, "--sigma", "of the noise; one, or one for each output (default: estimated)")
    add("--outputs", type=values.word, metavar="LIST", help="the outputs that the columns hold")
    _add_signal(add)
    _add_distribution(add, "--prior")
    add("--samples", type=values.word, metavar="FILE", help="write samples of the posterior")


def _check(parser: argparse.ArgumentParser) -> None:
    _result(parser)
    _add_eps(parser.add_argument)
    parser.add_argument("--memory", type=values.word, metavar="SIZE", help="for each rank")


def _plot(parser: argparse.ArgumentParser) -> None:
    _result(parser)
    add = parser.add_argument
    add("-o", "--output", type=values.word, metavar="FILE", help="(default: RESULT as .png)")
    _add_values(add, "--t", "the times (default: the whole span)")
    add(
        "--outputs",
        type=values.word,
        metavar="LIST",
        help="names, or numbers from 0 (default: 0,1,2,3)",
    )
    _add_signal(add)
    _add_distribution(add)


def _result(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=values.word, metavar="RESULT", help="a file from solve")


def _add_values(add: Any, flag: str, summary: str) -> None:
    add(flag, nargs="+", action="extend", type=values.numbers, metavar="VALUES", help=summary)


def _add_eps(add: Any) -> None:
    add(
        "--eps",
        nargs="+",
        action="append",
        type=values.named(values.numbers),
        metavar="[NAME=]VALUES",
        help="once for each parameter; all combinations are evaluated",
    )


def _add_signal(add: Any) -> None:
    add(
        "--signal",
        action="append",
        type=values.word,
        metavar="[NAME=]SIGNAL",
        help="for an open input: an expression in t, or a CSV file of times and values",
    )


def _add_distribution(add: Any, flag: str = "--distribution") -> None:
    add(
        flag,
        action="append",
        type=values.named(values.word),
        metavar="[NAME=]LAW",
        help="of eps, from scipy.stats, such as 'norm(1, 0.1)'; once for each parameter "
        "(default: uniform)",
    )
