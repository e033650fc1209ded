"""`parkrylov check`: solve again at a few values of ε, and print the true and reported errors."""

from argparse import Namespace

from .._errors import ComputationError
from .._files.results import load
from .job import Job
from .request import parameter_axes, points_of


def run(options: Namespace, job: Job) -> None:
    sol = load(options.result, memory=options.memory, comm=job.comm)
    found = sol.check(points_of(parameter_axes(sol, options.eps)) if options.eps else None)
    job.say(found)
    if not found.passed:
        raise ComputationError("a true error is above the tolerance; solve with a smaller rtol")
    job.say("No true error is above the tolerance.")
