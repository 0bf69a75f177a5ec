"""Replacing a file in one step."""

import os
from pathlib import Path


def replace_text(path: Path, text: str) -> None:
    """Whenever the process or the machine stops, the file is either the old one or the new one."""
    draft = path.with_name(f"{path.name}.partial")
    with draft.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
