"""The one exception that stands for a user's mistake."""


class ReconError(ValueError):
    """Bad input or settings. The message names the cause and the remedy, and is shown without a traceback."""
