"""Run the Krylov method on one range, and start again with what a failed run has shown."""

from copy import copy

from .._errors import ComputationError
from .._methods.piece import Stats
from .._methods.stepping.context import Context
from .._methods.stepping.frame import Frame
from .._methods.stepping.history import History
from .._methods.stepping.piece import KrylovPiece
from .._methods.stepping.refusals import BelowRounding, with_cure
from .._methods.stepping.run import integrate
from .._methods.stepping.trend import Uneven
from .._problem.problem import Problem, Settings
from .._small.ranges import Interval
from .splitting import even_parts

_MOST_ATTEMPTS = 6
# Without weights that shrink the norm by this factor, a run rounds more and takes far longer.
_INDISPENSABLE = 1e5


def krylov_piece(
    problem: Problem,
    settings: Settings,
    stats: Stats,
    previous: KrylovPiece | None,
    context: Context | None,
) -> KrylovPiece:
    """Run until the promise holds to the end, or the run is asked to stop. Collective."""
    if previous and len(previous.history.states) > 1:
        previous.keep(problem.t_eval)
        context, history = previous.context_for(problem), previous.history
    else:
        context = context or Context(problem, settings)
        history = History.starting(context, settings.orthogonalization)
    attempts = _Attempts(problem, settings, stats, context, history)
    del context, history
    while True:
        frame, fall = attempts.history.frame, 1.0
        try:
            return attempts.run()
        except Uneven as uneven:
            frame, fall = frame.with_trend(uneven.trend), uneven.fall
        except ComputationError:
            if not frame.trend:
                raise
            # The growth has not gone on as it began.
            frame = frame.with_trend(None)
        attempts.start_again(frame)
        attempts.history.budget.caution *= fall


class _Attempts:
    """The latest run, and what the failed ones before it have shown."""

    def __init__(
        self, problem: Problem, settings: Settings, stats: Stats, context: Context, history: History
    ) -> None:
        self._problem, self._settings, self._stats = problem, settings, stats
        self._context, self.history = context, history
        self._orthogonalization = history.orthogonalization
        self._refusals: list[BelowRounding] = []

    def run(self) -> KrylovPiece:
        problem, settings = self._problem, self._settings
        for _ in range(_MOST_ATTEMPTS):
            try:
                if not integrate(self._context, problem, settings, self.history, self._stats):
                    return KrylovPiece(problem, settings, self.history, self._context)
            except BelowRounding as error:
                if error.axis is None:
                    self._round_less(error)
                    continue
                if isinstance(problem.domain[error.axis], Interval):
                    error.parts = even_parts(problem, self.history.result, error.axis)
                raise
            if self.history.budget.excess <= 1:
                self.history.forget_steps()
                context = self._context if settings.pieces == 1 else None
                return KrylovPiece(problem, settings, self.history, context)
            # Errors grew more than the solution did, and now it is known by how much.
            exceeded, estimator = self.history.budget, self.history.estimator
            self.start_again()
            self.history.budget.learn_from(exceeded)
            self.history.estimator = estimator
        raise ComputationError(
            f"rtol={problem.rtol:g} could not be met: errors grow far faster than the solution, so "
            "the problem is ill conditioned; raise rtol or atol, or shorten t"
        )

    def start_again(self, frame: Frame | None = None) -> None:
        if frame:
            self._context = Context(self._problem, self._settings, frame)
        self.history = History.starting(self._context, self._orthogonalization)

    def _round_less(self, error: BelowRounding) -> None:
        """Start again in a way that does, or raise."""
        controller, norm = self.history.controller, self._context.backend.norm
        # A copy holds no frames, and so none of the run's memory.
        self._refusals.append(copy(error))
        if controller and controller.newton:
            # A basis that is not orthogonalised rounds somewhat more.
            self._orthogonalization = "window"
            return self.start_again()
        if frame := self._context.frame.with_less_rounding(self._context.frequency):
            # The weights overrate the rounding where the solution never feels them.
            self.start_again(frame)
        if not frame or self._context.backend.norm > _INDISPENSABLE * norm:
            raise with_cure(self._refusals, self._problem.t_end) from None
