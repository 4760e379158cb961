"""The one error that users are meant to see."""


class TfmttpError(Exception):
    """Bad input, or a failure that the user can mend. The message names the cause and the remedy."""
