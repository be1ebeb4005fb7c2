"""`fit` on the user's own network and blocks."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import by_label, small
from torch import nn

import gfd_torch as gfd

pytestmark = pytest.mark.usefixtures("empty_folder", "no_plots")

SCENARIO = small(cell_radius=500, interferer_density=0, power_control=1, pilot_length=16)
SEEN = []


class Net(nn.Module):
    def __init__(self, width=4):
        super().__init__()
        self.width, self.turn = width, nn.Parameter(torch.tensor(1 + 1j))
        self.layers = nn.Sequential(nn.Linear(1, width), nn.Dropout(0.1), nn.Linear(width, 1))
        self.register_buffer("calls", torch.zeros((), dtype=torch.int16))
        self.frozen = nn.Parameter(torch.ones(()), requires_grad=False)

    def forward(self, y, pilots, gains, noise_power):
        SEEN.extend(y[:, 0, 0].tolist())
        seen = (pilots.mH @ y * self.turn).abs().square().mean(-1) / (256 * gains * self.frozen)
        return self.layers(seen[..., None].log())[..., 0].sigmoid()


def fit(network=Net, source=SCENARIO, **settings):
    quick = {"max_epochs": 2, "steps_per_epoch": 3, "validation_blocks": 8, "batch_size": 4}
    return gfd.fit(network, source, progress=False, **quick | settings)


def test_any_module_learns_and_nothing_is_written(empty_folder):
    network = Net()
    detector = fit(network, steps_per_epoch=40, learning_rate=0.05, validation_blocks=64)
    batch = SCENARIO.sample(100)
    found = detector(*batch[:4]).activity
    assert ((found >= detector.threshold) != batch.activity).double().mean() < 0.07  # silence: 0.15
    assert isinstance(detector, gfd.Detector) and not found.requires_grad
    assert network.turn == detector.network.turn != 1 + 1j and network.frozen == 1
    assert not list(empty_folder.iterdir())


def test_an_export_needs_the_class_and_gives_the_same_scores():
    detector, inputs = fit(Net(width=7), output_dir="run"), SCENARIO.sample(3)[:4]
    for network in (Net, Net(7), lambda: Net(7)):
        loaded = gfd.load_detector("run/detector.npz", network)
        assert torch.equal(loaded(*inputs).activity, detector(*inputs).activity)
        assert (loaded.threshold, loaded.scenario) == (detector.threshold, SCENARIO)
    for network, message in ((None, "your own Net.*Pass the class"), (Net(3), "do not fit")):
        with pytest.raises(ValueError, match=message):
            gfd.load_detector("run/detector.npz", network)
    with pytest.raises(ValueError, match="another config"):
        fit(Net(width=6), output_dir="run")


def test_a_network_with_other_settings_is_neither_loaded_nor_resumed():
    class Scaled(Net):
        def __init__(self, scale=1.0):
            super().__init__()
            self.factor = scale

        def forward(self, y, *rest):
            return super().forward(self.factor * y, *rest)

    fit(Scaled(9.0), output_dir="run")
    gfd.load_detector("run/detector.npz", Scaled(9.0))
    with pytest.raises(ValueError, match="other scores"):
        gfd.load_detector("run/detector.npz", Scaled)
    with pytest.raises(ValueError, match="another config"):
        fit(Scaled(), output_dir="run")


def test_a_subclass_of_a_built_in_model_trains_and_exports():
    class Deeper(gfd.LearnedAMP):
        pass

    detector, inputs = fit(Deeper, options={"layers": 3}, output_dir="run"), SCENARIO.sample(3)[:4]
    loaded = gfd.load_detector("run/detector.npz", Deeper)
    assert type(loaded) is Deeper and torch.equal(loaded(*inputs)[0], detector(*inputs)[0])


def test_an_interrupted_call_resumes_to_the_same_weights(monkeypatch):
    from gfd_torch.training import DetectorTask

    def interrupt(task, *_):
        if task.global_step == 4:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(DetectorTask, "on_train_batch_start", interrupt)
        fit(output_dir="run")
    torch.testing.assert_close(
        fit(output_dir="run").state_dict(), fit().state_dict(), atol=0, rtol=0
    )


@pytest.mark.parametrize("form", ["detector", "bare module", "wrapped", "file"])
def test_a_study_uses_no_block_that_a_detector_was_trained_on(form):
    batch, network = SCENARIO.sample(80), Net()
    np.savez("b.npz", **batch._asdict())
    SEEN.clear()
    detector = fit(network, "b.npz", steps_per_epoch=10, output_dir="run")
    trained_on = set(SEEN) & set(batch.y[:, 0, 0].cfloat().tolist())
    given = {
        "detector": detector,
        "bare module": network,
        "wrapped": lambda *inputs: detector(*inputs),
        "file": gfd.Method("run/detector.npz", network=Net),
    }[form]
    for source, blocks in (("b.npz", 16), (batch, 16), (SCENARIO, 20)):  # all the same blocks
        SEEN.clear()
        rows = by_label(gfd.compare({"mine": given, "ML": "joint_ml"}, source, precision="single"))
        assert rows["mine"]["blocks"] == rows["ML"]["blocks"] == blocks
        assert len(trained_on) == 60 and not set(SEEN) & trained_on
    with pytest.raises(gfd.DetectorError, match="was trained on block 5"):
        gfd.compare([given], SCENARIO.sample(40, start=15))
    assert gfd.compare([given], SCENARIO, realizations=30, seed=1).rows[0]["blocks"] == 30


def test_a_generator_trains_on_blocks_that_never_repeat():
    SEEN.clear()
    fit(source=lambda n, seed: SCENARIO.sample(n, seed), steps_per_epoch=10)
    assert len(set(SEEN)) == 2 * 10 * 4 + 8


class Logits(Net):
    def forward(self, *inputs):
        return super().forward(*inputs).logit() - 9


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"network": Logits}, "End it with a sigmoid"),
        ({"network": nn.Linear(2, 2)}, "Linear raised TypeError.*first batch"),
        ({"network": gfd.JointML()}, "no parameters"),
        ({"network": "unrolled"}, "model.name"),
        ({"network": "learned_amp", "source": SCENARIO.sample(40)}, "activity_prior="),
        ({"source": SCENARIO.sample(3)}, "too few"),
        ({"epochs": 3}, "`epochs`. Did you mean `max_epochs`"),
        ({"optimiser": torch.optim.SGD}, "Did you mean `optimizer`"),
        ({"lr": 0.1}, "`lr`. Did you mean `learning_rate`"),
    ],
)
def test_mistakes_are_found_before_anything_is_written(settings, message):
    with pytest.raises(ValueError, match=message):
        fit(output_dir="run", **settings)
    assert not Path("run").exists()
