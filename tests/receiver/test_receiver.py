"""The receiver against the formulas written out, and against the plain one."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import gaussian

import gfd_torch as gfd
from gfd_torch.receiver import correction, demapping
from gfd_torch.receiver.estimation import Heard, estimate

MODULATIONS = ("bpsk", "qpsk", "16qam")


def crowded(modulation="qpsk", **changes):
    keys = {"num_devices": 60, "activity": gfd.IndependentPrior(0.12), "pilot_length": 9}
    keys |= {"num_antennas": 16, "snr_db": 0, "payload": gfd.Payload(30, modulation)}
    return gfd.Scenario.preset("short_pilots", **keys | changes)


def told(scenario, batch, rounds=0, active=None, **keys):
    """The receiver behind a detector that decides on the `active` devices, or the true ones."""
    scores = (batch.activity if active is None else active).double()
    keys = {"correct": False, "interference_prior": scenario.interference_prior()} | keys
    receiver = gfd.Receiver(
        lambda *_: scores, scenario.payload, rounds, cooperative=scenario.cooperative, **keys
    )
    return receiver(*batch[:4], y_data=batch.y_data)


def errors(found, batch, truth):
    nmse = (found.channels - truth.channels).norm() / truth.channels.norm()
    wrong = (found.bits != batch.bits) | ~found.active[..., None]
    return 20 * nmse.log10().item(), wrong[batch.activity].double().mean().item()


@pytest.mark.parametrize("modulation", MODULATIONS)
def test_the_demapper_sums_over_the_constellation(modulation):
    payload, rng = gfd.Payload(3, modulation), np.random.default_rng(0)
    matched = torch.as_tensor(gaussian(rng, 2, 3, 4)) * 2
    matched = matched.real + 0j if modulation == "bpsk" else matched
    evidence = demapping.Evidence(matched, torch.as_tensor(rng.uniform(0.5, 3, (2, 1, 4))))
    labels = torch.tensor(list(itertools.product((0, 1), repeat=payload.bits_per_symbol)))
    points = payload.modulate(labels)[:, 0]
    distance = ((matched / evidence.precision)[..., None] - points).abs().square()
    chance = (-distance * evidence.precision[..., None]).softmax(-1)
    ones = chance @ labels.double()
    expected = (ones / (1 - ones)).log().transpose(1, 2).flatten(2)
    torch.testing.assert_close(demapping.log_ratios(evidence, payload), expected)
    mean, variance = demapping.moments(evidence, payload)
    torch.testing.assert_close(mean, (chance * points).sum(-1))
    torch.testing.assert_close(variance, (chance * (points - mean[..., None]).abs() ** 2).sum(-1))


def test_the_plain_receiver_is_linear_mmse_over_all_aps_in_physical_units():
    scenario = gfd.Scenario(
        cooperative=True,
        num_devices=30,
        neighbour_devices=10,
        pilot_length=7,
        num_antennas=3,
        payload=gfd.Payload(11),
    )
    batch = scenario.sample(3, seed=1)
    found, level = told(scenario, batch), scenario.interference_prior().mean + batch.noise_power
    for b in range(3):
        powers, pilots, rows, noise = batch.gains[b] * batch.activity[b], batch.pilots[b], [], []
        for j in range(7):
            whitened = torch.linalg.solve(
                (pilots * powers[j]) @ pilots.mH + level[j] * torch.eye(7).double(), pilots
            )
            rows.append(powers[j, :, None] * (whitened.mH @ batch.y[b, j]))
            lost = powers[j] - powers[j] ** 2 * (pilots.conj() * whitened).sum(0).real
            noise += [level[j] + lost.sum()] * 3
        torch.testing.assert_close(found.channels[b], torch.stack(rows), rtol=1e-6, atol=1e-12)
        x, data = torch.cat(rows, 1), torch.cat([*batch.y_data[b]], 1)
        soft = data @ torch.linalg.solve(x.mH @ x + torch.stack(noise).diag(), x.mH)
        assert found.bits[b].equal(torch.view_as_real(soft.mT.contiguous()).flatten(1) < 0)


@pytest.mark.parametrize("modulation", MODULATIONS)
def test_rounds_beat_the_plain_receiver_whose_ratios_are_calibrated(modulation):
    scenario = crowded(modulation, snr_db={"bpsk": -5, "qpsk": 0, "16qam": 8}[modulation])
    batch, truth = scenario.sample_with_truth(60, channels=True)
    plain, aided = told(scenario, batch), told(scenario, batch, 8)
    (plain_nmse, plain_ber), (nmse, ber) = errors(plain, batch, truth), errors(aided, batch, truth)
    assert nmse < plain_nmse - 2.5 and ber < 0.7 * plain_ber
    foreseen = torch.sigmoid(-plain.llr[batch.activity].abs()).mean()
    assert foreseen == pytest.approx(plain_ber, rel=0.25)
    assert not aided.llr[~batch.activity].any() and not aided.channels[~batch.activity].any()


@pytest.mark.parametrize(
    ("preset", "keys"),
    [
        ("paper", {"num_devices": 150, "pilot_length": 14, "num_antennas": 20}),
        ("disc", {"num_devices": 200, "pilot_length": 14}),
        ("cell_free", {"num_devices": 60, "pilot_length": 8, "layout": gfd.CellFree(4, 900)}),
    ],
)
@pytest.mark.parametrize("rounds", [1, 6])
def test_rounds_help_with_unequal_gains_interference_and_several_aps(preset, keys, rounds):
    scenario = gfd.Scenario.preset(preset, payload=gfd.Payload(30), **keys)
    batch, truth = scenario.sample_with_truth(30, channels=True)
    found = gfd.JointML(scenario.cooperative)(*batch[:4]).activity >= 0.5
    plain = errors(told(scenario, batch, active=found), batch, truth)
    aided = errors(told(scenario, batch, rounds, found, correct=True), batch, truth)
    assert aided[0] < plain[0] and aided[1] < plain[1]


def test_the_data_find_missed_devices_and_drop_false_ones():
    scenario = crowded(pilot_length=14)
    batch = scenario.sample(20)
    wrong, rows = batch.activity.clone(), torch.arange(20)
    wrong[rows, batch.activity.byte().argmax(1)] = False
    wrong[rows, batch.activity.byte().argmin(1)] = True
    assert told(scenario, batch, 6, wrong).active.equal(wrong)
    found = told(scenario, batch, 6, wrong, correct=None)
    assert (found.active != batch.activity).sum() <= 2
    assert found.active.equal(found.activity >= 0.5)


def test_the_datas_test_is_the_ratio_of_two_gaussian_likelihoods():
    rng = np.random.default_rng(3)
    pilots, data = (torch.as_tensor(gaussian(rng, *shape)) for shape in ((4, 7), (5, 7)))
    gains, detected = torch.as_tensor(rng.uniform(0.5, 4, 7)), [5, 1, 2]
    columns = torch.cat([pilots, data])
    y = columns[:, detected] @ torch.as_tensor(gaussian(rng, 3, 6))  # so its level is under 1
    heard = Heard(y[None, None, :4], y[None, None, 4:], pilots[None, None], gains[None, None])
    devices = torch.tensor([[*detected, 0]])
    few = heard.of(devices, torch.tensor([[True, True, True, False]]))
    sent = columns[:, devices[0]]
    found = estimate(few.gains, sent.mH @ sent, sent.mH @ y)

    def likelihood(senders):
        covariance = torch.eye(9) + sum(g * torch.outer(s, s.conj()) for g, s in senders)
        return -(y.mH @ covariance.inverse() @ y).trace().real - 6 * covariance.logdet().real

    is_pilot, expected = torch.arange(9) < 4, []
    for n in range(7):
        others = [(gains[k], columns[:, k] * (~is_pilot | (k != n))) for k in detected]
        with_pilot = [*others, (gains[n], columns[:, n] * is_pilot)]
        expected.append(likelihood(with_pilot) - likelihood(others))
    ratios = correction.log_ratios(heard, few, found, devices)
    torch.testing.assert_close(ratios[0], torch.stack(expected))


def test_a_block_is_received_alike_alone_in_any_batch_and_in_any_unit():
    scenario = crowded()
    y, pilots, gains, noise, _ = batch = scenario.sample(6)
    receiver = gfd.Receiver(gfd.CovarianceML(tol=1e-8), scenario.payload, 4)
    whole = receiver(y, pilots, gains, noise, y_data=batch.y_data)
    one = receiver(
        y[4] * 1e5, pilots[4], gains[4] * 1e10, noise * 1e10, y_data=batch.y_data[4] * 1e5
    )
    torch.testing.assert_close(one.llr, whole.llr[4], rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(one.channels / 1e5, whole.channels[4], rtol=1e-5, atol=1e-12)
    folded = [part.unflatten(0, (2, 3)).to(torch.complex64) for part in (y, pilots, batch.y_data)]
    single = receiver(*folded[:2], gains[0], noise, y_data=folded[2])
    assert single.llr.dtype == torch.float32 and single.bits.flatten(0, 1).equal(whole.bits)


def test_blocks_with_no_active_device_and_no_blocks():
    scenario = crowded(activity=gfd.IndependentPrior(1e-9))
    receiver = gfd.Receiver(gfd.CovarianceML(), scenario.payload, 3)
    for count in (2, 0):
        batch = scenario.sample(count)
        found = receiver(*batch[:4], y_data=batch.y_data)
        assert found.llr.shape == (count, 60, 60) and not found.llr.any() and not found.active.any()


def test_unknown_gains_and_unknown_interference_cost_little():
    scenario = gfd.Scenario(
        num_devices=100, pilot_length=16, num_antennas=24, payload=gfd.Payload()
    )
    batch, truth = scenario.sample_with_truth(30, channels=True)
    known = errors(told(scenario, batch, 4), batch, truth)
    blind = told(scenario, batch._replace(gains=None), 4, interference_prior=None, threshold=0.5)
    nmse, ber = errors(blind, batch, truth)
    assert nmse < known[0] + 0.5 and ber < 1.1 * known[1]


@pytest.mark.parametrize("signal", [gfd.PilotChoice(2), gfd.Rician(2.0)])
def test_a_detectors_signal_model_is_followed_and_its_decisions_kept(signal):
    scenario = crowded(signal=signal, pilot_length=16, snr_db=5)
    batch, detector = scenario.sample(4), gfd.JointML(signal=signal)
    further = {"line_of_sight": batch.line_of_sight}
    found = gfd.Receiver(detector, scenario.payload, 4)(*batch[:4], y_data=batch.y_data, **further)
    assert found.activity.equal(detector(*batch[:4], **further).activity)
    assert (found.bits != batch.bits)[batch.activity].double().mean() < 0.01


def test_gradients_reach_the_data():
    scenario = crowded(num_devices=8, activity=gfd.FixedCountPrior(2), num_antennas=2)
    scenario = replace(scenario, payload=gfd.Payload(3))
    batch = scenario.sample(1)
    unit = batch.noise_power**0.5

    def llr(data):
        return told(scenario, batch._replace(y_data=data * unit), 2).llr[batch.activity]

    assert torch.autograd.gradcheck(llr, (batch.y_data / unit).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b: {"y_data": b.y_data.mT}, r"`y_data` of shape \[2, T, 16\]"),
        (lambda b: {"y_data": b.y_data[:, :7]}, r"Payload\(symbols=7\)"),
        (lambda b: {"y_data": b.y_data * torch.nan}, "y_data"),
        (lambda b: {"gains": None}, "needs a `threshold`"),
    ],
)
def test_bad_arguments_name_their_cause(change, message):
    batch = crowded().sample(2)
    given = {k: v for k, v in batch.as_dict().items() if k not in ("activity", "bits")}
    with pytest.raises(ValueError, match=message):
        gfd.Receiver(gfd.CovarianceML(), gfd.Payload(30))(**given | change(batch))


def test_what_cannot_be_a_receiver_is_refused():
    with pytest.raises(ValueError, match="Asynchronous cannot carry"):
        gfd.Receiver(gfd.JointML(signal=gfd.Asynchronous(1)), gfd.Payload())
    batch = crowded().sample(1)
    with pytest.raises(TypeError, match="Only a study"):
        gfd.Receiver("gibbs", gfd.Payload(30))(*batch[:4], y_data=batch.y_data)


def test_a_false_alarm_that_copies_a_true_devices_data_does_not_blow_up():
    scenario = crowded(num_devices=30, pilot_length=6, num_antennas=12)
    batch, truth = scenario.sample_with_truth(60, channels=True)
    lax = gfd.CovarianceML()(*batch[:4]).activity >= 0.1
    plain, aided = (errors(told(scenario, batch, k, lax), batch, truth)[0] for k in (0, 12))
    assert aided < plain - 3


@pytest.mark.parametrize("modulation", MODULATIONS)
def test_blocks_with_next_to_no_noise(modulation):
    scenario = crowded(modulation, snr_db=100, activity=gfd.FixedCountPrior(6))
    batch = scenario.sample(3)
    batch = batch._replace(noise_power=batch.noise_power * 1e-12)
    for rounds in (0, 5):
        found = told(scenario, batch, rounds, correct=None)
        assert found.bits.equal(batch.bits) and found.llr.isfinite().all()


def test_sionnas_decoder_takes_the_ratios_as_they_are():
    ldpc = pytest.importorskip("sionna.phy.fec.ldpc")
    scenario = crowded("16qam", snr_db=6, pilot_length=12, payload=gfd.Payload(100, "16qam"))
    batch = scenario.sample(4)
    llr, sent = told(scenario, batch, 6).llr[batch.activity], batch.bits[batch.activity]
    messages = torch.randint(2, (len(llr), 200), generator=torch.Generator().manual_seed(0)).float()
    encoder = ldpc.LDPC5GEncoder(200, 400)
    descrambled = llr.where(sent == encoder(messages).bool(), -llr).float()
    assert ((llr > 0) != sent).sum() > 20
    assert ldpc.LDPC5GDecoder(encoder)(descrambled).equal(messages)


def test_rounds_leave_no_floor_of_errors_where_nearly_all_symbols_are_sure():
    keys = {"num_devices": 30, "activity": gfd.FixedCountPrior(28), "pilot_length": 30}
    scenario = crowded(**keys, num_antennas=32, payload=gfd.Payload(50))
    batch = scenario.sample(30)
    assert (told(scenario, batch, 12).bits != batch.bits).sum() <= 8


@pytest.mark.parametrize("blocks", [1, 2, 3])
def test_unknown_gains_are_estimated_at_each_ap(blocks):
    scenario = gfd.Scenario(
        layout=gfd.CellFree(3, 300), num_devices=20, num_antennas=16, payload=gfd.Payload(10)
    )
    batch, truth = scenario.sample_with_truth(blocks, channels=True)
    found = told(scenario, batch._replace(gains=None), threshold=0.5)
    nmse_db, ber = errors(found, batch, truth)
    assert nmse_db < -20 and ber == 0
