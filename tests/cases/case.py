"""A case: how it is run, and how its result is held against the promise."""

from dataclasses import dataclass

import numpy as np

import parkrylov
from tests.cases import exact
from tests.cases.layers import Layers
from tests.solve.equations import Equation, total
from tests.solve.models import as_shell
from tests.solve.truth import Verdict, norms

# Of the difference between two references, and of the solution's size.
_DOUBT, _LEAST_DOUBT = 4, 4e-15


@dataclass
class Case:
    words: list
    small: Equation
    layers: Layers
    # Powers of two, which change no digit.
    units: np.ndarray
    # Where each unknown of each layer stands in the large equation.
    places: np.ndarray
    # What the solver gets.
    equation: Equation
    options: dict
    # Where the result is looked at.
    times: np.ndarray
    points: list
    # The run stops at this share of t, and is resumed from its file.
    pause: float = 1.0
    is_loaded: bool = False
    has_shells: bool = False

    def solve(self, folder=None, **changes):
        """With a folder, by way of a file if the case says so."""
        options = self.options | ({"convert": as_shell} if self.has_shells else {}) | changes
        if folder is None or (self.pause == 1 and not self.is_loaded):
            return self.equation.solve(**options)
        t, path, t_eval = self.small.t, folder / "case.h5", options["t_eval"]
        later = [s for s in t_eval if s / t > self.pause]
        options |= {"t": t * self.pause, "t_eval": [s for s in t_eval if s not in later]}
        self.equation.solve(**options).save(path)
        if self.pause < 1:
            resumed = parkrylov.resume(
                path, t=t, t_eval=later, signals=self._stored_signals() or None
            )
            if not self.is_loaded:
                return resumed
        return parkrylov.load(path)

    def states(self, times, eps, real=np.float64, with_open=False):
        found = exact.states(self.small, self.layers, times, eps, real, with_open)
        return (found * self.units).reshape(len(times), -1)[:, np.argsort(self.places)]

    def judge(self, sol):
        """States, outputs and responses, at all times and points."""
        verdict, rows = Verdict(), [list(point.values()) for point in self.points]
        found = sol.array(self.times, np.squeeze(rows, 1) if len(rows[0]) == 1 else rows)
        for eps, states in zip(self.points, found.swapaxes(0, 1), strict=True):
            answers = {"states": (states, sol.error(self.times, eps))}
            if self.equation.outputs is not None:
                answers["outputs"] = sol.outputs(self.times, eps), sol.output_error(self.times, eps)
            if signals := self.equation.signals:
                errors = sol.output_error(self.times, eps, signals)
                answers["responses"] = sol.response(signals, self.times, eps), errors
            here = self._compare(answers, eps, is_close=False)
            verdict += here if here.is_right else self._compare(answers, eps, is_close=True)
        return verdict

    def check(self, folder=None, **changes):
        sol = self.solve(folder, **changes)
        self.judge(sol).check()
        return sol

    def _compare(self, answers, eps, is_close):
        """A quick look may find fault with a right answer, by its own rounding or by missing the
        solution's peak. A close one allows for both.
        """
        verdict, t = Verdict(), self.small.t
        shares = np.arange(400 if is_close else 8) * (np.sqrt(5) - 1) / 2 % 1
        grid = np.union1d(self.times / t, np.r_[shares, shares[: 100 * is_close] ** 8])
        every = np.union1d(abs(self.times), abs(t) * grid.clip(0, 1))
        asked = np.searchsorted(every, abs(self.times))
        for name, (found, reported) in answers.items():
            if name != "outputs":
                with_open = name == "responses"
                states = self.states(np.sign(t) * every, eps, with_open=with_open)
                sizes = np.maximum.accumulate(norms(states))
                sizes = sizes[np.full_like(asked, -1) if self.small.is_driven else asked]
                states, doubt = states[asked], _LEAST_DOUBT * sizes
                if is_close:
                    rough, states = states, self.states(self.times, eps, np.longdouble, with_open)
                    # The large matrices are rounded as they are assembled.
                    gain = 2.0**-11 if self.layers.count == 1 else 1
                    doubt += _DOUBT * gain * np.maximum.accumulate(norms(rough - states))
                promised = self.options["atol"] + self.options["rtol"] * sizes
            if name == "states":
                verdict.add(norms(found - states) - doubt, reported, promised)
                continue
            C = total(self.equation.outputs, eps)
            errors = abs(found - states @ C.T) - np.outer(doubt, norms(C))
            # A response's error grows with the signal's variation.
            verdict.add(
                errors, reported, np.outer(promised, norms(C)) + (np.inf if with_open else 0)
            )
        return verdict

    def _stored_signals(self):
        small = self.small
        given = {f"g{k}": g.given for k, (_, g) in enumerate(small.inputs) if k not in small.opened}
        given |= {f"fixed{k}": g.given for k, (*_, g) in enumerate(small.walls)}
        return {name: g for name, g in given.items() if not isinstance(g, str | None)}
