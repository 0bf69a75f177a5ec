"""MRD version 2, as its own package writes it, against the same scan in version 1."""

import io
from dataclasses import replace

import h5py
import mrd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recon.errors import ReconError
from recon.io import describe, read_scan
from tests.io import builders as build
from tests.io.test_files import edited, edits, read_or_refuse

AXES = {"read_dir": (0, 1, 0), "phase_dir": (-1, 0, 0), "slice_dir": (0, 0, 1), "position": (1, 2, 3)}


def write(file, lines, writer=mrd.BinaryMrdWriter, patient_id=None, body=(None, None), **entries):
    def space(factor):
        return mrd.EncodingSpaceType(
            matrix_size=mrd.MatrixSizeType(x=16 * factor, y=16, z=16),
            field_of_view_mm=mrd.FieldOfViewMm(x=200.0 * factor, y=200.0, z=200.0),
        )

    def item(line):
        head = mrd.AcquisitionHeader(
            flags=mrd.AcquisitionFlags(sum(1 << flag - 1 for flag in line.flags)),
            idx=mrd.EncodingCounters(**line.idx),
            **{name: np.array(value, "f4") for name, value in AXES.items()},
            **line.head,
        )
        points = np.zeros((0, 0), "f4") if line.points is None else line.points.T.astype("f4")
        return mrd.StreamItem.Acquisition(mrd.Acquisition(head=head, data=line.data, trajectory=points))

    header = mrd.Header(
        subject_information=mrd.SubjectInformationType(
            patient_id=patient_id, patient_height_m=body[0], patient_weight_kg=body[1]
        ),
        encoding=[
            mrd.EncodingType(encoded_space=space(2), recon_space=space(1), trajectory=mrd.Trajectory.RADIAL)
        ],
        measurement_information=mrd.MeasurementInformationType(
            relative_table_position=mrd.ThreeDimensionalFloat(z=-30.0)
        ),
        **entries,
    )
    triggers = np.array([np.arange(150) % 40 == 5], "u4") << 14
    others = [
        mrd.StreamItem.WaveformUint32(mrd.Waveform(time_stamp=1000, sample_time_us=2500.0, data=triggers)),
        mrd.StreamItem.ImageFloat(
            mrd.Image(
                head=mrd.ImageHeader(image_type=mrd.ImageType.MAGNITUDE), data=np.ones((1, 1, 3, 2), "f4")
            )
        ),
    ]
    with writer(file) as stream:
        stream.write_header(header)
        stream.write_data(others)
        stream.write_data(map(item, lines))


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize("writer", [mrd.BinaryMrdWriter, mrd.NDJsonMrdWriter])
def test_it_gives_the_scan_of_version_1(tmp_path, writer, stored):
    lines = [*build.noise_lines(), *build.scan_lines(stored=stored)]
    write(str(path := tmp_path / "a.mrd"), lines, writer)
    found, wanted = read_scan(path), read_scan(build.write_ismrmrd(tmp_path / "a.h5", lines, **AXES))
    for name in ("samples", "trajectory", "acquisition", "navigator", "time_s", "noise"):
        np.testing.assert_array_equal(getattr(found, name)[:], getattr(wanted, name)[:])
    np.testing.assert_array_equal(
        found.geometry.affine, replace(wanted.geometry, position_mm=np.array([1, 2, -27])).affine
    )
    np.testing.assert_allclose(found.ecg_triggers_s, 2.5e-3 * np.arange(5, 150, 40), atol=2.5e-3)


@pytest.mark.parametrize(
    ("vendor", "tr_ms", "is_converted"),
    [("OTHER", [2.847], True), ("SIEMENS", [], True), ("SIEMENS", [2.847], False), ("SIEMENS", [], False)],
)
def test_the_nanoseconds_of_2_2_and_the_ticks_that_its_converters_call_so(
    tmp_path, monkeypatch, vendor, tr_ms, is_converted
):
    """The installed package writes 2.1, whose stamps have the same encoding under another name."""
    schema = mrd.MrdWriterBase.schema.replace('"acquisitionTimeStamp"', '"acquisitionTimeStampNs"')
    monkeypatch.setattr(mrd.MrdWriterBase, "schema", schema)
    lines = build.scan_lines()
    for n, line in enumerate(lines):
        ticks = line.head["acquisition_time_stamp"]
        line.head["acquisition_time_stamp"] = ticks * 10**6 if is_converted else 2_847_000 * n
    write(
        str(path := tmp_path / "a.mrd"),
        lines,
        acquisition_system_information=mrd.AcquisitionSystemInformationType(system_vendor=vendor),
        sequence_parameters=mrd.SequenceParametersType(t_r=tr_ms),
    )
    np.testing.assert_allclose(read_scan(path).time_s, 2.847e-3 * np.arange(len(lines)), atol=3e-4)


def test_a_trajectory_stored_as_samples_by_columns(tmp_path):
    lines = [replace(line, points=line.points.T) for line in build.scan_lines()]
    write(str(path := tmp_path / "a.mrd"), lines)
    np.testing.assert_allclose(read_scan(path).trajectory[:], build.spokes(), atol=1e-5)


def test_its_hdf5_form_is_named(tmp_path):
    with h5py.File(tmp_path / "a.mrd", "w") as file:
        file["Mrd/$yardl_schema"] = "{}"
    with pytest.raises(ReconError, match="is MRD version 2 in HDF5"):
        describe(tmp_path / "a.mrd")


write(SMALL := io.BytesIO(), build.scan_lines(3, 3))
START = len(mrd.MrdWriterBase.schema)


@settings(max_examples=100)
@given(edits(st.integers(0, 300) | st.integers(START, START + 1500)))
def test_damage_is_refused_or_harmless(tmp_path_factory, changes):
    (path := tmp_path_factory.getbasetemp() / "fuzz2.mrd").write_bytes(edited(SMALL.getvalue(), changes))
    read_or_refuse(path)


def test_a_file_that_is_cut_off_says_so(tmp_path):
    (path := tmp_path / "a.mrd").write_bytes(SMALL.getvalue()[:-700])
    with pytest.raises(ReconError, match="cut off or damaged"):
        read_scan(path)
