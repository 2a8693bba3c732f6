"""Errors that carry one message for the user."""


class FemoptError(Exception):
    """A failure that femopt can explain in one line. The command line exits with status 1."""


class InputError(FemoptError, ValueError):
    """Bad input or usage. The command line exits with status 2."""
