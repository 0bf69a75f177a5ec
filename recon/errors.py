"""The one exception that stands for a user's mistake, its commonest check, and a full disk."""

import errno


class ReconError(ValueError):
    """Bad input or settings. The message names the cause and the remedy, and is shown without a traceback."""


def require_choice(name: str, value: str, *choices: str) -> None:
    if value not in choices:
        raise ReconError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def disk_is_full(error: BaseException | None) -> bool:
    return getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
