"""Blocks that are written from any source read back as they were."""

import numpy as np
import pytest
import torch
from helpers import small
from scipy.io import loadmat

import gfd_torch as gfd
from gfd_torch.sources.base import Drawing
from gfd_torch.sources.opening import open_source
from gfd_torch.sources.saving import write_blocks

HOW = Drawing(0, torch.device("cpu"), torch.complex128)


@pytest.mark.parametrize("suffix", ["mat", "npz"])
@pytest.mark.parametrize("cooperative", [False, True])
def test_a_users_blocks_with_no_priors_and_a_further_field(tmp_path, suffix, cooperative):
    signal = [gfd.Rician(2, "unknown"), gfd.PilotChoice(2)]
    batch = small(signal=signal, cooperative=cooperative, adc_bits=6).sample(3)
    batch = batch._replace(block=torch.tensor([7, 2, 5]))
    path = tmp_path / f"b.{suffix}"
    write_blocks(path, batch, open_source(gfd.Data(batch, signal=signal), 0, 3))

    read = open_source(path, 0, 3)
    again, _ = read.draw("test", range(3), HOW)
    read.close()
    assert read.signal.parts() == signal[::-1]
    for name in ("y", "pilots", "gains", "noise_power", "activity", "line_of_sight"):
        assert getattr(again, name).equal(getattr(batch, name))
    held = loadmat(path) if suffix == "mat" else dict(np.load(path))
    assert held["block"].ravel().tolist() == [7, 2, 5] and "activity_probability" not in held


def test_a_studys_worst_blocks_are_written_with_their_numbers(tmp_path):
    scenario, path = small(pilot_length=4), tmp_path / "worst.npz"
    results = gfd.compare(["nnls"], scenario, realizations=8, progress=False)
    results.worst_blocks("nnls", 2, output=path)
    held = np.load(path)
    np.testing.assert_array_equal(held["y"], scenario.sample(8).y[held["block"]])
    assert held["errors"][0] >= held["errors"][1] > 0
    assert held["activity_probability"] == pytest.approx(0.15)
