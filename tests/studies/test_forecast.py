"""Gibbs in studies and commands: its forecast, and the priors that it does without."""

import numpy as np
import pytest
from helpers import by_label, small
from scipy.io import savemat

import gfd_torch as gfd


def test_the_forecast_is_the_mean_doubt_and_is_drawn_beside_the_genie():
    scenario = small(pilot_length=20, num_antennas=3, noise_power=10.0)
    results = gfd.compare(["gibbs", "ep"], scenario, realizations=40, progress=False)
    rows, batch = by_label(results), scenario.sample(40)
    p = gfd.Gibbs(scenario.activity, scenario.interference_prior())(*batch[:4]).activity
    assert rows["gibbs"]["forecast"] == pytest.approx(p.minimum(1 - p).mean().item())
    assert 0 < rows["gibbs"]["forecast_low"] < rows["gibbs"]["forecast"]
    assert rows["ep"]["forecast"] is rows["genie"]["forecast"] is None
    assert "forecast" in repr(results) and "forecast" in results.to_latex("forecast")
    labels = results.plot("time").axes[0].get_legend_handles_labels()[1]
    assert {"Genie bound", "Posterior's forecast"} <= set(labels)
    with pytest.raises(ValueError, match="Add the detector gibbs"):
        results.plot("time", metric="forecast", detectors=["ep"])


def test_a_sweep_draws_the_forecast_at_each_point():
    sweep = {"num_antennas": [4, 8]}
    results = gfd.compare(
        ["gibbs"], small(pilot_length=20), realizations=4, sweep=sweep, progress=False
    )
    (line,) = [line for line in results.plot().axes[0].lines if "forecast" in line.get_label()]
    assert list(line.get_ydata()) == [row["forecast"] for row in results.rows if row["forecast"]]


def test_blocks_with_no_priors_serve_gibbs_alone():
    batch = small(pilot_length=20).sample(8)
    (row,) = gfd.compare(["gibbs"], batch, tuning_share=0, progress=False).rows
    wrong = (gfd.Gibbs()(*batch[:4]).activity >= 0.5) != batch.activity
    assert row["error_at_half"] == pytest.approx(wrong.double().mean().item())
    with pytest.raises(ValueError, match="needs the devices' prior"):
        gfd.compare(["ep"], batch, progress=False)


def test_detect_recommends_it_and_assumes_no_prior_for_it(request):
    command = request.getfixturevalue("gfd")
    y, pilots, gains, noise, _ = small(pilot_length=20).sample(1)
    block = {"y": y[0].numpy(), "pilots": pilots[0].numpy(), "gains": gains[0].numpy()}
    savemat("mine.mat", block | {"noise_power": noise})
    said = command("detect", "mine.mat")[1]
    assert "joint-ml:" in said and "--detector gibbs" in said
    assert "gibbs" not in command("detect", "mine.mat", "--detector", "joint-ml")[1]
    status, said, errors = command("detect", "mine.mat", "--detector", "gibbs", "-o", "found.npz")
    assert (status, errors) == (0, "") and said.count("inferred") == 2
    expected = gfd.Gibbs()(y[0], pilots[0], gains[0], noise).activity
    np.testing.assert_allclose(np.load("found.npz")["activity"], expected, atol=1e-6)
    flags = "--activity-probability", 0.15, "--interference-mean", 0
    assert "inferred" not in command("detect", "mine.mat", "--detector", "gibbs", *flags)[1]
