"""From the statistics of a scan's readouts to what is left out of it, and what is corrected."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from recon.errors import ReconError
from recon.gating.screening import interference, levels
from recon.gating.screening.mending import mended
from recon.gating.screening.pilot_tone import screen_for_tones
from recon.gating.screening.record import description, notes, pilot_tone_note
from recon.gating.screening.statistics import ReadoutStatistics, measured_ahead, readout_statistics
from recon.io.scan.contrasts import each_contrast, in_each_contrast
from recon.io.scan.navigators import find_navigators
from recon.io.scan.raw import RawScan
from recon.io.scan.screening import Finding, Screening
from recon.io.scan.series import find_gaps

log = logging.getLogger(__name__)

_CAUSES = ("not_finite", "empty", "noise", "burst", "no_signal", "unsteady", "spike", "settling")
_FEWEST_ALIKE = 32


class OnlyZerosError(ReconError):
    """A scan has nothing to judge."""


def screen(scan: RawScan, *, spikes: bool = True) -> Screening:
    """Search the raw data for faulty readouts and channels, and return a ``Screening``.

    It compares each readout with its neighbours in time, and each channel with the others. It finds empty
    readouts, interference, channels that are noisy, lose their signal or change their gain, faults of the
    noise scan, and pauses. A change of gain is corrected, and a steady tone is subtracted. For any other
    fault it leaves out either the readouts or the channel, whichever loses less. A Pilot Tone does not count
    as a fault. The samples are read once, and twice if they hold a tone.

    Every echo or velocity encoding is judged, and what is faulty in one is left out of all.

    Parameters
    ----------
    spikes
        Also leave out readouts in which a few samples stand out.
    """
    if not isinstance(scan, RawScan):
        raise ReconError(
            f"screen takes a RawScan, not a {type(scan).__name__}. recon.read_scan opens a file."
        )
    unbinned = scan.bins is None or np.shape(scan.bins) != (scan.readouts, 2)
    rows = np.arange(scan.readouts) if unbinned else np.flatnonzero(np.asarray(scan.bins).min(1) >= 0)
    if not len(rows):
        return Screening()
    of_tones = screen_for_tones(scan)
    scan, *others = each_contrast(mended(scan, of_tones))
    is_navigator = np.array(scan.navigator, bool)
    if navigators := find_navigators(scan):
        is_navigator[navigators.rows] = True
    faults = _Faults(is_navigator[rows], scan.coils)
    # Binned readouts are no longer in the order of their acquisition.
    time_s = scan.time_s if unbinned else None
    pauses = np.zeros(0, int) if time_s is None else find_gaps(time_s)
    noisy, steps = np.zeros(scan.coils), list[levels.Step]()
    for each in (scan, *others):
        statistics, unit = readout_statistics(each, rows)
        faults.turn_to(statistics)
        # Later echoes are weak, and swing with the field. What lasts shows in the first as well.
        is_first = each is scan
        noisy = np.maximum(noisy, _judge_power(faults, partial(_read, each, rows, unit), is_first))
        if unbinned and statistics.central.all() and faults.groups(levels.FEWEST):
            _judge_echoes(faults)
            steps += _judge_levels(faults, time_s, pauses) if is_first else []
        faults.mark("spike", statistics.spiked[:, None] & spikes)
        if is_first:
            floor = faults.floor.astype(float) * unit**2
    measured_ahead.clear()
    if not faults.passed.any():
        raise ReconError(
            "Screening finds a fault in every readout. Use corrections.screening=false to keep them."
        )

    findings, steps = faults.findings(rows, noisy), [step for step in steps if faults.kept[step.channel]]
    findings += [Finding("gain", (c,), np.arange(first, scan.readouts), factor) for c, first, factor in steps]
    if time_s is not None:
        findings += [
            Finding("pause", (), np.array([at]), float(time_s[at] - time_s[at - 1])) for at in pauses
        ]
    noise = None
    if scan.noise is not None:
        noise, of_noise = interference.mended_noise(scan.noise, floor, faults.kept)
        findings += of_noise
    return replace(
        of_tones,
        readouts=rows[~faults.passed],
        channels=np.flatnonzero(~faults.kept),
        gains=_gains(steps, scan),
        noise=of_tones.noise if noise is None else noise,
        findings=(*of_tones.findings, *findings),
    )


def screened(scan: RawScan, screening: Screening | None = None) -> RawScan:
    """With that screening applied, by default its own, and a warning for each fault. It is done only once."""
    if scan.screening is not None:
        if screening not in (None, scan.screening):
            raise ReconError("This scan has been screened already. Give the scan as it was read.")
        return scan
    screening = screen(scan) if screening is None else _checked(screening, scan)
    for note in notes(screening, scan):
        log.warning("%s", note)
    if said := pilot_tone_note(screening):
        log.info("%s It is removed from the imaging data.", said)
    return in_each_contrast(mended(scan, screening), partial(replace, screening=screening))


def faults_left_in(scan: RawScan) -> list[str]:
    """The faults that a scan still has after its screening, in words."""
    done, found = scan.screening or Screening(), screen(scan)
    return [*filter(None, [pilot_tone_note(found)])] + [
        description(finding, found, scan)
        for finding in found.findings
        if finding.cause not in ("pause", "settling")
        and not (finding.channels and np.isin(finding.channels, done.channels).all())
        and not (len(finding.readouts) and np.isin(finding.readouts, done.readouts).all())
    ]


def _checked(screening: Screening, scan: RawScan) -> Screening:
    gains, noise = screening.gains, screening.noise
    of_tones = [screening.pilot_tone, *(tone.amplitudes for tone in screening.tones)]
    fits = (
        screening.readouts.max(initial=0) < scan.readouts
        and screening.channels.max(initial=0) < scan.coils
        and (gains is None or (np.shape(gains) == (scan.readouts, scan.coils) and np.isfinite(gains).all()))
        and 0 <= 2 * screening.trimmed < scan.samples.shape[2]
        and all(np.shape(each) == (scan.readouts, scan.coils) for each in of_tones if each is not None)
        and (noise is None or (np.ndim(noise) == 2 and len(noise) == scan.coils))
    )
    if not fits:
        raise ReconError(
            f"The screening does not fit a scan of {scan.readouts} readouts and {scan.coils} channels, or "
            "its gains are not finite. Is it another scan's?"
        )
    if len(screening.channels) == scan.coils or len(screening.readouts) == scan.readouts:
        raise ReconError("The screening leaves nothing of the scan. Name only what is to be left out.")
    return screening


def _gains(steps: list[levels.Step], scan: RawScan) -> np.ndarray | None:
    """The factors that restore the gains of the scan's start, which the noise scan had too."""
    if not steps:
        return None
    gains = np.ones((scan.readouts, scan.coils), np.complex64)
    for channel, readout, factor in steps:
        gains[readout:, channel] /= factor
    return gains


class _Faults:
    """The first fault that was found in each readout and channel, and what is left after them."""

    def __init__(self, is_navigator: np.ndarray, channels: int) -> None:
        self._is_navigator = is_navigator
        self._codes: np.ndarray = np.zeros((len(is_navigator), channels), np.uint8)
        self.kept: np.ndarray = np.ones(channels, bool)
        self.passed: np.ndarray = np.ones(len(is_navigator), bool)

    def turn_to(self, statistics: ReadoutStatistics) -> None:
        """Judge this contrast from now on."""
        self.statistics = statistics
        broken = ~np.isfinite(statistics.peak)
        for values in (statistics.power.transpose(0, 2, 1), statistics.peak, statistics.echo):
            values[broken] = 0
        if not statistics.peak.any():
            raise OnlyZerosError("The scan holds only zeros. Check that the file was exported with its data.")
        self.mark("not_finite", broken)
        self.mark("empty", statistics.peak == 0)
        #: (channels,) the usual power at the rim of k-space, and the usual height of the echo.
        self.floor = interference.typical(statistics.between(*interference.RIM))
        self.peak = interference.typical(statistics.peak)

    def groups(self, fewest: int = _FEWEST_ALIKE) -> list[np.ndarray]:
        """The readouts that are left, imaging ones and navigators apart: each are judged among their like."""
        groups = (np.flatnonzero(self.passed & (self._is_navigator == kind)) for kind in (False, True))
        return [group for group in groups if len(group) >= fewest]

    def echoes(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The peak and the central sample of the kept channels."""
        return self.statistics.peak[rows][:, self.kept], self.statistics.echo[rows][:, self.kept]

    def mark(self, cause: str, cells: np.ndarray, rows: np.ndarray | slice = slice(None)) -> None:
        if cells.any():
            self._codes[rows] += np.uint8(_CAUSES.index(cause) + 1) * (cells & (self._codes[rows] == 0))
            self._choose()

    def mark_kept(self, cause: str, rows: np.ndarray, test: Callable[..., np.ndarray]) -> None:
        """Where ``test(peak, echo, strong)`` holds, which is shown only those rows of the kept channels."""
        cells = np.zeros((len(rows), len(self.kept)), bool)
        strong = self.peak**2 > 3 * levels.ONLY_NOISE * self.floor
        cells[:, self.kept] = test(*self.echoes(rows), strong[self.kept])
        self.mark(cause, cells, rows)

    def _choose(self) -> None:
        """Give up the worst channels for as long as that saves more than it costs.

        Readouts count twice, as they bring both signal and coverage of k-space. Without the navigators there
        is no gating, however few they are.
        """
        faulty = self._codes > 0
        worst_last, count = np.argsort(faulty.sum(0), kind="stable"), faulty.shape[1]
        sound = ~np.logical_or.accumulate(faulty[:, worst_last], axis=1)
        kinds = [kind for kind in (self._is_navigator, ~self._is_navigator) if kind.sum() >= _FEWEST_ALIKE]
        share = np.min([sound[kind].mean(0) for kind in kinds] or [sound.mean(0)], axis=0)
        best = int(np.argmax(np.arange(1, count + 1) * np.maximum(share, 1e-3 * sound.mean(0)) ** 2))
        self.kept, self.passed = np.isin(np.arange(count), worst_last[: best + 1]), sound[:, best]

    def findings(self, rows: np.ndarray, noisy: np.ndarray) -> list[Finding]:
        """For each channel that is left out its commonest fault, and each fault of the readouts that are."""
        found = []
        for channel in np.flatnonzero(~self.kept).tolist():
            codes = self._codes[:, channel] * self.passed
            code = int(np.bincount(codes, minlength=2)[1:].argmax())
            found.append(Finding(_CAUSES[code], (channel,), rows[codes > 0], float(noisy[channel])))
        first = np.where(self._codes > 0, self._codes, 255)[:, self.kept].min(1)
        for code in np.unique(first[~self.passed]):
            shown = (self._codes[first == code] == code).any(0) & self.kept
            channels = () if 2 * shown.sum() > self.kept.sum() else tuple(np.flatnonzero(shown).tolist())
            found.append(Finding(_CAUSES[code - 1], channels, rows[first == code]))
        return found


def _read(scan: RawScan, rows: np.ndarray, unit: float, group: np.ndarray, some: np.ndarray) -> np.ndarray:
    return np.nan_to_num(scan.samples[rows[group[some]]].astype(complex)) / unit


def _judge_power(faults: _Faults, read: Callable[..., np.ndarray], is_first: bool) -> np.ndarray:
    """Returns each channel's noise over that of the others, where it is too high."""
    noisy = interference.noise_over_the_others(faults.floor, faults.peak)
    faults.mark("noise", noisy[None] > 0)
    clarity = faults.peak**2 / np.where(np.isfinite(faults.floor), faults.floor, 1)
    if (
        is_first
        and faults.statistics.central.all()
        and np.median(clarity[faults.kept]) > 10 * levels.ONLY_NOISE
    ):
        faults.mark("no_signal", clarity[None] < levels.ONLY_NOISE / 3)
    for group in faults.groups():
        raised = interference.raised_throughout(faults.statistics.of(group), partial(read, group))
        faults.mark("burst", raised, group)
    for group in faults.groups():
        statistics = faults.statistics.of(group)
        raised = interference.raised_in_part(statistics, faults.kept) & ~statistics.spiked
        faults.mark("burst", raised[:, None], group)
    return noisy


def _judge_echoes(faults: _Faults) -> None:
    """Mark the readouts whose echo is lost, or leaps."""
    for group in faults.groups():
        faults.mark_kept("no_signal", group, levels.lost)
    for group in faults.groups(levels.FEWEST // 4):
        silent, loud = levels.all_astray(*faults.echoes(group), faults.floor[faults.kept])
        faults.mark("no_signal", silent[:, None], group)
        faults.mark("burst", (loud & ~faults.statistics.spiked[group])[:, None], group)


def _judge_levels(faults: _Faults, time_s: np.ndarray | None, pauses: np.ndarray) -> list[levels.Step]:
    """Returns the steps of gain, which it has undone in the statistics."""
    steps = list[levels.Step]()
    for group in faults.groups(levels.FEWEST)[:1]:
        for end in pauses[pauses <= group[-1]]:
            assert time_s is not None
            start = int(np.searchsorted(group, end))
            if count := levels.settling(faults.echoes(group)[1], time_s[group], start):
                faults.mark("settling", np.ones((1, 1), bool), slice(end, group[start + count]))
    for group in faults.groups(levels.FEWEST)[:1]:
        channels, found = np.flatnonzero(faults.kept), levels.find_steps(*faults.echoes(group))
        steps = [levels.Step(int(channels[c]), int(group[at]), factor) for c, at, factor in found]
    for channel, readout, factor in steps:
        faults.statistics.peak[readout:, channel] /= abs(factor)
        faults.statistics.echo[readout:, channel] /= factor
    for group in faults.groups():
        faults.mark_kept("unsteady", group, levels.unsteady)
    return steps
