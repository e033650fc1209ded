"""`parkrylov check`: solve again at a few values of ε, and print the true and reported errors."""

from argparse import Namespace

from .._errors import ComputationError
from .._files.results import load
from .job import Job
from .request import Request, parameter_axes


def run(options: Namespace, job: Job) -> None:
    sol = load(options.result, memory=options.memory, comm=job.comm)
    points = None
    if options.eps:
        points = Request(options, [], [], parameter_axes(sol, options.eps), 0, None).points
    found = sol.check(points)
    job.say(found)
    if not found.passed:
        raise ComputationError("a true error is above the tolerance; solve with a smaller rtol")
    job.say("No true error is above the tolerance.")
