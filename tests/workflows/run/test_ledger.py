import pytest
import torch

from recon import ReconError
from recon.workflows.run.ledger import Ledger


@pytest.fixture
def ledger(tmp_path):
    (tmp_path / "scan").write_text("a")
    return lambda version=1, **choices: Ledger(tmp_path / "l.json", version, [tmp_path / "scan"], choices)


def read(ledger):
    with ledger.reading() as stored:
        return stored["done"]


def test_only_the_same_job_continues(ledger, tmp_path):
    ledger(weight=1).write(tmp_path, done=torch.arange(2))
    assert read(ledger(weight=1)) == [0, 1]
    with pytest.raises(ReconError, match="other settings"):
        read(ledger(weight=2))
    (tmp_path / "scan").write_text("b")
    with pytest.raises(ReconError, match="other inputs"):
        read(ledger(weight=1))


def test_a_later_version_and_a_damaged_file_are_named(ledger, tmp_path):
    ledger(version=2).write(tmp_path, done=1)
    with pytest.raises(ReconError, match="later release"):
        read(ledger())
    ledger().write(tmp_path)
    with pytest.raises(ReconError, match="damaged"):
        read(ledger())
    ledger().path.write_text('{"format_')
    with pytest.raises(ReconError, match="damaged"):
        read(ledger())
