"""The errors that users see as a message, never as a traceback."""


class ValuationError(Exception):
    """Something went wrong that the message explains."""


class InputError(ValuationError):
    """Bad usage or bad input; nothing was stored. The command line exits with 2."""


class RunError(ValuationError):
    """A run could not finish; what it committed is kept. The command line exits with 1."""
