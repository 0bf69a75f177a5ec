"""What a long job has finished so far, kept so that only the same job continues from it."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from recon.errors import ReconError
from recon.jobs.identity import digests, fingerprint, named_digests


class Ledger:
    """A JSON file, stamped with its format's version and a digest of the job's inputs and settings."""

    def __init__(
        self,
        path: Path,
        version: int,
        inputs: Sequence[Path],
        choices: dict[str, Any],
        first_choices: dict[str, Any] | None = None,
    ) -> None:
        content = digests(inputs)
        self.inputs = named_digests(inputs, content)
        self.path, self._version, self._fingerprint = path, version, fingerprint(content, choices)
        #: Whether the first release began this job, which then goes on with ``releases.plain`` settings.
        self.from_first_release = False
        if first_choices is not None:
            with suppress(OSError, ValueError, KeyError, TypeError):
                stamp = json.loads(path.read_bytes())["fingerprint"]
                if stamp == fingerprint(content, first_choices):
                    self._fingerprint, self.from_first_release = stamp, True

    @contextmanager
    def reading(self) -> Iterator[dict[str, Any]]:
        """The stored entries. One that turns out to be missing or malformed is refused as the file is."""
        try:
            stored = json.loads(self.path.read_bytes())
            if stored["format_version"] > self._version:
                raise ReconError(f"{self.path} is from a later release. Upgrade recon.")
            if stored["fingerprint"] != self._fingerprint:
                raise self._refusal("holds results of other settings or other inputs")
            yield stored
        except ReconError:
            raise
        except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
            raise self._refusal(f"cannot be continued, as its {self.path.name} is damaged or gone") from error

    def write(self, drafts: Path, **entries: Any) -> None:
        """Into the folder of drafts that stands for its own. Tensors and arrays become lists."""
        stored = {"format_version": self._version, "fingerprint": self._fingerprint} | entries
        text = json.dumps(stored, indent=1, default=lambda values: values.tolist())
        (drafts / self.path.name).write_text(text, "utf-8")

    def _refusal(self, reason: str) -> ReconError:
        remedy = "Choose another folder, or add output.overwrite=true to start again."
        return ReconError(f"{self.path.parent} {reason}. {remedy}")
