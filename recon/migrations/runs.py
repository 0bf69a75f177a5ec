"""What is known to be wrong with runs that earlier releases stored."""

import re
from typing import Any


def later_alarms(record: dict[str, Any], config: str) -> list[str]:
    """The alarms that a run did not raise itself, from its ``run.json`` and the text of its configuration."""
    is_twix = str(record.get("input")).lower().endswith(".dat")
    if is_twix and re.search(r"^format_version: 1\s*$", config, re.MULTILINE):
        return [
            "The first release made this run from Siemens raw data, which it mirrored in all three axes. "
            "Left and right, and the order of the respiratory states, may be swapped. Reconstruct it again."
        ]
    return []
