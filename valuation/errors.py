"""The errors that users see as a message, never as a traceback."""


class ValuationError(Exception):
    """Something went wrong that the message explains."""


class InputError(ValuationError):
    """Bad usage or bad input; nothing was stored. The command line exits with 2."""


class RunError(ValuationError):
    """A run could not finish; what it committed is kept. The command line exits with 1."""


def require_within(name: str, given: int, least: int, most: int) -> None:
    if not least <= given <= most:
        raise InputError(f"{name} must be from {least:,} to {most:,}, not {given:,}")
