"""Learned detectors: their promises before training, their files, and the shipped ones."""

import json

import numpy as np
import pytest
import torch
from helpers import gaussian, small

import gfd_torch as gfd
from gfd_torch.evaluation.curve import Curve
from gfd_torch.evaluation.metrics import ErrorProbability
from gfd_torch.learned.export import MODELS, SHIPPED
from gfd_torch.methods.method import default_label
from gfd_torch.training.module import activity_loss


@pytest.mark.parametrize("cooperative", [False, True])
@pytest.mark.parametrize("layers", [1, 5])
def test_untrained_networks_equal_their_classical_detectors(cooperative, layers):
    scenario = small(cooperative=cooperative, activity=gfd.PairPrior(0.15, 0.5))
    inputs, priors = scenario.sample(4)[:4], (scenario.activity, scenario.interference_prior())
    classical = gfd.JointMAP(*priors, cooperative, backend="torch", max_sweeps=layers, tol=0)
    unrolled = gfd.UnrolledCD(*priors, cooperative, layers=layers)
    torch.testing.assert_close(
        unrolled(*inputs)[:3], classical(*inputs)[:3], atol=1e-12, rtol=1e-12
    )
    learned_amp = gfd.LearnedAMP(priors[0], cooperative, layers=layers)
    amp = gfd.AMP(priors[0], cooperative, max_iterations=layers, tol=0)
    torch.testing.assert_close(learned_amp(*inputs).activity, amp(*inputs).activity)


@pytest.mark.parametrize("options", [{}, {"correction": 4}, {"cooperative": True}], ids=str)
def test_gradcheck_through_unrolled_cd(options):
    options = dict(options)
    scenario = small(
        num_devices=6,
        pilot_length=4,
        num_antennas=8,
        power_control=0.5,
        cooperative=options.pop("cooperative", False),
        neighbour_devices=0,
    )
    torch.manual_seed(0)
    detector = gfd.UnrolledCD.for_scenario(scenario, layers=3, readout=0.5, **options).double()
    names, values = zip(*detector.named_parameters(), strict=True)
    y, pilots, gains, noise, _ = scenario.sample(2, seed=1)

    def call(y, pilots, gains, *values):
        parameters = dict(zip(names, values, strict=True))
        return torch.func.functional_call(detector, parameters, (y, pilots, gains, noise))[:2]

    inputs = [y, pilots, gains, *(v.detach() + 0.02 * torch.randn_like(v) for v in values)]
    assert torch.autograd.gradcheck(call, [x.requires_grad_() for x in inputs], fast_mode=True)


@pytest.mark.parametrize("correction", [0, 4])
def test_gradients_are_finite_at_the_edges_of_the_box(correction):
    scenario = small()
    y, pilots, gains, noise, active = scenario.sample(3)
    y[0], y[1], gains[:, 0], gains[:, 1], pilots[..., 2] = 0, 30 * y[1], 0, 1e10, 0
    detector = gfd.UnrolledCD.for_scenario(scenario, layers=4, correction=correction)
    inputs = [part.requires_grad_() for part in (y, pilots, gains)]
    activity = detector(*inputs, noise).activity
    assert (activity == 0).any() and (activity == 1).any()
    activity_loss(activity, active, 2.0).backward()
    assert all(part.grad.isfinite().all() for part in [*inputs, *detector.parameters()])


@pytest.mark.parametrize("coherence", [False, True])
def test_the_transformer_is_equivariant_and_checks_the_pilot_length(coherence):
    detector = gfd.ActivityTransformer(9, coherence=coherence)
    y, pilots, gains, noise, _ = small().sample(2)
    order = torch.randperm(20)
    shuffled = detector(y, pilots[..., order], gains[:, order], noise).activity
    torch.testing.assert_close(
        shuffled, detector(y, pilots, gains, noise).activity[:, order], atol=1e-5, rtol=0
    )
    with pytest.raises(ValueError, match="pilots of length 9"):
        detector(y[:, :5], pilots[:, :5], gains, noise)


def test_with_coherence_the_transformer_ignores_the_pilots_basis_and_phases():
    detector, rng = gfd.load_detector("transformer"), np.random.default_rng(0)
    y, pilots, gains, noise, _ = detector.scenario.sample(2)
    basis = torch.from_numpy(np.linalg.qr(gaussian(rng, 8, 8))[0])
    phases = torch.from_numpy(np.exp(1j * rng.uniform(0, 7, 100)))
    turned = detector(basis @ y, basis @ pilots * phases, gains, noise).activity
    torch.testing.assert_close(
        turned, detector(y, pilots, gains, noise).activity, atol=1e-4, rtol=0
    )


@pytest.mark.parametrize(
    ("name", "blocks", "most"),
    [("transformer", 300, 1), ("learned_amp", 20, 1.4), ("covariance_mlp", 300, 4)],
)
def test_shipped_baselines_against_tuned_joint_map(name, blocks, most):
    detector = gfd.load_detector(name)
    y, pilots, gains, noise, active = detector.scenario.sample(blocks, seed=23)
    found = detector(y, pilots, gains, noise).activity >= detector.threshold
    joint_map = gfd.JointMAP(detector.scenario.activity, detector.scenario.interference_prior())
    theirs = ErrorProbability()(joint_map(y, pilots, gains, noise).activity, active).value
    assert (found != active).double().mean() < most * theirs


def test_a_model_has_one_name_and_its_released_one_still_works():
    old, new = gfd.load_detector("short_pilots"), gfd.load_detector("corrected_cd")
    assert old.name == new.name == default_label(old) == "corrected_cd"
    torch.testing.assert_close(old.state_dict(), new.state_dict(), atol=0, rtol=0)


def test_other_priors_replace_the_trained_ones_in_the_callers_units():
    scenario, shipped = (
        small(cell_radius=30, interferer_density=3e-4),
        gfd.load_detector("unrolled_cd"),
    )
    priors = {
        "activity_prior": scenario.activity,
        "interference_prior": scenario.interference_prior(),
    }
    built = gfd.UnrolledCD(**priors)
    weights = {k: v for k, v in shipped.state_dict().items() if "_prior." not in k}
    built.load_state_dict(weights, strict=False)
    inputs = scenario.sample(3)[:4]
    torch.testing.assert_close(shipped.with_priors(**priors)(*inputs)[0], built(*inputs)[0])
    assert shipped.activity_prior == gfd.IndependentPrior(0.05)
    with pytest.raises(ValueError, match="takes no `activity_prior`"):
        gfd.load_detector("transformer", activity_prior=scenario.activity)


def test_the_perceptron_refuses_another_deployment():
    detector = gfd.CovarianceMLP.for_scenario(small(deployment_seed=1))
    y, pilots, gains, noise, _ = detector.scenario.sample(2)
    for inputs in ((pilots.flip(-1), gains), (pilots, 2 * gains), (pilots[..., :5], gains[:, :5])):
        with pytest.raises(ValueError, match="serves one deployment"):
            detector(y, *inputs, noise)
    with pytest.raises(ValueError, match="deployment_seed"):
        gfd.CovarianceMLP.for_scenario(small())


@pytest.mark.parametrize("name", MODELS)
def test_export_round_trip(name, tmp_path):
    scenario = small(deployment_seed=0, activity=gfd.GroupPrior(0.2, 2))
    detector, inputs = MODELS[name].for_scenario(scenario), scenario.sample(2)[:4]
    for parameter in detector.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    detector.threshold = 0.37
    gfd.save_detector(detector, tmp_path / "détecteur 1")
    loaded = gfd.load_detector(tmp_path / "détecteur 1")
    assert (loaded.scenario, loaded.threshold) == (scenario, 0.37)
    torch.testing.assert_close(
        loaded(*inputs).activity, detector(*inputs).activity, atol=1e-6, rtol=0
    )


def test_files_that_are_not_detectors_are_refused(tmp_path):
    path, arrays = tmp_path / "d.npz", dict(np.load(SHIPPED["unrolled_cd"]))
    newer = json.loads(arrays["header"].tobytes()) | {"format_version": 99}
    for change, message in (
        ({"header": np.frombuffer(json.dumps(newer).encode(), np.uint8)}, "Upgrade"),
        ({"header": np.array([print], object)}, "allow_pickle"),
        ({"state/start": np.float32("nan")}, "NaN"),
    ):
        np.savez(path, **arrays | change)
        with pytest.raises(ValueError, match=message):
            gfd.load_detector(path)
    path.write_bytes(SHIPPED["unrolled_cd"].read_bytes()[:900])
    with pytest.raises(ValueError, match="damaged"):
        gfd.load_detector(path)
    with pytest.raises(FileNotFoundError, match="short_pilots"):
        gfd.load_detector("unroled")


def test_shipped_unrolled_cd_matches_converged_map_and_beats_its_untrained_self():
    detector = gfd.load_detector("unrolled_cd")
    batch, priors = (
        gfd.Scenario().sample(300, seed=21),
        (detector.activity_prior, detector.interference_prior),
    )
    others = (
        gfd.JointMAP(*priors),
        gfd.UnrolledCD(*priors, layers=detector.layers).requires_grad_(False),
    )
    ours, converged, untrained = (
        ErrorProbability()(d(*batch[:4]).activity, batch.activity).value
        for d in (detector, *others)
    )
    assert ours < 1.05 * converged and ours < untrained


def test_shipped_unrolled_cd_serves_other_sizes_and_units():
    detector = gfd.load_detector("unrolled_cd")
    scenario = gfd.Scenario(
        cell_radius=1, interferer_density=10, num_devices=300, pilot_length=32, num_antennas=90
    )
    batch = scenario.sample(40)
    assert (
        (detector(*batch[:4]).activity >= detector.threshold) != batch.activity
    ).double().mean() < 0.01
    with pytest.warns(UserWarning, match="trained with interference"):
        detector(*small(interferer_density=0, power_control=1).sample(2)[:4])


def test_shipped_unrolled_cd_serves_fewer_antennas_than_pilot_symbols():
    detector, batch = gfd.load_detector("unrolled_cd"), gfd.Scenario(num_antennas=20).sample(40)
    wrong = (detector(*batch[:4]).activity >= detector.threshold) != batch.activity
    assert wrong.double().mean() < 0.023  # converged joint MAP has 0.018


def test_shipped_short_pilots_misses_less_than_covariance_ml():
    detector = gfd.load_detector("short_pilots")
    batch = detector.scenario.sample(1000, seed=22)
    found = [d(*batch[:4]).activity.numpy(force=True) for d in (detector, gfd.CovarianceML())]
    ours, theirs = (Curve(scores, batch.activity.numpy()).miss_rate(0.01) for scores in found)
    assert ours < 0.75 * theirs
    assert all(path.stat().st_size < 2e6 for path in SHIPPED.values())
