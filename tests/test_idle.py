"""A key that is set, but cannot act, draws a warning in every command."""

import pytest

from recon import RunSettings
from recon.idle import changed_keys, idle_keys
from recon.model import idle_rules
from recon.workflows.config.composing import load_settings
from tests.jobs.test_users_files import RUN, TRAINING, write_ball
from tests.workflows.test_cli import recon, record
from tests.workflows.test_commands import FRAMES


class Warned(BaseException):
    pass


def idle(settings):
    return list(idle_keys(changed_keys(settings, RunSettings()), idle_rules.of_settings(settings)))


@pytest.mark.parametrize(
    ("words", "key"),
    [
        ("solver.rho=0.1", "solver.threshold=0.1"),
        ("solver.step=linearised", "solver.secant_steps=3"),
        ("regularizer=l2_temporal regularizer.spatial=0", "solver.rho=0.1"),
        ("start.image=adjoint", "start.coarse_iterations=3"),
        ("gating.cardiac_bins=5", "gating.cardiac_bin_ms=80"),
        ("heart.find=false", "heart.box=false"),
    ],
)
def test_a_key_that_another_overrules(words, key):
    assert idle(load_settings(RunSettings, [key])) == []
    assert idle(load_settings(RunSettings, [*words.split(), key])) == [key.partition("=")[0]]


def test_a_run_warns_of_what_its_scan_cannot_take_and_records_that(tmp_path):
    keys = (
        "select.slice=1 trajectory.segments=22 coils.max_virtual=4 gating.cardiac_bins=5 "
        "regularizer.cardiac=1"
    )
    assert recon("run", write_ball(tmp_path / "scan.npz"), "-o", tmp_path / "out", *RUN, *keys.split()) == 0
    warned = [each.split()[0] for each in record(tmp_path / "out")["warnings"] if "no effect" in each]
    assert sorted(warned) == sorted(each.partition("=")[0] for each in keys.split())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "key"),
    [
        ("info {scan}", "regularizer.huber_delta=0.1"),
        ("tune {scan} -o {out} tuning.trials=2 " + " ".join(RUN), "regularizer.low_rank_block=4"),
        (f"train -o {{out}} {TRAINING} " + " ".join(FRAMES), "holdout.share=0.3"),
        ("simulate -o {out} matrix=8 shots=20 breath_mm=0", "breath_rate=12"),
    ],
)
def test_the_other_commands_warn_too(words, key, tmp_path, monkeypatch):
    def stop_at_the_warning(message, *arguments):
        if (message % arguments).startswith(f"{key.partition('=')[0]} has no effect"):
            raise Warned

    monkeypatch.setattr("recon.idle.log.warning", stop_at_the_warning)
    paths = {"scan": write_ball(tmp_path / "scan.npz"), "out": tmp_path / "out"}
    with pytest.raises(Warned):
        recon(*(word.format(**paths) for word in words.split()), key)
