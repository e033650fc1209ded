"""Check the inputs b_i g_i(t) that a caller gives, and fit their signals. All is collective."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from .._errors import InputError
from .._parallel.collective import check_same, collective, on_root
from .._parallel.petsc import as_scalars
from .._problem.problem import Input, Problem
from .._small.names import in_order
from .._small.signals import Signal
from .._small.waveforms import first_difference, signal_of
from .naming import checked_text

# The name of an input, its vector as the caller gave it, and its signal.
Stated = tuple[str, Any, Signal | None]


def stated_inputs(inputs: Any, t_end: float, comm: MPI.Intracomm) -> list[Stated]:
    """Those of a list are named g0, g1, …"""
    with collective(comm):
        if isinstance(inputs, list | tuple):
            inputs = {f"g{k}": pair for k, pair in enumerate(inputs)}
        inputs = {} if inputs is None else inputs
        if not isinstance(inputs, Mapping) or not all(
            isinstance(pair, list | tuple) and len(pair) == 2 for pair in inputs.values()
        ):
            raise InputError(
                "inputs must be a list of pairs (b, g), or a dictionary of them by name; give even "
                'a single one in a list, as in inputs=[(b, "sin(t)")]'
            )
        names = [checked_text(name, "the name of an input") for name in inputs]
    check_same(comm, names)
    return [(name, b, fitted_signal(g, name, t_end, comm)) for name, (b, g) in inputs.items()]


def extended(problem: Problem, t_end: float, signals: Any) -> Problem:
    """With its signals up to `t_end`. A given one must repeat the stored one first."""
    comm, driven = problem.layout.comm, [*problem.inputs, *(w for w in problem.walls if w.signal)]
    with collective(comm):
        given = _by_input(signals, [each.name for each in driven])
    check_same(comm, [g is None for g in given])
    new = {old.name: _extended(old, g, t_end, comm) for old, g in zip(driven, given, strict=True)}
    inputs, walls = (
        tuple(replace(old, signal=new.get(old.name)) for old in part)
        for part in (problem.inputs, problem.walls)
    )
    return replace(problem, t_end=t_end, inputs=inputs, walls=walls)


def _by_input(signals: Any, names: Sequence[str]) -> list[Any]:
    if signals is None or isinstance(signals, Mapping):
        return in_order(signals or {}, names, "signals", None)
    if not isinstance(signals, list | tuple) or len(signals) != len(names):
        raise InputError(
            f"signals must be a dictionary by name, or a list with a signal or None for each of "
            f"the {len(names)} input(s): {', '.join(names)}"
        )
    return list(signals)


def _extended(old: Input, given: Any, t_end: float, comm: MPI.Intracomm) -> Signal | None:
    stored = old.signal
    if stored is None:
        if given is not None:
            raise InputError(
                f"the input {old.name!r} is open, and stays so; give it no signal here"
            )
        return None
    if given is None:
        if t_end == stored.end:
            return stored
        if not stored.text:
            raise InputError(
                f"the signal of the input {old.name!r} is stored only up to t = {stored.end:.12g}; "
                f"to go on, give it for the whole run as signals={{{old.name!r}: g}}"
            )
        return fitted_signal(stored.text, old.name, t_end, comm)
    new = fitted_signal(given, old.name, t_end, comm)
    assert new is not None
    if (t := on_root(comm, lambda: first_difference(stored, new))) is not None:
        raise InputError(
            f"the signal given for the input {old.name!r} differs from the stored one by "
            f"t = {t:.6g}; it must repeat that up to t = {stored.end:.12g}, or else solve afresh"
        )
    return new


def fitted_signal(given: Any, name: str, t_end: float, comm: MPI.Intracomm) -> Signal | None:
    subject = f"the signal of the input {name!r}"
    is_sampled = isinstance(given, str) or callable(given)
    check_same(comm, given is None, given if isinstance(given, str) else is_sampled)
    if given is None:
        return None
    if is_sampled:
        signal = on_root(comm, lambda: signal_of(given, t_end, subject))
    else:
        with collective(comm):
            signal = signal_of(given, t_end, subject)
        check_same(comm, signal.edges, signal.series)
    as_scalars(signal.series, subject)
    return signal
