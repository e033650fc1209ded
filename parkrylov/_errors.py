"""The exceptions. A collective call raises them on every rank."""


class ParkrylovError(Exception):
    """Base of every error that parkrylov raises."""


class InputError(ParkrylovError, ValueError):
    """An argument or a file cannot be used. The command exits with 2."""


class ComputationError(ParkrylovError, RuntimeError):
    """The problem is valid, but no answer within the tolerance was reached. Exit code 1."""


class Interrupted(ParkrylovError):
    """A signal or the wall-time limit stopped the run, which has been saved. Exit code 75."""
