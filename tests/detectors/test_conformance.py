"""What every detector, classical or learned, must do."""

import copy
import itertools

import numpy as np
import pytest
import torch
from helpers import gaussian, small
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

import gfd_torch as gfd

SCENARIO = small(deployment_seed=0)
SEVEN = small(deployment_seed=0, cooperative=True)
INTERFERENCE = {False: SCENARIO.interference_prior(), True: SEVEN.interference_prior()}


def joint_map(**options):
    return lambda s, interference: gfd.JointMAP(s.activity, interference, s.cooperative, **options)


def learned(cls, **options):
    def build(scenario, _):
        torch.manual_seed(0)
        detector = cls.for_scenario(scenario, **options)
        for parameter in detector.parameters():
            parameter.data += 0.02 * torch.randn_like(parameter)
        return detector

    return build


COOPERATING = {
    "joint_map": joint_map(),
    "joint_map_torch": joint_map(backend="torch"),
    "joint_map_cyclic": joint_map(schedule="cyclic"),
    "joint_ml_cyclic_torch": lambda s, _: gfd.JointML(
        s.cooperative, schedule="cyclic", backend="torch", max_sweeps=2
    ),
    "joint_ml": lambda s, _: gfd.JointML(s.cooperative),
    "covariance_ml": lambda s, _: gfd.CovarianceML(s.cooperative),
    "amp": lambda s, _: gfd.AMP(s.activity, s.cooperative, max_iterations=12),
    "ep": lambda s, interference: gfd.EP(s.activity, interference, s.cooperative),
    "gibbs": lambda s, interference: gfd.Gibbs(s.activity, interference, s.cooperative, effort=0.3),
    "unrolled": learned(gfd.UnrolledCD, readout=0.5),
    "corrected": learned(gfd.UnrolledCD, correction=4, layers=4),
    "learned_amp": learned(gfd.LearnedAMP, layers=4),
    "universal": lambda s, interference: gfd.load_detector(
        "universal",
        activity_prior=s.activity,
        interference_prior=interference,
        cooperative=s.cooperative,
    ),
}
ONE_AP = {
    "group_lasso": lambda *_: gfd.GroupLasso(),
    "nnls": lambda *_: gfd.NNLS(),
    "somp": lambda *_: gfd.SOMP(),
    "cl_mp": lambda *_: gfd.CLMP(),
    "sbl": lambda *_: gfd.SBL(tol=1e-2),
    "vamp": lambda *_: gfd.VAMP(max_iterations=30),
    "transformer": learned(gfd.ActivityTransformer, width=8, layers=1),
    "transformer_coherence": learned(gfd.ActivityTransformer, width=8, layers=1, coherence=True),
    "mlp": learned(gfd.CovarianceMLP, width=8),
}
BUILDERS = COOPERATING | ONE_AP
CASES = [(name, False) for name in BUILDERS] + [(name, True) for name in COOPERATING]

pytestmark = pytest.mark.filterwarnings("ignore:This detector was trained with interference")


class Case:
    def __init__(self, name, cooperative):
        self.name, self.scenario = name, SEVEN if cooperative else SCENARIO
        self.detector = self.build()
        self.y, self.pilots, self.gains, self.noise, self.active = self.scenario.sample(4, seed=3)
        self.inputs = self.y, self.pilots, self.gains, self.noise

    def build(self, power=1.0):
        prior = INTERFERENCE[self.scenario.cooperative]
        scaled = gfd.InterferencePrior(prior.mean * power, prior.variance * power**2)
        return BUILDERS[self.name](self.scenario, scaled).requires_grad_(False)

    def activity(self, *inputs):
        return self.detector(*inputs or self.inputs).activity


def cases(chosen):
    return {"params": chosen, "ids": [name + "_coop" * cooperative for name, cooperative in chosen]}


@pytest.fixture(**cases(CASES))
def case(request):
    return Case(*request.param)


@pytest.fixture(**cases([c for c in CASES if c[0] != "mlp"]))
def any_deployment(request):
    return Case(*request.param)


def same(a, b, atol=2e-4):
    torch.testing.assert_close(a.double().cpu(), b.double().cpu(), atol=atol, rtol=0)


def is_valid(found):
    powers = found.interference
    in_range = ((found.activity >= 0) & (found.activity <= 1)).all()
    return in_range and (powers is None or (powers.isfinite() & (powers >= 0)).all())


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_shapes_precision_and_device(case, device, dtype):
    y, pilots = case.y.to(device, dtype), case.pilots.to(device, dtype)
    found = case.build().to(device)(y, pilots, case.gains.to(device, dtype.to_real()), case.noise)
    assert isinstance(found, gfd.Detection) and is_valid(found)
    assert found.activity.shape == (4, case.scenario.total_devices)
    assert found.activity.dtype == dtype.to_real()
    assert found.iterations.shape == found.converged.shape == (4,)
    assert (found.iterations.dtype, found.converged.dtype) == (torch.long, torch.bool)
    assert found.interference is None or found.interference.shape == y.shape[:-1]
    assert all(part.device.type == device.type for part in found if part is not None)
    # A GPU takes the torch backend, whose path to the same point differs from the kernel's.
    same(found.activity, case.activity(), 0.02 if device.type == "cpu" else 0.1)


def test_a_batch_is_its_blocks_one_by_one(case, device):
    detector = case.detector.to(device)
    inputs = [part.to(device) for part in case.inputs[:3]]
    together = detector(*inputs, case.noise)
    for b in range(4):
        alone = detector(*(part[b] for part in inputs), case.noise)
        same(alone.activity, together.activity[b], 1e-5)
        assert alone.iterations.shape == () and alone.iterations == together.iterations[b]
    detector.memory_budget = 1
    same(detector(*inputs, case.noise).activity, together.activity, 1e-5)


def test_leading_axes_broadcast(case):
    noise = torch.full((2, 1, *case.gains.shape[1:-1]), case.noise, dtype=torch.float64)
    found = case.activity(case.y.unflatten(0, (2, 2)), case.pilots[0], case.gains[:2], noise)
    same(found.flatten(0, 1), case.activity(), 1e-5)


def test_a_covariance_is_enough(case):
    covariance = case.y @ case.y.mH / 24
    same(case.detector.from_covariance(covariance, 24, *case.inputs[1:]).activity, case.activity())


@pytest.mark.parametrize("power", [1e-16, 1e12])
def test_units_and_pilot_norms_change_nothing(case, power):
    norms = case.pilots.norm(dim=1, keepdim=True)
    gains = power * case.gains * norms.square().view(4, *[1] * (case.gains.dim() - 2), -1)
    found = case.build(power)(case.y * power**0.5, case.pilots / norms, gains, case.noise * power)
    expected = case.detector(*case.inputs)
    same(found.activity, expected.activity)
    if found.interference is not None:
        same(found.interference / power, expected.interference, 0.01)


def test_an_empty_batch(case):
    found = case.detector(case.y[:0], case.pilots[0], case.gains[0], case.noise)
    assert found.activity.shape == (0, case.scenario.total_devices) and found.converged.shape == (
        0,
    )


def test_state_dict_and_casts(case):
    expected, other = case.activity(), case.build()
    for value in other.state_dict().values():
        value *= 0.5
    other.load_state_dict(case.detector.state_dict())
    for cast in (lambda m: m, nn.Module.double, nn.Module.float, lambda m: m.to(torch.float64)):
        same(cast(copy.deepcopy(other))(*case.inputs).activity, expected)


def test_inside_a_larger_model_under_autocast(case, device):
    class Receiver(nn.Module):
        def __init__(self):
            super().__init__()
            self.scale, self.detector = nn.Parameter(torch.ones(())), case.build()

        def forward(self, y, pilots, gains):
            return self.detector(self.scale * y, pilots, gains, case.noise).activity

    receiver, inputs = Receiver().to(device), [part.to(device) for part in case.inputs[:3]]
    if case.name == "gibbs":  # which refuses to give a gradient
        receiver.requires_grad_(False)
    with torch.autocast(device.type, torch.bfloat16):
        activity = receiver(*inputs)
    same(activity, receiver(*inputs), 0)
    if case.name != "gibbs":
        activity.sum().backward()
        assert receiver.scale.grad.isfinite() and receiver.scale.grad != 0


def test_no_tensor_is_made_on_the_wrong_device(case):
    for name in ("max_sweeps", "max_iterations"):
        if hasattr(case.detector, name):
            setattr(case.detector, name, 1)
    inputs = [part.to("meta") for part in case.inputs[:3]]
    found = case.detector.to("meta")(*inputs, case.noise)
    assert all(part.is_meta for part in found if part is not None)


@pytest.mark.parametrize(
    "prior",
    [gfd.PairPrior(0.1, 0.5), gfd.GroupPrior(0.1, 4), gfd.MVBPrior({(0, 1): 1.0}, 20)],
    ids=lambda prior: type(prior).__name__,
)
def test_priors_left_on_the_cpu_follow_the_input(prior):
    inputs = [part.to("meta") for part in SCENARIO.sample(2)[:3]]
    for detector in (
        gfd.JointMAP(prior, INTERFERENCE[False], max_sweeps=1),
        gfd.EP(prior, max_iterations=1),
    ):
        assert detector(*inputs, 0.1).activity.is_meta


def test_fake_tensors_pass_through():
    detector = gfd.JointML(max_sweeps=2)
    inputs = SCENARIO.sample(2)[:3]
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        assert detector(*map(mode.from_tensor, inputs), 0.1).activity.shape == (2, 20)


def test_awkward_inputs(any_deployment):
    case = any_deployment
    y, pilots, gains = case.y[0], case.pilots[0].clone(), case.gains[0].clone()
    pilots[:, 1], pilots[:, 2], gains[..., 3] = pilots[:, 0], 0, 0
    for inputs in (
        (y, pilots, gains),
        (y, pilots.real, gains),
        (y[..., :1], pilots, gains),
        (y[..., :4], pilots, gains),
        (y, 0 * pilots, 0 * gains),
        (y, pilots[:, :1], gains[..., :1]),
        (0 * y, pilots, gains),
    ):
        assert is_valid(case.detector(*inputs, case.noise))


CONVERGING = (
    "joint_map",
    "joint_map_torch",
    "joint_map_cyclic",
    "joint_ml",
    "covariance_ml",
    "amp",
    "ep",
    "gibbs",
    "group_lasso",
    "nnls",
    "somp",
    "cl_mp",
    "sbl",
    "vamp",
)


@pytest.fixture(**cases([c for c in CASES if c[0] in CONVERGING]))
def converging(request):
    return Case(*request.param)


def test_silence_finds_nobody(converging):
    assert converging.activity(0 * converging.y, *converging.inputs[1:]).max() < 0.1


def test_everyone_active_is_found(converging):
    rng, aps = np.random.default_rng(0), converging.gains.shape[1:-1]
    pilots, gains = gaussian(rng, 16, 4), np.full((*aps, 4), 30.0)
    y = np.sqrt(30) * pilots @ gaussian(rng, *aps, 4, 200) + gaussian(rng, *aps, 16, 200)
    assert converging.activity(y, pilots, gains, 1.0).min() > 0.5


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("awake", [False, True])
def test_a_device_at_the_ap(any_deployment, dtype, awake):
    case = any_deployment
    y, gains = case.y.clone(), case.gains.clone()
    n = int(case.active.sum(0).argmin())
    assert not case.active[:, n].any()
    gains.flatten(1)[:, n] = 1e10
    fading = torch.from_numpy(gaussian(np.random.default_rng(1), 4, 1, 24))
    (y[:, 0] if case.scenario.cooperative else y).add_(
        awake * 1e5 * case.pilots[..., n, None] * fading
    )
    if case.name == "amp":
        case.detector.max_iterations = 40
    found = case.detector(y.to(dtype), case.pilots.to(dtype), gains.to(dtype.to_real()), case.noise)
    assert is_valid(found)
    if not case.name.startswith(("transformer", "unrolled", "learned_amp")):
        assert ((found.activity[:, n] > 0.2) == awake).all()
    same(found.activity[:, n], case.activity(y, case.pilots, gains, case.noise)[:, n], 0.02)


@pytest.mark.parametrize(
    "name", [name for name in BUILDERS if not name.startswith(("mlp", "transformer"))]
)
def test_random_shapes_units_and_precision(name):
    rng, case = np.random.default_rng(7), Case(name, False)
    for length, devices, antennas in itertools.product((1, 5, 12), (2, 30), (1, 7, 40)):
        power = 10 ** rng.uniform(-18, 6)
        pilots, gains = gaussian(rng, length, devices), 10 ** rng.uniform(-2, 6, devices)
        channels = np.sqrt(gains * (rng.random(devices) < 0.2))[:, None] * gaussian(
            rng, devices, antennas
        )
        y = pilots @ channels + gaussian(rng, length, antennas)
        plain = case.detector(y, pilots, gains, 1.0)
        scaled = case.build(power)(y * power**0.5, pilots, gains * power, power)
        single = case.detector(y.astype("c8"), pilots.astype("c8"), gains.astype("f4"), 1.0)
        assert is_valid(plain) and is_valid(scaled) and is_valid(single)
        if length > 1 and plain.converged:  # with one dimension, devices cannot be told apart
            clear = (plain.activity - 0.5).abs() > 0.1
            for other in (scaled, single):
                assert ((other.activity > 0.5) == (plain.activity > 0.5))[clear].all()
