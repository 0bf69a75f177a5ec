"""Two echoes that differ by a known phase, which only shared coil maps can keep."""

import json

import h5py
import numpy as np
import pytest

import recon
from recon.gating import GatingSettings
from recon.io.settings import SelectSettings

TURN = 0.8 * np.exp(1.1j)


@pytest.fixture(scope="module")
def two_echoes(reference_scan, tmp_path_factory):
    path = tmp_path_factory.mktemp("echoes") / "scan.h5"
    with (
        h5py.File(reference_scan("--matrix", 16, "--coils", 4, "--shots", 610)) as one,
        h5py.File(path, "w") as two,
    ):
        records = one["dataset/data"][:].repeat(2)
        records["head"]["idx"]["contrast"][1::2] = 1
        for row in range(1, len(records), 2):
            records["data"][row] = (TURN * records["data"][row].view("c8")).astype("c8").view("f4")
        one.copy("dataset/xml", two.create_group("dataset"), "xml")
        two["dataset/data"] = records
    return path


@pytest.mark.slow
def test_each_echo_gets_the_references_estimates_and_keeps_its_phase(two_echoes, tmp_path):
    images, records = [], []
    for contrast in (0, 1):
        settings = recon.RunSettings(
            select=SelectSettings(contrast=contrast),
            reference_contrast=0,
            gating=GatingSettings(cardiac_bins=4, respiratory_bins=2),
        )
        settings.solver.max_iterations, settings.output.report, settings.corrections.shading = 2, False, False
        images.append(recon.run(two_echoes, tmp_path / str(contrast), settings))
        records.append(json.loads((tmp_path / str(contrast) / "run.json").read_text()))
    first, second = images
    np.testing.assert_array_equal(first.gating.cardiac_bin, second.gating.cardiac_bin)
    np.testing.assert_allclose(first.coil_maps, second.coil_maps, atol=1e-5)
    assert (second.image - TURN * first.image).norm() < 0.01 * first.image.norm()
    assert records[0]["corrections"]["motion"] == records[1]["corrections"]["motion"]
    assert records[1]["not_in_config"] == [] and not any(
        "no effect" in each for each in records[1]["warnings"]
    )


def test_the_choice_is_offered_and_a_wrong_one_is_named(two_echoes, tmp_path):
    with pytest.raises(recon.ReconError, match="add reference_contrast=0"):
        recon.read_scan(two_echoes)
    with pytest.raises(recon.ReconError, match="reference_contrast=5 cannot be read"):
        recon.run(
            two_echoes, tmp_path, recon.RunSettings(select=SelectSettings(contrast=1), reference_contrast=5)
        )
