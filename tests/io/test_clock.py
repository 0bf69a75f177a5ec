import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recon.io import ReadSettings
from recon.io.acquisitions import READOUT, Protocol, readout_times

TIME = 2.847e-3 * np.arange(3000)


def times(stamps, ecg=0, tr_ms=None, settings=None, tick_ms=None):
    table = np.zeros(len(stamps), READOUT)
    table["stamp"], table["ecg_stamp"] = stamps, ecg
    protocol = Protocol(tr_ms=tr_ms, tick_ms=tick_ms)
    return readout_times(table, np.arange(len(stamps)), protocol, settings or ReadSettings())


@given(st.floats(1.1e-3, 20e-3), st.floats(0, 86_400))
def test_even_readouts_get_an_even_clock(tr, start):
    time = tr * np.arange(3000)
    found = times((start + time) % 86_400 // 2.5e-3)[0]
    assert np.ptp(np.diff(found)) < 1e-9 and abs(found - time).max() < 2.5e-3


def test_midnight():
    np.testing.assert_allclose(times((86_396 + TIME) % 86_400 // 2.5e-3)[0], TIME, atol=2e-5)


@pytest.mark.parametrize(("every", "pause", "tolerance"), [(1000, 1.234, 5e-5), (22, 0.0173, 5e-4)])
def test_pauses_are_kept(every, pause, tolerance):
    time = TIME + pause * (np.arange(3000) // every)
    np.testing.assert_allclose(times((50 + time) // 2.5e-3)[0], time, atol=tolerance)


def test_uneven_readouts_keep_their_stamps():
    stamps = np.cumsum(np.random.default_rng(0).integers(2, 5, 3000))
    np.testing.assert_allclose(times(stamps)[0], (stamps - stamps[0]) * 2.5e-3)


@pytest.mark.parametrize("stated_ms", [None, 2.5, 1])
@pytest.mark.parametrize("tick", [2.5e-3, 1e-3, 1e-6])
def test_the_headers_tr_shows_the_unit_whatever_the_format_states(caplog, tick, stated_ms):
    time = TIME + 1.234 * (np.arange(3000) // 1000)
    found = times(np.round(time / tick), tr_ms=2.847, tick_ms=stated_ms)[0]
    np.testing.assert_allclose(found, time, atol=5e-5)
    assert ("TR shows" in caplog.text) == (stated_ms not in (None, 1e3 * tick))


def test_pauses_that_make_the_mean_spacing_fit_another_unit_do_not_change_it():
    time = TIME + 1.5 * 2.847e-3 * 20 * (np.arange(3000) // 20)
    np.testing.assert_allclose(times(np.round(time / 2.5e-3), tr_ms=2.847)[0], time, atol=1e-3)


def test_without_stamps_the_tr_is_the_clock():
    assert times(0 * TIME) == (None, None)
    np.testing.assert_allclose(times(0 * TIME, tr_ms=2.847)[0], TIME)
    np.testing.assert_allclose(times(0 * TIME, settings=ReadSettings(tr_ms=2.847))[0], TIME)


def test_ecg_triggers_are_where_the_sawtooth_resets():
    beats = np.array([-0.4, 0.31, 1.12, 1.6, 2.77, 4.0, 5.1, 6.05, 7.0, 8.2])
    since = TIME - beats[np.searchsorted(beats, TIME) - 1]
    np.testing.assert_allclose(times(TIME // 2.5e-3, since // 2.5e-3)[1], beats[1:], atol=2.6e-3)
    assert times(TIME // 2.5e-3, 7_000_000 + TIME // 2.5e-3)[1] is None
