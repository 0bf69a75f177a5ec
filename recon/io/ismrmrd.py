"""ISMRMRD files (version 1, in HDF5), read and written in bulk through h5py."""

from pathlib import Path

import h5py
import numpy as np

from recon.errors import ReconError
from recon.io.acquisitions import READOUT, Measurement, Role, ScannerFile
from recon.io.clock import TICK_S
from recon.io.files import ISMRMRD, damaged, open_hdf5, reading
from recon.io.ismrmrd_header import format_header, parse_header
from recon.io.lazy import blocks
from recon.io.limits import MAX_COILS, MAX_READOUTS, check_count
from recon.scan.raw import RawScan

_COUNTERS = "kspace_encode_step_1 kspace_encode_step_2 average slice contrast phase repetition set segment"
_DIRECTIONS = ("read_dir", "phase_dir", "slice_dir")
_HEAD = np.dtype(
    [
        ("version", "<u2"),
        ("flags", "<u8"),
        *((name, "<u4") for name in ("measurement_uid", "scan_counter", "acquisition_time_stamp")),
        ("physiology_time_stamp", "<u4", 3),
        *((name, "<u2") for name in ("number_of_samples", "available_channels", "active_channels")),
        ("channel_mask", "<u8", 16),
        *((name, "<u2") for name in ("discard_pre", "discard_post", "center_sample", "encoding_space_ref")),
        ("trajectory_dimensions", "<u2"),
        ("sample_time_us", "<f4"),
        *((name, "<f4", 3) for name in ("position", *_DIRECTIONS, "patient_table_position")),
        ("idx", [*((name, "<u2") for name in _COUNTERS.split()), ("user", "<u2", 8)]),
        ("user_int", "<i4", 8),
        ("user_float", "<f4", 8),
    ]
)
_RECORD = np.dtype([("head", _HEAD), ("traj", h5py.vlen_dtype("<f4")), ("data", h5py.vlen_dtype("<f4"))])
_FIELDS = {
    "samples": "number_of_samples",
    "coils": "active_channels",
    "discard_pre": "discard_pre",
    "discard_post": "discard_post",
    "centre": "center_sample",
    "columns": "trajectory_dimensions",
    "encoding": "encoding_space_ref",
    "stamp": "acquisition_time_stamp",
    "dwell_us": "sample_time_us",
    "position": "position",
}
_RECORDS_PER_READ = 256


def _mask(*bits: int) -> np.uint64:
    """The standard numbers its flags by bit, from 1."""
    return np.uint64(sum(1 << (bit - 1) for bit in bits))


_NOISE, _CALIBRATION, _ALSO_IMAGING, _REVERSE, _NAVIGATOR = map(_mask, range(19, 24))
_LAST, _DUMMY, _COIL_CORRECTION = _mask(25), _mask(27), _mask(29)
_FEEDBACK_OR_PHASE_CORRECTION, _COMPRESSED = _mask(24, 26, 28, 30, 31), _mask(53, 54, 55, 56)


def open_ismrmrd(path: Path) -> ScannerFile:
    """Read every readout's header, and leave samples and trajectories on disk."""
    with reading(path):
        group = _raw_data_group(open_hdf5(path), path)
        protocols = parse_header(bytes(np.ravel(group["xml"][()])[0])) if "xml" in group else []
        records = group["data"]
        check_count("readouts", len(records), MAX_READOUTS)
        table, flags = np.zeros(len(records), READOUT), np.zeros(len(records), np.uint64)
        # Whole records, always: asked for one member, HDF5 reads the others too and never frees them.
        for start in range(0, len(records), _RECORDS_PER_READ):
            part = slice(start, start + _RECORDS_PER_READ)
            block = records[part]
            flags[part] = block["head"]["flags"]
            _tabulate(block, table[part], path)
    table["role"], table["reverse"] = _roles(flags, table), flags & _REVERSE != 0
    reader = _Reader(path, records, table)
    return ScannerFile(ISMRMRD, [Measurement(table, protocols, reader.samples, reader.trajectory)])


def _raw_data_group(file: h5py.File, path: Path) -> h5py.Group:
    def holds_readouts(group: object) -> bool:
        data = group.get("data") if isinstance(group, h5py.Group) else None
        return isinstance(data, h5py.Dataset) and {"head", "traj", "data"} <= set(data.dtype.names or ())

    names = [name for name in file if holds_readouts(file.get(name))]
    if not names:
        raise ReconError(f"{path} is HDF5 but holds no ISMRMRD readouts. Give the file with the raw data.")
    if len(names) > 1 and "dataset" not in names:
        raise ReconError(f"{path} holds several scans, {names}. Copy one of them to a file of its own.")
    return file["dataset" if "dataset" in names else names[0]]


def _tabulate(block: np.ndarray, table: np.ndarray, path: Path) -> None:
    head = block["head"]
    for ours, theirs in _FIELDS.items():
        table[ours] = head[theirs]
    for name in ("slice", "contrast", "set", "segment"):
        table[name] = head["idx"][name]
    table["partition"] = head["idx"]["kspace_encode_step_2"]
    table["ecg_stamp"] = head["physiology_time_stamp"][:, 0]
    table["directions"] = np.stack([head[name] for name in _DIRECTIONS], 1)
    check_count("coils", int(table["coils"].max()), MAX_COILS)
    if (head["flags"] & _COMPRESSED).any():
        raise ReconError(f"The readouts of {path} are compressed. Export it again without compression.")
    # Some writers declare a trajectory for every readout, also for noise that has none.
    table["columns"][[len(points) == 0 for points in block["traj"]]] = 0
    samples = table["samples"].astype(int)
    if ((samples == 0) & (head["version"] == 0)).any():
        raise damaged(path, "some of its readouts were never written")
    for member, wanted in (("data", 2 * samples * table["coils"]), ("traj", samples * table["columns"])):
        if [len(values) for values in block[member]] != wanted.tolist():
            raise damaged(path, f"the size of a readout's {member!r} does not match its header")
    layouts = table[["samples", "columns", "discard_pre", "discard_post"]]
    for layout in np.unique(layouts):
        length, columns, pre, post = layout.item()
        if columns and pre + post < length:
            rows = np.flatnonzero(layouts == layout)
            points = np.array(list(block["traj"][rows])).reshape(-1, length, columns)[
                :, pre : length - post, :3
            ]
            points = np.ascontiguousarray(points.transpose(0, 2, 1))
            table["low"][rows, :columns], table["high"][rows, :columns] = points.min(2), points.max(2)


def _roles(flags: np.ndarray, table: np.ndarray) -> np.ndarray:
    def has(mask: np.uint64) -> np.ndarray:
        return flags & mask != 0

    other = has(_FEEDBACK_OR_PHASE_CORRECTION) | (has(_CALIBRATION) & ~has(_ALSO_IMAGING))
    roles = np.select(
        [table["samples"] == 0, has(_NOISE), has(_DUMMY), has(_NAVIGATOR), other],
        [Role.OTHER, Role.NOISE, Role.DUMMY, Role.NAVIGATOR, Role.OTHER],
        Role.IMAGING,
    )
    # Siemens' converter also sets this flag for "raw data correction", which a whole scan may carry.
    imaging = roles == Role.IMAGING
    if (imaging & ~has(_COIL_CORRECTION)).any():
        roles[imaging & has(_COIL_CORRECTION)] = Role.OTHER
    return roles


class _Reader:
    """Samples and trajectory share a record, so the trajectory of the latest read is kept."""

    def __init__(self, path: Path, records: h5py.Dataset, table: np.ndarray) -> None:
        self._path, self._records, self._table = path, records, table
        self._latest: tuple[np.ndarray, np.ndarray] = np.zeros(0, int), np.zeros(0)

    def samples(self, rows: np.ndarray) -> np.ndarray:
        coils, length = self._table[["coils", "samples"]][rows[0]].item()
        values = np.empty((len(rows), 2 * coils * length), np.float32)
        self._read(rows, values)
        return values.view(np.complex64).reshape(len(rows), coils, length)

    def trajectory(self, rows: np.ndarray) -> np.ndarray:
        if not np.array_equal(rows, self._latest[0]):
            self._read(rows, None)
        return self._latest[1]

    def _read(self, rows: np.ndarray, samples: np.ndarray | None) -> None:
        length, columns = self._table[["samples", "columns"]][rows[0]].item()
        points = np.empty((len(rows), length * columns), np.float32)
        with reading(self._path):
            for start in range(0, len(rows), _RECORDS_PER_READ):
                part = slice(start, start + _RECORDS_PER_READ)
                first, last = rows[part][[0, -1]]
                is_run = last - first + 1 == len(rows[part])
                block = self._records[slice(first, last + 1) if is_run else rows[part]]
                np.concatenate(block["traj"], out=points[part].reshape(-1))
                if samples is not None:
                    np.concatenate(block["data"], out=samples[part].reshape(-1))
        self._latest = rows.copy(), points.reshape(len(rows), length, columns)


def write_scan(path: str | Path, scan: RawScan) -> None:
    """Write a scan block by block: its noise first, then its readouts with their trajectory.

    The trajectory is in cycles per field of view. Times and ECG triggers become stamps of 2.5 ms. The format
    has no place for bins, density weights or coil maps.
    """
    length = scan.samples.shape[2]
    if length >= 2**16:
        raise ReconError(f"ISMRMRD holds at most 65,535 samples in a readout, not {length:,}. Split them.")
    noise = []
    if scan.noise is not None:
        noise = [scan.noise[:, start : start + length] for start in range(0, scan.noise.shape[1], length)]
    heads = _heads(scan, [part.shape[1] for part in noise])
    tr_ms = None
    if scan.time_s is not None and scan.readouts > 1:
        tr_ms = 1e3 * float(np.median(np.diff(scan.time_s)))
    with h5py.File(path, "w") as file:
        header = format_header(scan.geometry, scan.coils, tr_ms)
        file.create_dataset("dataset/xml", data=[header], dtype=h5py.string_dtype("ascii"))
        stored = file.create_dataset("dataset/data", heads.shape, _RECORD, maxshape=(None,))

        def store(start: int, samples: list | np.ndarray, points: list | np.ndarray) -> None:
            block = np.zeros(len(samples), _RECORD)
            block["head"] = heads[start : start + len(block)]
            for row in range(len(block)):
                block["data"][row] = np.ascontiguousarray(samples[row], np.complex64).view("f4").ravel()
                block["traj"][row] = np.asarray(points[row], np.float32).ravel()
            stored[start : start + len(block)] = block

        if noise:
            store(0, noise, [[]] * len(noise))
        for rows in blocks(scan.samples.shape):
            store(len(noise) + rows[0], scan.samples[rows], scan.trajectory[rows])


def _heads(scan: RawScan, noise_lengths: list[int]) -> np.ndarray:
    heads = np.zeros(len(noise_lengths) + scan.readouts, _HEAD)
    noise, readouts = heads[: len(noise_lengths)], heads[len(noise_lengths) :]
    heads["version"], heads["scan_counter"] = 1, np.arange(len(heads))
    heads["active_channels"] = heads["available_channels"] = scan.coils
    heads["channel_mask"] = np.packbits(np.arange(1024) < scan.coils, bitorder="little").view("<u8")
    heads["position"] = scan.geometry.position_mm
    for name, direction in zip(_DIRECTIONS, scan.geometry.axes.T, strict=True):
        heads[name] = direction
    noise["flags"], noise["number_of_samples"] = _NOISE, noise_lengths
    readouts["flags"][scan.navigator] = _NAVIGATOR
    readouts["flags"][-1] |= _LAST
    readouts["number_of_samples"], readouts["trajectory_dimensions"] = scan.samples.shape[2], 3
    readouts["center_sample"] = np.linalg.norm(scan.trajectory[np.arange(1)][0], axis=-1).argmin()
    readouts["idx"]["kspace_encode_step_1"] = np.arange(scan.readouts) % 2**16
    if scan.time_s is not None:
        readouts["acquisition_time_stamp"] = np.round((scan.time_s - scan.time_s[0]) / TICK_S)
        if scan.ecg_triggers_s is not None and len(scan.ecg_triggers_s):
            # Until the first trigger, the stamp counts from well before the scan.
            triggers = np.append(min(scan.time_s[0], scan.ecg_triggers_s[0]) - 1, scan.ecg_triggers_s)
            latest = triggers[np.searchsorted(triggers, scan.time_s, "right") - 1]
            readouts["physiology_time_stamp"][:, 0] = np.round((scan.time_s - latest) / TICK_S)
    return heads
