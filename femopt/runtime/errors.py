"""Errors that carry one message for the user."""

from femopt.runtime.wording import worded


class FemoptError(Exception):
    """A failure that femopt can explain in one line. The command line exits with status 1."""

    def __init__(self, *parts: object) -> None:
        super().__init__(*(worded(part) if isinstance(part, str) else part for part in parts))


class InputError(FemoptError, ValueError):
    """Bad input or usage. The command line exits with status 2."""


class SolverFailure(FemoptError):
    """A PDE solve did not converge. In a line search this only means that the step is too long."""


class OutOfMemory(SolverFailure):
    """A solver could not have the memory that it needs."""


def reason(error: BaseException) -> str:
    """A library's message as one line."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    if not lines[0].startswith("Exception thrown in SimpleITK"):
        return lines[0]
    # ITK opens with where in its source it gave up, and may end with an error number of zero.
    return lines[-1].rsplit("): ", 1)[-1].replace("Reason: Success", "is it cut short?")
