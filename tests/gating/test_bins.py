import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recon.gating import GatingSettings
from recon.gating.beats import Beats
from recon.gating.bins import abnormal_beats, cardiac_bins

beat_lengths = st.lists(st.floats(0.2, 5), min_size=1, max_size=40).map(np.array)


@pytest.mark.parametrize(
    "event", [[0.6, 1.4], [0.7, 1.0], [2.0], [0.5, 0.5, 1.0], [0.55, 0.5, 0.55, 1.4]], ids=str
)
def test_ectopic_missed_and_doubled_beats_are_abnormal(event):
    abnormal = abnormal_beats(np.array([1.0] * 20 + event + [1.0] * 20), 0.2)
    assert list(np.flatnonzero(abnormal)) == list(range(20, 20 + len(event)))


def test_bigeminy_keeps_one_kind_of_beat():
    lengths = np.tile([0.6, 1.2], 30)
    assert np.array_equal(abnormal_beats(lengths, 0.2), lengths < 1)


def test_recorded_sinus_arrhythmia_passes(shared):
    beats = np.loadtxt(shared / "data/physiology/beats.csv", delimiter=",", skiprows=1, usecols=0)
    assert abnormal_beats(np.diff(beats), 0.2).mean() < 0.03


@given(beat_lengths, st.sampled_from([0.0, 0.5, 1.0]), st.floats(-0.49, 0.49))
def test_phase_rises_by_one_per_beat_and_shifted_triggers_stay_in_order(lengths, stretch, shift):
    beats = Beats(np.append(0, np.cumsum(lengths)), stretch)
    assert beats.count(beats.triggers_s) == pytest.approx(np.arange(len(lengths) + 1))
    assert np.all(np.diff(beats.count(np.linspace(-1, lengths.sum() + 1, 500))) > 0)
    assert np.all(np.diff(beats.shifted(shift).triggers_s) > 0)


@given(beat_lengths)
def test_any_rhythm_keeps_some_beats(lengths):
    bins = cardiac_bins(
        np.arange(0, lengths.sum(), 0.01), Beats(np.append(0, np.cumsum(lengths))), GatingSettings()
    )
    assert 0 <= bins.index.max() < bins.count


@pytest.mark.parametrize("systole", [0.29, 0.3, 0.34])
def test_end_systole_lies_in_the_middle_of_a_bin(systole):
    time = 2 + systole + np.array([-0.049, 0.049])
    bins = cardiac_bins(time, Beats(np.arange(6.0)), GatingSettings(cardiac_bins=10), systole)
    assert bins.index[0] == bins.index[1]
