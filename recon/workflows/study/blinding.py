"""The codes of a blinded reading, and the ratings that come back."""

import hashlib
import json
from collections.abc import Sequence

from recon.evaluation.ratings import Rating, method_name, read_ratings, read_sheet
from recon.workflows.study.arms import Arms
from recon.workflows.study.record import Record
from recon.workflows.study.subjects import require_known

#: From each code to its subject and its arm, in the order of reading.
Key = dict[str, tuple[str, str]]


def draw_key(records: Sequence[Record], arms: Arms, seed: int) -> Key:
    """A code is a digest of what its image was made from.

    So a study that is continued or repeated keeps its codes, and a sheet about other images finds none.
    """
    key = Key()
    for record in records:
        for arm, settings in arms.items():
            stamp = record.solves.get(arm) or record.stamp(settings)
            facts = [seed, record.subject.name, arm, stamp["settings"], [each for _, each in stamp["inputs"]]]
            number = int(hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest(), 16)
            # The letter keeps a spreadsheet from reading a number.
            while (code := f"Z{number % 10**6:06d}") in key:
                number //= 10
            key[code] = record.subject.name, arm
    return dict(sorted(key.items()))


def ratings_in(path: str, key: Key) -> tuple[list[Rating], bool]:
    """From the coded sheet, or from a table that names subjects and arms; and whether from the sheet."""
    coded = read_sheet(path, key)
    ratings = coded or read_ratings(path)
    subjects, arms = (list(dict.fromkeys(sorted(names))) for names in zip(*key.values(), strict=True))
    require_known((each.subject for each in ratings), subjects, path)
    require_known((each.method for each in ratings), [*map(method_name, arms)], path)
    return ratings, bool(coded)
