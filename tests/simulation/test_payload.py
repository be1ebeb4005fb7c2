"""Data after the pilots."""

import itertools
import json
from dataclasses import replace

import pytest
import torch
from helpers import small

import gfd_torch as gfd
from gfd_torch.sources.simulated import changed_scenario

MODULATIONS = ("bpsk", "qpsk", "16qam")


@pytest.mark.parametrize("modulation", MODULATIONS)
def test_symbols_have_unit_power_and_the_labels_of_38_211(modulation):
    payload = gfd.Payload(1, modulation)
    bits = torch.tensor(list(itertools.product((0, 1), repeat=payload.bits_per_symbol)))
    s = (1 - 2 * bits).double().T
    expected = {
        "bpsk": lambda: s[0] + 0j,
        "qpsk": lambda: (s[0] + 1j * s[1]) / 2**0.5,
        "16qam": lambda: (s[0] * (2 - s[2]) + 1j * s[1] * (2 - s[3])) / 10**0.5,
    }[modulation]()
    torch.testing.assert_close(payload.modulate(bits.flatten()), expected)
    assert expected.abs().square().mean() == pytest.approx(1)


@pytest.mark.parametrize(
    "keys",
    [
        {"interferer_density": 1},
        {"interferer_density": 1, "cooperative": True, "adc_bits": 3},
        {"signal": [gfd.Rician(2.0), gfd.PilotChoice(2)], "fading": gfd.CorrelatedFading(0.5)},
    ],
)
def test_a_payload_leaves_the_pilot_phase_as_it_was(keys):
    before, truth = small(**keys).sample_with_truth(3, seed=2, channels=True)
    after, same = small(**keys, payload=gfd.Payload(7)).sample_with_truth(3, seed=2, channels=True)
    assert after.as_dict().keys() - before.as_dict().keys() == {"y_data", "bits"}
    for name, value in (before.as_dict() | truth._asdict()).items():
        assert torch.as_tensor(value).equal(
            torch.as_tensor((after.as_dict() | same._asdict())[name])
        )


@pytest.mark.parametrize("modulation", MODULATIONS)
def test_the_data_cross_the_pilots_channels_at_every_ap(modulation):
    payload = gfd.Payload(40, modulation)
    scenario = gfd.Scenario.preset(
        "cell_free", layout=gfd.CellFree(3), num_devices=60, pilot_length=5, payload=payload
    )
    batch, truth = scenario.sample_with_truth(30, channels=True)
    noise = batch.y_data - payload.modulate(batch.bits).mT[:, None] @ truth.channels
    assert noise.abs().square().mean() / batch.noise_power == pytest.approx(1, abs=0.05)
    assert batch.bits[batch.activity].double().mean() == pytest.approx(0.5, abs=0.03)
    assert not batch.bits[~batch.activity].any()


def test_interferers_keep_their_channels():
    """With many antennas, the strongest directions of the interference are the same in both phases.

    Across antennas, the Gram matrices of the phases are Hᴴ PᴴP H and Hᴴ DᴴD H, plus noise. With
    the same H, their inner product has the mean L T (M (Σg)² + M² Σg²); with a new one, no Σg².
    """
    scenario = small(
        activity=gfd.IndependentPrior(1e-9),
        interferer_density=0.3,
        pilot_length=6,
        num_antennas=32,
        noise_power=1e-6,
        payload=gfd.Payload(9),
    )
    batch, truth = scenario.sample_with_truth(600)
    power = batch.y_data.abs().square().mean((1, 2))
    assert (power / truth.shot_noise).mean() == pytest.approx(1, abs=0.02)
    inner = (batch.y @ batch.y_data.mH).abs().square().mean((1, 2))
    squares = (inner - 32 * truth.shot_noise**2) / 32**2
    assert squares.mean() == pytest.approx(scenario.interference_prior().variance.item(), rel=0.2)


def test_a_longer_payload_begins_with_the_shorter():
    short, long = (small(interferer_density=1, payload=gfd.Payload(t)).sample(2) for t in (3, 8))
    assert long.bits[..., :6].equal(short.bits)
    torch.testing.assert_close(long.y_data[:, :3], short.y_data)


def test_the_converters_quantise_the_data_too():
    batch = small(adc_bits=1, payload=gfd.Payload(5)).sample(1)
    assert len(batch.y_data.real.unique()) == 2


class Clipped(gfd.SignalModel):
    def impair(self, y, drawn, noise_power):
        return y.sgn()


@pytest.mark.parametrize(
    "signal",
    [
        gfd.Asynchronous(1),
        gfd.Asynchronous(0, 0.1),
        gfd.Multipath([0.5, 0.5]),
        gfd.Multipath([0.5]),
        Clipped(),
    ],
)
def test_a_model_that_cannot_carry_a_payload_says_so(signal):
    with pytest.raises(ValueError, match=f"{type(signal).__name__} cannot carry a `payload`"):
        small(signal=signal, payload=gfd.Payload())


def test_a_payload_is_recorded_and_swept():
    scenario = small(payload=gfd.Payload(5, "bpsk"))
    assert gfd.Scenario.from_record(json.loads(json.dumps(scenario.to_record()))) == scenario
    assert "payload" not in replace(scenario, payload=None).to_record()
    assert changed_scenario(scenario, {"payload.symbols": 9}).payload == gfd.Payload(9, "bpsk")
    with pytest.raises(ValueError, match="'bpsk', 'qpsk', '16qam'"):
        gfd.Payload(5, "8psk")
