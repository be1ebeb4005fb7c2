"""Other processes compile kernels while this one does. Here a short script stands in for them."""

import sys
import time

import pytest

from gfd_torch.solvers import ahead

HELPER = """
import pathlib, sys, time
for name in map(str.strip, sys.stdin):
    pathlib.Path(sys.argv[1], name + ".begun").touch()
    if name == "crashes":
        sys.exit(1)
    while not pathlib.Path(sys.argv[1], "go").exists():
        time.sleep(0.01)
    pathlib.Path(sys.argv[1], name + ".cached").touch()
    print("done", flush=True)
"""


@pytest.fixture
def side_by_side(tmp_path, monkeypatch):
    monkeypatch.setattr(ahead, "_claimed", set())
    command = sys.executable, "-S", "-c", HELPER, str(tmp_path)
    return lambda kernels, processes=2: ahead.side_by_side(kernels, command, processes)


def wait_for(path):
    deadline = time.monotonic() + 60
    while not path.exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_helper_works_from_the_end_and_is_waited_for(side_by_side, tmp_path):
    said = []
    with side_by_side(["first", "second", "third"]):
        ahead.claim("first", said.append)
        ahead.start(said.append)
        ahead.start(said.append)
        wait_for(tmp_path / "third.begun")
        ahead.claim("second", said.append)
        assert len(said) == 1 and "1 more process " in said[0] and "second; third" in said[0]
        ahead.claim("third", lambda _: (tmp_path / "go").touch())
        assert {path.name for path in tmp_path.glob("*.*")} == {"third.begun", "third.cached"}


@pytest.mark.parametrize(("kernels", "processes"), [(["first", "second"], 1), (["first"], 8)])
def test_no_helper_starts_without_a_core_or_a_kernel_for_it(side_by_side, kernels, processes):
    with side_by_side(kernels, processes):
        ahead.claim("first", pytest.fail)
        ahead.start(pytest.fail)


def test_a_helper_that_fails_or_cannot_start_holds_nothing_up(side_by_side, tmp_path):
    with side_by_side(["first", "crashes"]):
        ahead.start(print)
        wait_for(tmp_path / "crashes.begun")
        ahead.claim("crashes", print)
        ahead.claim("first", pytest.fail)
    with ahead.side_by_side(["second"], [str(tmp_path / "missing")], 2):
        ahead.start(pytest.fail)
        ahead.claim("second", pytest.fail)


def test_ctrl_c_ends_the_helpers(side_by_side, tmp_path):
    with pytest.raises(KeyboardInterrupt), side_by_side(["first"]):
        ahead.start(print)
        ((process, thread),) = ahead._helpers.get()._running
        wait_for(tmp_path / "first.begun")
        raise KeyboardInterrupt
    assert process.returncode is not None and not thread.is_alive()
