import pytest

import recon
from tests.gating.screening.faults import in_memory


@pytest.fixture(scope="session")
def clean_file(reference_scan):
    return reference_scan("--matrix", 16, "--shots", 987, "--coils", 8)


@pytest.fixture(scope="session")
def clean(clean_file):
    return in_memory(recon.read_scan(clean_file))
