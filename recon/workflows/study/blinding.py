"""The codes of a blinded reading."""

import hashlib
import json
from collections.abc import Sequence
from typing import Any

from recon.migrations.settings import as_hashed
from recon.workflows.study.arms import Arms
from recon.workflows.study.record import SubjectRecord
from recon.workflows.study.settings import StudySettings

#: From each code to its subject and its arm, in the order of reading.
Key = dict[str, tuple[str, str]]


def draw_key(records: Sequence[SubjectRecord], arms: Arms, seed: int) -> Key:
    """A code is a digest of what its image was made from.

    So a study that is continued or repeated keeps its codes, and a sheet about other images finds none.
    """
    key = Key()
    for record in records:
        for arm, settings in arms.items():
            facts = [seed, record.subject.name, arm, *made_from(record, settings)]
            number = int(hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest(), 16)
            # The letter keeps a spreadsheet from reading a number.
            while (code := f"Z{number % 10**6:06d}") in key:
                number //= 10
            key[code] = record.subject.name, arm
    return dict(sorted(key.items()))


def made_from(record: SubjectRecord, settings: StudySettings) -> list[Any]:
    """An arm's settings and inputs, in a form that keys which are added to recon leave as it is."""
    job = record.job(settings)
    return [as_hashed(job.settings, job.defaults), [digest for _, digest in job.inputs]]
