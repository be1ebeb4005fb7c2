"""The public way to write a `Detector`, and the public check of any detector."""

import pytest
import torch
from helpers import small

import gfd_torch as gfd
from gfd_torch import catalogue
from gfd_torch.solvers.problem import Solution


class Correlator(gfd.Detector):
    label, needs_gains = "Correlator", False

    def solve(self, blocks):
        norms = blocks.pilots.abs().square().sum(1)
        seen = (blocks.pilots.mH @ blocks.y[:, 0]).abs().square().mean(-1)
        return seen / norms**2 / (blocks.gains[:, 0] + 1e-30)


def matched(y, pilots, gains, noise_power):
    return (pilots.mH @ y).abs().square().mean(-1)


@pytest.mark.parametrize("detector", [*catalogue.CLASSICAL, "short_pilots", Correlator, matched])
def test_sound_detectors_pass(detector):
    assert "units" in gfd.check_detector(detector)


def test_a_cooperative_detector_passes():
    assert gfd.check_detector(gfd.JointML(cooperative=True))


def test_the_label_of_a_signal_model_is_kept_from_an_optional_argument():
    class Tagged(gfd.SignalModel):
        def labels(self):
            return {"tag": float}

        def draw(self, run):
            return {"tag": run.uniform("tag", (run.sizes["N"],))}

    def peeks(y, pilots, gains, noise_power, tag=None):
        assert tag is None
        return matched(y, pilots, gains, noise_power)

    assert "precision" in gfd.check_detector(peeks, small(signal=Tagged()))


def in_place(y, *rest):
    y *= 2
    return matched(y, *rest)


@pytest.mark.parametrize(
    ("check", "detector"),
    [
        ("finds_devices", lambda *inputs: -matched(*inputs)),
        ("phase", lambda y, *rest: matched(y[..., :2].real + 0j, *rest)),
        ("units", lambda y, p, g, n: matched(y, p, g, n) / (g + 1e-9) ** 2),
        ("device_order", lambda *inputs: matched(*inputs) * torch.linspace(1, 30, 30)),
        ("batches", lambda *inputs: matched(*inputs) / matched(*inputs).max()),
        ("conjugate", lambda y, pilots, *rest: matched(y, pilots.conj(), *rest)),
        ("keeps_inputs", in_place),
        ("awkward_blocks", lambda y, p, g, n: matched(y, p, g, n) * g / g),
    ],
)
def test_each_fault_is_named(check, detector):
    with pytest.raises(gfd.DetectorError, match=f"- {check}: "):
        gfd.check_detector(detector)


def test_a_subclass_gets_the_checks_units_and_chunks():
    detector, (y, pilots, gains, noise, _) = (
        Correlator(),
        small(cell_radius=200, interferer_density=0).sample(6),
    )
    detector.memory_budget = 1
    powers = matched(y, pilots, gains, noise) / pilots.abs().square().sum(1) ** 2
    torch.testing.assert_close(detector(y, pilots, gains, noise).activity, powers / gains)
    torch.testing.assert_close(detector(y, pilots, None, noise).activity, powers, rtol=1e-9, atol=0)
    with pytest.raises(ValueError, match="needs `y` itself"):
        detector.from_covariance(y @ y.mH / 24, 24, pilots, gains, noise)
    detector.solve = lambda blocks: blocks.gains
    with pytest.raises(ValueError, match=r"must return a real tensor of shape \[1, 20\]"):
        detector(y, pilots, gains, noise)


def test_a_subclass_in_the_released_style_works_and_can_be_listed(monkeypatch, empty_folder):
    class Old(gfd.Detector):
        sign = 1

        def _solve(self, blocks):
            scores = (
                self.sign
                * (blocks.pilots.conj() * (blocks.covariance[:, 0] @ blocks.pilots)).sum(1).real
            )
            return Solution(
                scores, None, torch.ones(len(scores)).long(), torch.ones(len(scores)).bool()
            )

    monkeypatch.setitem(catalogue.CLASSICAL, "old", Old)
    monkeypatch.setattr(gfd.Results, "write_plots", lambda *_: [])
    before = gfd.compare(["old", matched], small(), realizations=9, output_dir="out").rows
    Old.sign = 0
    after = gfd.compare(["old"], small(), realizations=9, output_dir="out").rows
    assert before[1]["errors"] == before[0]["errors"] < after[0]["errors"]
