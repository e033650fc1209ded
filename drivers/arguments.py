"""The options that the drivers share. Those of PETSc, with one dash and a word, pass through."""

import argparse
import re
import sys
from collections.abc import Callable
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

from mpi4py import MPI


def parser(
    description: str | None, *, t: float, eps: str | None, rtol: float = 1e-8
) -> argparse.ArgumentParser:
    """A parser with the options that `running.run` reads, and these defaults."""
    result = argparse.ArgumentParser(
        description=description,
        epilog="PETSc's own options, such as -log_view, pass through.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = result.add_argument
    add("--t", type=float, default=t, help="the end time")
    add("--eps", type=interval, default=eps, metavar="LO:HI", help="the range of ε")
    add("--rtol", type=float, default=rtol, help="the relative tolerance")
    add("--method", choices=("auto", "krylov", "stiff"), default="auto", help="of parkrylov.solve")
    add(
        "--check",
        type=at_least(0),
        nargs="?",
        const=3,
        metavar="N",
        help="compare with independent solves at the ends or corners and at N random ε (3)",
    )
    add("-o", "--output", type=Path, metavar="RUN.h5", help="save the solution")
    add("--xdmf", type=Path, metavar="FILE.xdmf", help="write fields for ParaView")
    add("--frames", type=at_least(2), default=11, help="how many times go into the XDMF file")
    return result


def add_mesh_options(parser: argparse.ArgumentParser, default: Path) -> None:
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--mesh", type=Path, default=default, help="a Gmsh file, 2.2 or 4.1")
    either.add_argument(
        "--convergence",
        type=at_least(2),
        metavar="LEVELS",
        help="instead, measure the order against a closed form in the unit box",
    )
    parser.add_argument("--refine", type=at_least(0), default=0, help="halve all edges this often")
    parser.add_argument("--lumped", action="store_true", help="use a diagonal mass matrix")


def parse(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """The driver's own options. Only rank 0 prints help or complains."""
    with ExitStack() as stack:
        if MPI.COMM_WORLD.rank != 0:
            stack.enter_context(redirect_stdout(StringIO()))
            stack.enter_context(redirect_stderr(StringIO()))
        try:
            return parser.parse_args(_own_words(sys.argv[1:]))
        finally:
            # A rank that exits with an error ends the job, perhaps before rank 0 has spoken.
            MPI.COMM_WORLD.barrier()


def interval(text: str) -> tuple[float, float]:
    """LO:HI, or one value for both."""
    lo, colon, hi = text.partition(":")
    return float(lo), float(hi if colon else lo)


def at_least(least: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}, not {text}")
        return int(text)

    return count


def _own_words(words: list[str]) -> list[str]:
    own: list[str] = []
    for previous, word in zip(["", *words], words, strict=False):
        is_value = not re.match(r"-[-a-zA-Z]", word)
        if _is_petsc_option(word) or (is_value and _is_petsc_option(previous)):
            continue
        # argparse takes -1:1 for an option, unless it follows an equals sign.
        if is_value and word.startswith("-") and ":" in word and previous.startswith("--"):
            own[-1] += f"={word}"
        else:
            own.append(word)
    return own


def _is_petsc_option(word: str) -> bool:
    return re.fullmatch(r"-[a-zA-Z]\w+", word) is not None
