"""The exceptions that photonfit raises on purpose."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause, the value and the way out."""


class Cancelled(Exception):
    """Raised by a progress callback to stop the job that called it."""
