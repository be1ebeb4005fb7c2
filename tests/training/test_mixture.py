"""Training on many scenarios, on soft labels, and the learning curve."""

from collections import Counter

import pytest
import torch
from helpers import read_rows, small

import gfd_torch as gfd
from gfd_torch.evaluation.metrics import ErrorProbability
from gfd_torch.training import BlockStream

pytestmark = pytest.mark.usefixtures("empty_folder")

ONE, SEVEN = small(cell_radius=50, interferer_density=1e-4), small(cooperative=True, num_devices=6)
MIXTURE = gfd.Mixture([ONE, SEVEN], vary={"pilot_length": [4, 7], "activity.p": [0.1, 0.3]})
QUICK = {"max_epochs": 2, "steps_per_epoch": 3, "validation_blocks": 8, "batch_size": 4}


def fit(network, source=MIXTURE, **settings):
    return gfd.fit(network, source, progress=False, **QUICK | settings)


def test_scenarios_are_chosen_by_weight_and_values_independently():
    inner = gfd.Mixture([ONE], vary={"num_antennas": [2, 3]})
    mixture = gfd.Mixture([inner, ONE], weights=[4, 1], vary={"pilot_length": [4, 5]})
    seen = Counter((s.num_antennas, s.pilot_length) for s in map(mixture.choose, range(500)))
    assert len(seen) == 6
    for (antennas, _), count in seen.items():
        assert count / 500 == pytest.approx(0.1 if antennas == 24 else 0.2, abs=0.06)


def test_each_batch_comes_with_its_own_scenarios_priors():
    stream = BlockStream(MIXTURE, batch_size=3, steps_per_epoch=12, seed=4)
    kinds = set()
    for step, given in enumerate(stream.train_dataloader()):
        scenario = MIXTURE.choose([4, 2, 3 * step])
        drawn = scenario.sample(3, 4, start=3 * step, split="train", dtype=torch.complex64)
        assert torch.equal(given.batch.y, drawn.y) and given.scored_devices == scenario.num_devices
        assert given.priors["activity_prior"] == scenario.activity_prior()
        assert given.priors["interference_prior"] == scenario.interference_prior()
        kinds.add((given.priors["cooperative"], drawn.y.shape[-2]))
    assert len(kinds) == 4


def test_soft_labels_are_the_samplers_and_validation_keeps_the_true_ones():
    stream = BlockStream(ONE, batch_size=3, steps_per_epoch=1, soft_labels=0.2)
    (given,) = stream.train_dataloader()
    sampler = gfd.Gibbs(ONE.activity, ONE.interference_prior(), effort=0.2)
    assert torch.equal(given.soft_labels, sampler(*given.batch[:4]).activity)
    assert isinstance(next(iter(stream.val_dataloader())), gfd.Batch)
    soft, hard = (fit("learned_amp", ONE, soft_labels=effort).tuning for effort in (0.2, 0))
    assert not torch.equal(soft, hard)


def test_universal_trains_on_a_mixture_resumes_and_keeps_no_priors(no_plots):
    settings = {"options": {"layers": 2, "width": 4}, "output_dir": "run"}
    trained, loaded = fit("universal", **settings), gfd.load_detector("run/detector.npz")
    assert loaded.activity_prior is None and loaded.scenario is None and loaded.threshold == 0.5
    assert loaded.readout.output_bias.any()
    torch.testing.assert_close(fit("universal", **settings).state_dict(), trained.state_dict())
    with pytest.raises(ValueError, match="another config"):
        fit("universal", gfd.Mixture([ONE, SEVEN]), **settings)


class Threshold(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.bias = torch.nn.Parameter(torch.zeros(()))

    def forward(self, y, pilots, gains, noise_power):
        return (self.bias + (pilots.mH @ y).abs().mean(-1) / noise_power**0.5 / 100).sigmoid()


def test_other_networks_train_on_a_mixture_that_they_can_serve():
    assert fit("unrolled_cd").tuning.any()
    assert fit(Threshold, gfd.Mixture([ONE], vary={"num_devices": [5, 9]})).network.bias < 0
    with pytest.raises(ValueError, match="Threshold"):
        fit(Threshold)


def test_the_shipped_universal_is_fine_tuned_on_one_scenario():
    tuned = fit(gfd.load_detector("universal"), SEVEN, max_epochs=1, steps_per_epoch=1)
    assert tuned.cooperative and tuned.interference_prior == SEVEN.interference_prior()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gfd.Mixture([]), "at least one"),
        (lambda: gfd.Mixture([ONE], weights=[1, 2]), "1 `weights`"),
        (lambda: gfd.Mixture([ONE], weights=[-1]), "`weights`"),
        (lambda: gfd.Mixture([ONE], vary={"pilot_length": 8}), "list of values"),
        (lambda: gfd.Mixture([ONE], vary={"pilot_length": [8, 0]}), "`pilot_length`"),
        (lambda: gfd.Mixture([ONE], vary={"signal.max_delay": [0, 1]}), "one signal model"),
        (lambda: gfd.compare(["joint_ml"], MIXTURE), "for training"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_learning_curve_spans_a_resume_and_has_joint_maps_error(monkeypatch):
    monkeypatch.setattr("gfd_torch.reporting.style.write", lambda *_: None)
    for epochs in (1, 3):
        fit(Threshold, ONE, max_epochs=epochs, validation_blocks=40, output_dir="run")
    rows, batch = read_rows("run/learning_curve.csv"), ONE.sample(40, split="validation")
    scores = gfd.JointMAP(ONE.activity, ONE.interference_prior())(*batch[:4]).activity
    expected = ErrorProbability()(scores, batch.activity).value.item()
    assert [row["epoch"] for row in rows] == ["1", "2", "3"] and rows[0]["reference"] == "Joint MAP"
    assert float(rows[0]["reference_error"]) == pytest.approx(expected)


def test_a_subclass_of_universal_is_exported_from_a_mixture(no_plots):
    class Mine(gfd.Universal):
        pass

    trained = fit(Mine, options={"layers": 2}, max_epochs=1, output_dir="run")
    loaded = gfd.load_detector("run/detector.npz", Mine)
    torch.testing.assert_close(loaded.state_dict(), trained.state_dict())
