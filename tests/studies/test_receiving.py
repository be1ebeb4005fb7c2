"""Channels and bits in studies, files and commands."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import DATA, by_label, read_rows
from scipy.io import loadmat, savemat

import gfd_torch as gfd

PAYLOAD = gfd.Payload(12, "qpsk")
KEYS = {"num_devices": 30, "pilot_length": 6, "num_antennas": 12, "snr_db": 0}
SCENARIO = gfd.Scenario.preset("short_pilots", **KEYS, payload=PAYLOAD)
SETTINGS = ["scenario=short_pilots", *(f"{k}={v}" for k, v in KEYS.items()), "payload.symbols=12"]
BLOCKS = 20


def study(detectors, source=SCENARIO, **keys):
    keys = {"realizations": BLOCKS, "channels": True, "progress": False} | keys
    return by_label(gfd.compare(detectors, source, **keys))


def by_hand(scenario, detector, threshold, rounds=0):
    """A row's NMSE and BER, on the scored devices."""
    batch, truth = scenario.sample_with_truth(BLOCKS, channels=True)
    prior, scored = scenario.interference_prior(), slice(scenario.num_devices)
    receiver = gfd.Receiver(detector, PAYLOAD, rounds, interference_prior=prior)
    made = receiver.receive(
        detector(*batch[:4]), *batch[:4], y_data=batch.y_data, threshold=threshold
    )
    wrong = ((made.bits != batch.bits) | ~made.active[..., None])[:, scored]
    error, power = (
        x[..., scored, :].norm() for x in (made.channels - truth.channels, truth.channels)
    )
    return 20 * (error / power).log10().item(), wrong[
        batch.activity[:, scored]
    ].double().mean().item()


@pytest.mark.parametrize("cooperative", [False, True])
def test_every_detector_is_received_at_its_held_out_threshold(cooperative):
    scenario = gfd.Scenario(
        **KEYS,
        interferer_density=2e-5,
        payload=PAYLOAD,
        cooperative=cooperative,
        neighbour_devices=5,
    )
    detector = gfd.JointML(cooperative)
    receivers = [gfd.Receiver("joint_ml", None), gfd.Receiver(detector, PAYLOAD, rounds=3)]
    rows = study(["joint_ml", *receivers], scenario, batch_size=7)
    assert list(rows) == ["joint_ml", "joint_ml_plain", "joint_ml_aided", "genie"]
    for label, rounds in (("joint_ml", 0), ("joint_ml_plain", 0), ("joint_ml_aided", 3)):
        row = rows[label]
        expected = by_hand(scenario, detector, row["held_out_threshold"], rounds)
        assert (row["nmse_db"], row["ber"]) == pytest.approx(expected, rel=1e-4)
        assert row["ber_low"] < row["ber"] < row["ber_high"]


def test_a_detectors_own_bits_are_scored_and_a_missed_devices_are_all_wrong():
    def flipped(activity, bits):
        scores = activity.double() * (torch.arange(30) >= 10)
        return {"activity": scores, "llr": (2.0 * bits - 1) * (1 - 2 * (torch.arange(24) < 6))}

    def sure(llr, received):
        return llr.abs().mean(-1).where(received, 0).sum(-1), received.sum(-1)

    row = study({"mine": gfd.Method(flipped, threshold=0.5)}, measures=[sure])["mine"]
    active = SCENARIO.sample(BLOCKS).activity
    assert row["ber"] == pytest.approx(
        (active[:, :10].sum() + active[:, 10:].sum() / 4) / active.sum()
    )
    assert row["sure"] == 1


def test_a_detector_gets_the_data_and_not_the_bits():
    def joint(y, y_data, pilots, bits=None):
        assert bits is None and y_data.shape[-2:] == (12, 12)
        return {"activity": (pilots.mH @ y).abs().sum(-1), "bits": torch.zeros(3)}

    with pytest.raises(gfd.DetectorError, match=r"returned `bits` of shape \[3\]. Expected"):
        study([joint])


def test_the_true_activity_stands_in_where_there_is_no_genie():
    scenario = replace(SCENARIO, signal=gfd.PilotChoice(2), fading=gfd.CorrelatedFading(0.3))
    results = gfd.compare(
        ["joint_ml"], scenario, realizations=BLOCKS, sweep={"snr_db": [0, 3]}, progress=False
    )
    rows = by_label(results)
    assert list(rows) == ["joint_ml", "true_activity"]
    assert rows["true_activity"]["ber"] <= rows["joint_ml"]["ber"] < 0.5
    for metric, is_shown in (("ber", True), ("error_probability", False)):
        figure = results.plot(metric=metric)
        texts = [text.get_text() for text in figure.findobj(lambda x: hasattr(x, "get_text"))]
        assert ("True activity" in texts) == is_shown
    told = study([gfd.Receiver("true_activity", None), gfd.Receiver("true_activity", None, 3)])
    assert (
        told["true_activity_aided"]["ber"]
        < told["true_activity_plain"]["ber"]
        == told["genie"]["ber"]
    )


def test_rounds_and_symbols_are_swept_and_a_study_resumes(tmp_path, no_plots):
    detectors = {"aided": gfd.Receiver("covariance_ml", PAYLOAD, 2, correct=False)}
    sweep = {"payload.symbols": [4, 30], "aided.rounds": [0, 2]}
    keys = {"realizations": 8, "channels": True, "progress": False, "output_dir": tmp_path}
    first, again = (gfd.compare(detectors, SCENARIO, sweep=sweep, **keys) for _ in range(2))
    nmse = [row["nmse_db"] for row in first.rows if row["detector"] == "aided"]
    assert nmse[0] == pytest.approx(nmse[2]) and nmse[3] < nmse[1] < nmse[0]
    assert again.rows == first.rows


def test_stored_scores_in_a_receiver_are_checked_as_they_are_alone():
    aided = gfd.Receiver(gfd.Scores(SCENARIO.sample(BLOCKS).activity.double()), None, 2)
    with pytest.raises(ValueError, match="same at several points"):
        study([aided], sweep={"activity.p": [0.05, 0.2]})
    assert {row["blocks"] for row in study([aided], realizations=None).values()} == {BLOCKS}
    rows = study([aided, "amp"], sweep={"iterations": [1, 2], "scores_aided.rounds": [1, 2]})
    assert rows["scores_aided"]["errors"] == 0


def test_a_receiver_in_a_receiver_is_refused():
    with pytest.raises(ValueError, match="cannot take another"):
        study([gfd.Receiver(gfd.Receiver("joint_ml", None), None, 2)])


def test_a_receiver_without_data_says_so():
    with pytest.raises(ValueError, match="Give the scenario a `payload`"):
        study([gfd.Receiver("joint_ml", PAYLOAD)], replace(SCENARIO, payload=None))


def test_a_generator_may_hold_channels_and_a_payload():
    def generate(n, seed, start, split):
        batch, truth = SCENARIO.sample_with_truth(n, seed, start=start, split=split, channels=True)
        return batch.as_dict() | {"true_channels": truth.channels}

    own = study(
        ["covariance_ml"], gfd.Data(generate, interference_prior=gfd.InterferencePrior(0, 0))
    )
    for label, row in zip(own, study(["covariance_ml"]).values(), strict=True):
        assert (own[label]["nmse_db"], own[label]["ber"]) == pytest.approx(
            (row["nmse_db"], row["ber"])
        )


def test_blocks_without_true_channels_are_studied_with_a_warning():
    with pytest.warns(UserWarning, match="so there is no NMSE"):
        (row,) = study(["covariance_ml"], SCENARIO.sample(5)._asdict()).values()
    assert row["nmse"] is None and row["blocks"] == 4


@pytest.mark.parametrize("suffix", ["mat", "npz"])
def test_files_go_from_simulate_through_detect_to_a_study(gfd, suffix, no_plots):
    blocks, found = f"blocks.{suffix}", f"found.{suffix}"
    gfd("simulate", blocks, *SETTINGS, "--blocks", 12, "--channels")  # B = T = M
    status, output, _ = gfd("detect", blocks, "-o", found, "--rounds", 3)
    assert status == 0 and "T = 12 (data symbols)" in output and "in 3 rounds" in output
    entries = f"detectors=[{found},{{name:joint_ml,receiver:{{rounds:3,threshold:0.5}}}}]"
    words = f"data={blocks}", entries, "channels=true", "tuning_share=0", "output_dir=out"
    status, _, errors = gfd("evaluate", *words)
    assert status == 0, errors
    stored, aided, _ = read_rows("out/results.csv")
    assert aided["detector"] == "joint_ml_aided"
    assert float(stored["nmse_db"]) == pytest.approx(float(aided["nmse_db"]), rel=1e-6)
    assert float(stored["ber"]) == pytest.approx(float(aided["ber"]), rel=1e-6)
    assert f"Bit error rate {float(aided['ber']):.3g}:" in output


def test_matlab_users_own_names_and_estimates(empty_folder):
    batch, truth = SCENARIO.sample_with_truth(12, channels=True)  # B = T = M
    given = batch.as_dict() | {"H": truth.channels, "Xhat": 0.9 * truth.channels}
    last = {k: v.movedim(0, -1).numpy() for k, v in given.items() if k != "noise_power"}
    savemat("mine.mat", last | {"noise_power": batch.noise_power, "scores": last["activity"] * 1.0})
    scores = gfd.Scores("mine.mat", channels="mine.mat:Xhat")
    data = gfd.Data("mine.mat", variables={"true_channels": "H"}, axes={"y": "LMB"})
    rows = study({"mine": gfd.Method(scores, threshold=0.5)}, data, tuning_share=0)
    assert rows["mine"]["nmse_db"] == pytest.approx(-20)
    # The file's `bits` are the truth, so they are not taken for its own.
    assert 0 < rows["mine"]["ber"] == rows["true_activity"]["ber"] < 0.1


def test_detect_says_what_it_does_with_the_data(gfd):
    batch = SCENARIO.sample(1)
    np.savez(
        "one.npz",
        y_data=batch.y_data[0],
        **{k: v[0] for k, v in zip(("y", "pilots", "gains"), batch, strict=False)},
        noise_power=batch.noise_power,
    )
    _, _, errors = gfd("detect", "one.npz", "-o", "found.npz")
    assert "Assuming --modulation qpsk" in errors and np.load("found.npz")["llr"].shape == (30, 24)
    assert "`y_data` is not used" in gfd("detect", "one.npz", "--unknown-gains")[1]
    status, _, errors = gfd("detect", DATA / "blocks_v1.npz", "--rounds", 2)
    assert status and "no `y_data`" in errors


def test_stored_blocks_and_receptions_of_version_3(gfd):
    gfd("detect", DATA / "blocks_v3_payload.mat", "-o", "found.mat")
    found, stored = loadmat("found.mat"), loadmat(DATA / "detection_v3_payload.mat")
    assert set(stored) <= set(found) and np.array_equal(found["bits"], stored["bits"])
    truth = loadmat(DATA / "blocks_v3_payload.mat")["true_channels"].transpose(2, 0, 1)
    assert np.linalg.norm(found["channels"] - truth) < 0.2 * np.linalg.norm(truth)
