"""What happens around the kernels: their cache, a numba that fails, and Ctrl-C."""

import errno
import logging
import pathlib
import runpy
import sys
import threading
import time
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import torch
from helpers import small
from numba.core import caching
from tqdm import tqdm

import gfd_torch as gfd
from gfd_torch.detectors import backends, compiling
from gfd_torch.solvers import ahead
from gfd_torch.solvers.descent.kernel import launch as descent
from gfd_torch.solvers.descent.kernel import steps
from gfd_torch.solvers.sampling.kernel import launch as sampling
from gfd_torch.solvers.vector import cache, compiler, threads
from gfd_torch.solvers.vector.compiler import Kernel


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Makes a small kernel as a new process would, with its cache under `tmp_path`."""
    monkeypatch.setattr(cache, "has_failed_to_save", False)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    (path := tmp_path / "tiny.py").write_text("def add(x):\n    return x + 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    function = runpy.run_path(str(path), run_name="tiny")["add"]
    return lambda: Kernel(function, "a test", 1)


def zero_the_middle(data):
    return data[: len(data) // 2] + bytes(64) + data[len(data) // 2 + 64 :]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [("nbi", lambda _: b""), ("nbc", lambda data: data[:100]), ("nbc", zero_the_middle)],
    ids=["empty index", "cut short", "changed inside"],
)
def test_a_damaged_cache_is_reported_and_written_again(fresh, tmp_path, caplog, suffix, damage):
    fresh()(1)
    (path,) = tmp_path.glob(f"*/*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert fresh()(1) == 2 and "damaged" in caplog.text and str(path.parent) in caplog.text
    caplog.clear()
    assert fresh()(1) == 2 and not caplog.text


@pytest.mark.parametrize("fault", ["full disk", "no folder"])
def test_it_compiles_where_no_cache_can_be_written(fresh, monkeypatch, caplog, fault):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    if fault == "full disk":
        monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", full)
    else:
        monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])
    assert fresh()(1) == fresh()(1) == 2
    assert caplog.text.count("NUMBA_CACHE_DIR") == 1 and caplog.text.count("is compiling") == 2


def test_the_notice_has_a_line_of_its_own_beside_a_progress_bar(fresh, monkeypatch, capsys):
    monkeypatch.setattr(logging.getLogger("gfd_torch"), "propagate", False)  # as with no set-up
    with tqdm(total=2, file=sys.stderr):
        fresh()(1)
    before, _, after = capsys.readouterr().err.partition("gfd_torch is compiling")
    assert "0/2" in before and before.endswith(" \r") and "0/2" in after.partition("\n")[2]


@pytest.mark.parametrize(
    ("kind", "signal"),
    [(gfd.CovarianceML, None), (gfd.Gibbs, None), (gfd.EP, None), (gfd.JointML, gfd.Rician(2))],
)
def test_helpers_compile_the_very_kernels_that_a_detector_calls(monkeypatch, kind, signal):
    called, call = [], Kernel.__call__

    def noting(kernel, *arguments):
        called.append((kernel._variant, numba.typeof(arguments)))
        return call(kernel, *arguments)

    monkeypatch.setattr(Kernel, "__call__", noting)
    scenario = small(signal=signal)
    detector = kind(*[scenario.activity] * (kind is gfd.EP), signal=signal)
    batch = scenario.sample(2)
    detector(*batch[:4], **({"line_of_sight": batch.line_of_sight} if signal else {}))
    needed = set(called)
    called.clear()
    for name in backends.kernels_of([detector]):
        first = len(called)
        compiling.compile_kernel(name)
        assert called[first][0] == name
    assert needed and needed <= set(called)


def test_a_kernel_that_is_not_in_the_cache_starts_the_helpers(fresh, caplog):
    helper = sys.executable, "-S", "-c", ""
    for _ in range(2):
        with ahead.side_by_side(["a test", "another"], helper, 2):
            fresh()(1)
    assert caplog.text.count("will help with the other kernels that are needed: another.") == 1


def test_the_cache_follows_a_constant_from_outside_the_kernel(monkeypatch):
    place = pathlib.Path(steps.__file__).parent, steps.__package__
    before = cache.digest(*place)
    monkeypatch.setattr(steps, "SMALLEST_T", 0.5)
    assert cache.digest.__wrapped__(*place) != before


@pytest.mark.parametrize("fault", ["compiling", "importing"])
def test_torch_serves_with_a_warning_when_numba_fails(monkeypatch, fault):
    def beyond_numba(*_):
        return open("nothing")

    monkeypatch.setattr(backends, "_has_failed_to_compile", False)
    if fault == "compiling":
        monkeypatch.setattr(descent, "solve_blocks", beyond_numba)
    else:
        monkeypatch.setattr(backends, "_has_numba", backends._has_numba.__wrapped__)
        monkeypatch.setitem(sys.modules, "gfd_torch.solvers.vector.hermitian", None)
    inputs = small().sample(2)[:4]
    with pytest.warns(RuntimeWarning, match=r"could not compile.*run on torch") as caught:
        found = [gfd.JointML()(*inputs).activity for _ in range(2)]
    assert len(caught) == 1 and found[0].equal(gfd.JointML(backend="torch")(*inputs).activity)
    with pytest.raises(ImportError, match=r'could not compile.*backend="torch"'):
        gfd.JointML(backend="numba")(*inputs)


def test_an_untested_numba_gets_no_shortcuts(monkeypatch):
    monkeypatch.setattr("numba.version_info", SimpleNamespace(short=(0, 99)))
    names = runpy.run_path(compiler.__file__)
    assert not {"reference", "shortcuts"} & names.keys()
    by_reference, square = names["by_reference"], names["inlined"](lambda x: x.tol * x.tol)
    settings = descent.Settings(*[3.0] * len(descent.Settings._fields))
    assert names["callable_from_python"](lambda x: square(by_reference(x)))(settings) == 9


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


def test_pieces_are_sized_by_the_time_they_take(monkeypatch):
    clock, pieces = SimpleNamespace(now=0.0), []
    monkeypatch.setattr(threads, "time", SimpleNamespace(perf_counter=lambda: clock.now))

    def run(given):
        for piece in given:
            pieces.append(piece)
            clock.now += 0.002 * len(piece)

    threads.share(SimpleNamespace(is_ready=True), np.arange(1000), run)
    assert np.concatenate(pieces).tolist() == list(range(1000))
    assert 40 < max(map(len, pieces)) <= 50


def test_other_threads_stop_with_the_one_that_is_interrupted(two_threads):
    done = []

    def run(pieces):
        for piece in pieces:
            if threading.current_thread() is threading.main_thread():
                raise KeyboardInterrupt
            time.sleep(0.05)
            done.extend(piece)

    with pytest.raises(KeyboardInterrupt):
        threads.share(SimpleNamespace(is_ready=True), np.arange(1000), run)
    assert len(done) < 500


def test_a_long_chain_returns_to_python_with_the_same_answer(monkeypatch):
    signal, calls = gfd.PilotChoice(2), []
    inputs, detector = small(signal=signal).sample(3)[:4], gfd.Gibbs(signal=signal)
    whole, call = detector(*inputs), Kernel.__call__
    monkeypatch.setattr(sampling, "_MOST_EPOCHS_PER_CALL", 2)
    monkeypatch.setattr(Kernel, "__call__", lambda *given: calls.append(0) or call(*given))
    parts = detector(*inputs)
    assert all(map(torch.equal, parts, whole)) and parts.choice.equal(whole.choice)
    assert len(calls) > whole.iterations.sum() / 2
