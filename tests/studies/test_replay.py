"""Stored results are reused only if making a few of them again gives the same."""

import ctypes
import functools
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import DATA, figures, small

import gfd_torch as gfd
from gfd_torch.evaluation.score_log import ScoreLog
from gfd_torch.runs import locked

pytestmark = pytest.mark.usefixtures("empty_folder", "no_plots")

SCENARIO = small(pilot_length=7, num_antennas=10)


def matched(y, pilots, gains, noise_power, power=2):
    return (pilots.mH @ y).abs().pow(power).mean(-1)


def compare(detector, folder="out", source=SCENARIO, **settings):
    settings = {"realizations": 24, "genie": False, "progress": False} | settings
    return gfd.compare({"it": detector}, source, output_dir=folder, **settings)


def with_power(read):
    return lambda *inputs: matched(*inputs, power=read())


def in_a_file_with_a_computed_name():
    yield from (
        (np.save("w1", k), with_power(lambda: np.load(f"w{1}.npy").item()))[1] for k in (2, 9)
    )


def in_the_environment():
    for power in "29":
        os.environ["GFD_TEST_POWER"] = power
        yield with_power(lambda: int(os.environ["GFD_TEST_POWER"]))
    del os.environ["GFD_TEST_POWER"]


def behind_a_pointer():
    handle = ctypes.pointer(ctypes.c_double(2))
    yield (detector := with_power(lambda: handle[0]))
    handle[0] = 9
    yield detector


def in_a_late_import():
    for power in (2, 9):
        sys.modules["late_power"] = type(sys)("late_power")
        sys.modules["late_power"].POWER = power
        yield with_power(lambda: __import__("late_power").POWER)
    del sys.modules["late_power"]


def in_a_wrapped_partial():
    for power in (2, 9):
        yield functools.update_wrapper(functools.partial(matched, power=power), matched)


def in_a_partial_of_a_class():
    for power in (2, 9):

        class Holder:
            rule = functools.partial(matched, power=power)

            def __call__(self, *inputs):
                return type(self).rule(*inputs)

        yield Holder()


def in_the_mode_of_a_network():
    net = torch.nn.Identity()
    yield (detector := with_power(lambda: 2 if net.training else 9))
    net.eval()
    yield detector


@pytest.mark.parametrize(
    "versions",
    [
        in_a_file_with_a_computed_name,
        in_the_environment,
        behind_a_pointer,
        in_a_late_import,
        in_a_wrapped_partial,
        in_a_partial_of_a_class,
        in_the_mode_of_a_network,
    ],
)
def test_a_change_is_seen_wherever_it_hides(versions):
    for power, detector in zip((2, 9), versions(), strict=True):
        found, again = compare(detector), compare(detector)
        assert figures(found) == figures(compare(functools.partial(matched, power=power), None))
        assert again.rows == found.rows  # even the time
        assert any("run again" in note for note in found.notes) == (power == 9)


def test_a_change_on_the_hardest_block_alone_is_seen():
    def mine(y, pilots, gains, noise_power):
        is_hit = (y[..., 0, 0] == hardest.y[0, 0, 0])[..., None] & Path("mended").exists()
        return matched(y, pilots, gains, noise_power).where(~is_hit, 1e9 * hardest.activity[0])

    hardest = compare(matched, None).worst_blocks("it", 1)
    before = compare(mine).rows[0]["errors"]
    Path("mended").touch()
    assert 0 < hardest.block < 23 and compare(mine).rows[0]["errors"] < before


def test_weights_that_are_replaced_during_a_run_are_not_mixed_for_ever():
    state = {"power": 2, "blocks": 0}

    def mine(y, pilots, gains, noise_power):
        state["blocks"] += y.shape[:-2].numel()
        state["power"] = 9 if state["blocks"] > 20 else state["power"]
        return matched(y, pilots, gains, noise_power, state["power"])

    compare(mine, batch_size=4)
    assert figures(compare(mine)) == figures(compare(mine, None))


def test_a_version_pins_the_scores_but_not_the_blocks():
    first = compare(gfd.Method(matched, version="1")).rows
    assert compare(gfd.Method(with_power(lambda: 9), version="1")).rows == first
    assert (
        compare(gfd.Method(with_power(lambda: 9), version="2")).rows[0]["threshold"]
        != first[0]["threshold"]
    )
    joint = gfd.Method(
        lambda y, pilots: (pilots[..., None, :, :].mH @ y).abs().mean((-3, -1)),
        version="2",
        cooperative=True,
    )
    assert figures(compare(joint)) == figures(compare(joint, None))


def test_scores_do_not_outlive_their_scenario():
    compare("amp")
    for path in Path("out").glob("*.*"):
        path.unlink()
    other = small(pilot_length=7, num_antennas=2)
    again = compare("amp", source=other)
    assert figures(again) == figures(compare("amp", None, other))
    assert "it was scored on other blocks, so it was run again." in again.notes


def test_a_generator_that_changes_only_its_later_blocks_is_seen():
    def generate(n, seed, start, split):
        batch = SCENARIO.sample(n, seed, start=start, split=split)
        turn = torch.exp(1j * torch.arange(7.0))[:, None] if start and Path("turn").exists() else 1
        return batch._replace(y=batch.y * turn)

    before = compare(matched, source=generate, realizations=40)
    Path("turn").touch()
    after = compare(matched, source=generate, realizations=40)
    assert (
        figures(before)
        != figures(after)
        == figures(compare(matched, None, generate, realizations=40))
    )


def test_a_changed_measure_or_threshold_is_summed_again_and_the_scores_are_kept():
    def found(decisions):
        return decisions.sum(-1) * int(Path("weight").read_text())

    Path("weight").write_text("1")
    first = compare(matched, measures=[found]).rows[0]
    Path("weight").write_text("3")
    second = compare(matched, measures=[found]).rows[0]
    assert second["found"] == pytest.approx(3 * first["found"])
    third = compare(gfd.Method(matched, threshold=0.0), measures=[found]).rows[0]
    assert third["found"] == 60 and third["ms_per_block"] == first["ms_per_block"]


def test_an_interrupt_between_scores_and_their_facts_saves_no_torn_tally(monkeypatch):
    add = ScoreLog.add

    def interrupted(log, *arrays):
        add(log, *arrays)
        if len(log) == 12:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ScoreLog, "add", interrupted)
        compare(matched, batch_size=4)
    assert figures(compare(matched)) == figures(compare(matched, None))


def test_a_folder_that_another_run_holds_is_refused():
    with locked(Path("out")), pytest.raises(ValueError, match="Another run is using out"):
        compare(matched)
    assert compare(matched).rows


def generate(n, seed):
    return SCENARIO.sample(n, seed)


def test_own_work_in_a_version_2_folder_resumes_if_it_is_unchanged():
    shutil.copytree(DATA / "study_v2_own", "out")
    stored = gfd.load_results("out").rows[0]
    resumed = compare(matched, source=generate)
    assert resumed.rows[0]["ms_per_block"] == pytest.approx(stored["ms_per_block"])
    assert any("so they are kept" in note for note in resumed.notes)
    longer = compare(matched, source=generate, realizations=30)
    assert figures(longer) == figures(compare(matched, None, generate, realizations=30))
    shutil.copytree(DATA / "study_v2_own", "edited")
    edited = compare(with_power(lambda: 9), "edited", generate)
    assert figures(edited) == figures(compare(with_power(lambda: 9), None, generate))


def test_figures_are_drawn_again_only_if_the_tables_changed(monkeypatch):
    drawn = []

    def write_plots(results, folder):
        drawn.append(results)
        (folder / "roc.png").touch(), (folder / "roc.pdf").touch()
        return [folder / "roc.png"]

    monkeypatch.setattr(gfd.Results, "write_plots", write_plots)
    assert compare(matched).saved_plots == compare(matched).saved_plots == [Path("out/roc.png")]
    assert len(drawn) == 1 and compare(matched, realizations=25) and len(drawn) == 2


def test_a_version_3_folder_opens_and_resumes():
    shutil.copytree(DATA / "study_v3", "out")
    stored, sweep = gfd.load_results("out").rows, {"num_antennas": [4, 8], "iterations": [1, 2]}
    settings = {"realizations": 6, "measures": {"found": lambda decisions: decisions.sum(-1)}}
    gfd.compare(["joint_map"], small(pilot_length=7), output_dir="out", sweep=sweep, **settings)
    for old, new in zip(stored, gfd.load_results("out").rows, strict=True):
        assert {name: new[name] for name in old} == pytest.approx(old)  # even the times
