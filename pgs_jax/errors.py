"""The one error and the one warning that users see."""

import warnings


class PgsError(ValueError):
    """A mistake that the user can mend. The message names the cause and the cure."""


class PgsWarning(UserWarning):
    """The run went on, but the user should check something before trusting the result."""


def warn(message: str) -> None:
    warnings.warn(message, PgsWarning, stacklevel=3)
