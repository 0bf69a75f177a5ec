"""Faults of the raw data, put into a scan in memory. Each returns what a screening must make of it."""

from dataclasses import dataclass, field, replace

import numpy as np


@dataclass
class Expected:
    causes: set
    readouts: list = field(default_factory=list)
    channels: list = field(default_factory=list)
    #: How many more readouts may go.
    slack: int = 0
    #: How far the mended samples may lie from the clean ones.
    error: float | None = None


def in_memory(scan):
    every = np.arange(scan.readouts)
    arrays = {"samples": scan.samples[every], "trajectory": scan.trajectory[every]}
    arrays |= {"noise": scan.noise, "time_s": scan.time_s}
    return replace(scan, **{name: np.array(values) for name, values in arrays.items() if values is not None})


def white(rng, shape):
    return (rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)).astype(np.complex64)


def peak(scan):
    return abs(scan.samples[1000:3000]).max()


def moment(scan, rng, low=0.35, high=0.65):
    return int(rng.uniform(low, high) * scan.readouts)


def burst(height, count=4, among=None, channels=slice(None), part=slice(None)):
    def damage(scan, rng):
        pool = np.flatnonzero(scan.navigator) if among == "si" else np.arange(scan.readouts)
        rows = moment(scan, rng, 0.1, 0.6) + np.arange(count) if among == "run" else rng.choice(pool, count)
        level = height * peak(scan)
        for row in rows:
            scan.samples[row, channels, part] += level * white(rng, scan.samples[row, channels, part].shape)
        return Expected({"burst"}, sorted(set(rows)))

    return damage


def tone(scan, rng):
    rows, length = moment(scan, rng) + np.arange(20), scan.samples.shape[2]
    scan.samples[rows] += peak(scan) * white(rng, (scan.coils, 1)) * np.exp(0.7j * np.arange(length))
    return Expected({"burst"}, list(rows))


def dropout(count=1, readouts=None, to_noise=False, times=1):
    def damage(scan, rng):
        channels, rows = rng.choice(scan.coils, count, replace=False), []
        for turn in range(times):
            start = moment(scan, rng, *np.array([0.3, 0.6]) / times + turn / times)
            rows += range(start, start + readouts if readouts else scan.readouts)
        for channel in channels:
            shape = (len(rows), scan.samples.shape[2])
            scan.samples[rows, channel] = to_noise * scan.noise[channel].std() * white(rng, shape)
        causes = {"no_signal" if to_noise else "empty"}
        return Expected(causes, rows) if readouts else Expected(causes, channels=sorted(channels))

    return damage


def gain(factor, count=1, back=False, noise_stays=False):
    def damage(scan, rng):
        rows = slice(start := moment(scan, rng), start + 1500 if back else None)
        for channel in rng.choice(scan.coils, count or scan.coils, replace=False):
            scan.samples[rows, channel] *= factor
            if noise_stays:
                added = white(rng, scan.samples[rows, channel].shape)
                scan.samples[rows, channel] += scan.noise[channel].std() * added
        return Expected({"gain"}, slack=16, error=None if noise_stays else 0.02)

    return damage


def fading_channel(scan, rng):
    channel, start = rng.integers(scan.coils), moment(scan, rng)
    ramp = np.interp(np.arange(scan.readouts), [start, start + 1500], [1, 0.35])
    scan.samples[:, channel] *= ramp[:, None]
    return Expected({"unsteady"}, channels=[channel])


def noisy(count=1, from_share=0.0, in_noise_scan=True):
    def damage(scan, rng):
        channels, start = rng.choice(scan.coils, count, replace=False), int(from_share * scan.readouts)
        for channel in channels:
            level = 0.3 * peak(scan)
            scan.samples[start:, channel] += level * white(rng, scan.samples[start:, channel].shape)
            scan.noise[channel] += in_noise_scan * level * white(rng, scan.noise[channel].shape)
        return Expected({"burst" if from_share > 0.5 else "noise"}, channels=sorted(channels))

    return damage


def silence(to_noise, span=(0.75, 1.0)):
    def damage(scan, rng):
        rows = range(*(int(share * scan.readouts) for share in span))
        scan.samples[rows] = to_noise * scan.noise.std(1)[:, None] * white(rng, scan.samples[rows].shape)
        return Expected({"no_signal" if to_noise else "empty"}, list(rows))

    return damage


def pause(seconds, times=1, transient=False):
    def damage(scan, rng):
        for turn in range(times):
            start = moment(scan, rng, *np.array([0.3, 0.7]) / times + turn / times)
            scan.time_s[start:] += seconds
            since = scan.time_s[start:] - scan.time_s[start]
            scan.samples[start:] *= (1 + transient * 1.5 * np.exp(-since / 0.3))[:, None, None]
        if transient:
            return Expected({"pause", "settling"}, list(range(start, start + 200)), slack=300)
        return Expected({"pause"})

    return damage


def noise_scan_burst(scan, rng):
    scan.noise[:, 64:96] += 30 * scan.noise.std() * white(rng, (scan.coils, 32))
    return Expected({"noise_scan_burst"})


def noise_scan_channel(factor):
    def damage(scan, rng):
        scan.noise[rng.integers(scan.coils)] *= factor
        return Expected({"noise_scan_level"})

    return damage


def not_finite(scan, rng):
    scan.samples[row := moment(scan, rng), 1, 3] = np.nan
    return Expected({"not_finite"}, [row])


FAULTS = {
    "weak bursts": burst(1 / 3),
    "strong bursts": burst(1000),
    "bursts in SI readouts": burst(1, 12, "si"),
    "a burst of two seconds": burst(1, 700, "run"),
    "a faint burst of eight seconds": burst(0.1, 2800, "run"),
    "bursts in one channel": burst(1, channels=2),
    "bursts at one end": burst(3, part=slice(0, 8)),
    "a tone": tone,
    "a dropout": dropout(),
    "a dropout of three channels": dropout(3),
    "a dropout to noise": dropout(to_noise=True),
    "two brief dropouts": dropout(readouts=40, times=2),
    "two brief dropouts to noise": dropout(readouts=40, times=2, to_noise=True),
    "half the gain": gain(0.5),
    "a tenth less gain": gain(0.9),
    "twice the gain in four channels": gain(2, 4),
    "half the gain in all channels": gain(0.5, 0),
    "a gain that comes back": gain(0.6, back=True),
    "a turn of phase": gain(np.exp(1j)),
    "less signal in the same noise": gain(0.4, noise_stays=True),
    "a fading channel": fading_channel,
    "a noisy channel": noisy(),
    "two noisy channels, quiet in the noise scan": noisy(2, in_noise_scan=False),
    "a channel that turns noisy": noisy(1, 0.6, in_noise_scan=False),
    "zeros at the end": silence(False),
    "zeros within": silence(False, (0.4, 0.5)),
    "only noise within": silence(True, (0.4, 0.5)),
    "a pause": pause(30),
    "two brief pauses": pause(0.7, 2),
    "a pause and a transient": pause(5, transient=True),
    "a burst in the noise scan": noise_scan_burst,
    "a loud channel in the noise scan": noise_scan_channel(100),
    "a silent channel in the noise scan": noise_scan_channel(0),
    "not a number": not_finite,
}
