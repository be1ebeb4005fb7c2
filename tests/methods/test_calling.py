"""However a user's detector is written, it gets the same blocks and gives the same figures."""

import numpy as np
import pytest
import torch
from helpers import figures, small
from torch import nn

import gfd_torch as gfd

SCENARIO = small(num_devices=9, pilot_length=9, num_antennas=9)  # sizes that hide mistakes


def batched(y, pilots, gains, noise_power):
    return (pilots.mH @ y).abs().square().mean(-1) / gains


def only_batches(y, pilots, gains, noise_power):
    return torch.einsum("bln,blm->bnm", pilots.conj(), y).abs().square().mean(-1) / gains


def numpy_batches(y, pilots, gains, noise_power):
    return np.mean(np.abs(np.einsum("bln,blm->bnm", pilots.conj(), y)) ** 2, axis=2) / gains


def numpy_column(y, pilots, gains, noise_power):
    return (np.sum(np.abs(pilots.conj().T @ y) ** 2, axis=1) / gains)[:, None]


def numpy_methods(y, pilots, gains, noise_power):
    return list((abs(pilots.conj().transpose() @ y) ** 2).mean(1) / gains / y.size)


def silently_wrong_on_batches(y, pilots, gains, noise_power):
    return (pilots.mH @ y).abs().square().sum(1) / gains


def destructive(y, pilots, gains, noise_power):
    scores = batched(y, pilots, gains, noise_power)
    y.zero_(), pilots.zero_(), gains.zero_()
    return scores


def by_autograd(y, pilots, gains, noise_power):
    weights = torch.ones_like(gains, requires_grad=True)
    return torch.autograd.grad((weights * batched(y, pilots, gains, 0)).sum(), weights)[0]


class InSinglePrecision(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale, self.dropout = nn.Linear(1, 1), nn.Dropout(0.9)
        nn.init.ones_(self.scale.weight)

    def forward(self, *inputs):
        return self.dropout(self.scale(batched(*inputs)[..., None].log()))[..., 0]


def errors(*detectors, **settings):
    named = {str(k): detector for k, detector in enumerate(detectors)}
    results = gfd.compare(named, SCENARIO, realizations=30, genie=False, progress=False, **settings)
    return [(row["errors"], row["equal_error_rate"]) for row in results.rows]


@pytest.mark.parametrize(
    "detector",
    [
        only_batches,
        numpy_batches,
        numpy_column,
        numpy_methods,
        silently_wrong_on_batches,
        destructive,
        lambda y, pilots, noise_power, gains: batched(y, pilots, gains, noise_power),
        by_autograd,
        InSinglePrecision(),
        gfd.Method(numpy_column, numpy=True, batched=False),
        lambda *inputs: gfd.Detection(batched(*inputs), None, None, None),
    ],
)
def test_every_style_of_one_detector_gives_its_figures(detector):
    assert errors(detector, batched, batch_size=9) == errors(batched) * 2
    assert getattr(detector, "training", True)


def test_scores_never_depend_on_the_batch():
    def normalised(*inputs):
        return only_batches(*inputs) / only_batches(*inputs).max()

    def noisy(*inputs):
        return (scores := batched(*inputs)) * torch.rand_like(scores)

    state = torch.get_rng_state()
    one, other = (
        gfd.compare([normalised, noisy], SCENARIO, realizations=20, batch_size=size)
        for size in (3, 64)
    )
    assert figures(one) == figures(other) and state.equal(torch.get_rng_state())


def test_the_error_shown_is_the_users_own():
    def misspelt(y, pilots, gains, noise_power):
        energy = np.abs(pilots.conj().T @ y).astype(float) ** 2
        return energy.mean(axes=1)

    with pytest.raises(gfd.DetectorError, match=r"TypeError on block 0.*axes.*line \d+.*NumPy"):
        errors(misspelt)


def test_outputs_for_only_some_blocks_fail_that_detector_alone():
    def fickle(y, pilots, gains, noise_power):
        more = {"iterations": 3} if y[0, 0].real > 0 else {}
        return {"activity": batched(y, pilots, gains, noise_power)} | more

    with pytest.raises(gfd.DetectorError, match="same outputs for every block") as failure:
        errors(gfd.Method(fickle, batched=False), batched)
    assert len(failure.value.results.rows) == 1
