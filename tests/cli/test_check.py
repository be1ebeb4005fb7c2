"""`gfd check` passes on the CPU, and finds a fault wherever one is planted."""

import pytest
import torch

from gfd_torch import catalogue
from gfd_torch.cli import check
from gfd_torch.solvers.descent import implicit, precision
from gfd_torch.solvers.message_passing import ep


@pytest.fixture(autouse=True)
def few_blocks(monkeypatch):
    monkeypatch.setattr(check, "BLOCKS", 2)


def keep_only(monkeypatch, *names):
    chosen = [each for each in check._checks() if each.name in names]
    assert len(chosen) == len(names)
    monkeypatch.setattr(check, "_checks", lambda: chosen)


def results(output):
    return {line[:28].strip(): line[81:] for line in output.splitlines() if "e-0" in line}


def test_torch_agrees_with_the_kernels(gfd):
    status, output, _ = gfd("check", "--device", "cpu")
    rows = results(output)
    assert status == 0 and set(rows.values()) == {"ok"}
    assert rows.keys() > {*catalogue.CLASSICAL, "simulator", "universal", "training step"}


def test_planted_faults_fail_their_rows_alone(gfd, monkeypatch, capsys):
    solve = precision.solve

    def too_low(*arguments):
        found = solve(*arguments)
        return found._replace(activity=0.95 * found.activity)

    def broken(*_, **__):
        raise RuntimeError("no kernel image")

    keep_only(monkeypatch, "joint_map", "ep", "amp", "implicit gradient")
    monkeypatch.setattr(precision, "solve", too_low)
    monkeypatch.setattr(ep, "step", broken)
    with pytest.raises(SystemExit, match="3 of 4 checks failed"):
        gfd("check", "--device", "cpu")
    assert results(capsys.readouterr().out) == {
        "joint_map": "DIFFERS",
        "implicit gradient": "DIFFERS",
        "amp": "ok",
        "ep": "FAILED with RuntimeError: no kernel image",
    }


def test_nan_is_no_agreement(gfd, monkeypatch):
    keep_only(monkeypatch, "implicit gradient")
    monkeypatch.setattr(implicit, "_solve_where_curved", lambda _, slope, __: slope * torch.nan)
    with pytest.raises(SystemExit, match="1 of 1"):
        gfd("check", "--device", "cpu")


def test_a_gpu_that_is_not_there_is_named(gfd):
    status, _, errors = gfd("check", "--device", "cuda:99")
    assert status == 2 and "cuda:99" in errors
