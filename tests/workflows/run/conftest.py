import pytest

from recon.jobs.digests import digest_of
from recon.workflows.run import measuring
from tests.report.conftest import make_run

__all__ = ["make_run"]

_FINDINGS = {}


@pytest.fixture(autouse=True)
def outlined_once(monkeypatch):
    """Outlining takes seconds, and many tests here give it the very same images."""

    def remembering(find):
        def found(cine, states, *others, **named):
            states = list(states)
            if (key := digest_of([find.__name__, cine, states, others, named])) not in _FINDINGS:
                _FINDINGS[key] = find(cine, iter(states), *others, **named)
            return _FINDINGS[key]

        return found

    for name in ("outlined", "from_masks"):
        monkeypatch.setattr(measuring, name, remembering(getattr(measuring, name)))
