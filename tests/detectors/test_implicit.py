"""gradient="implicit", against finite differences of the answer."""

from dataclasses import replace

import pytest
import torch
from helpers import small
from torch.testing import assert_close

import gfd_torch as gfd
from gfd_torch import catalogue
from gfd_torch.detectors.descent import Descent

TIGHT = {"gradient": "implicit", "tol": 1e-11, "max_sweeps": 5000}
SCENARIO = small(num_devices=8, pilot_length=6, activity=gfd.PairPrior(0.3, 0.5))
Y, PILOTS, GAINS, NOISE, _ = SCENARIO.sample(2, seed=1)

pytestmark = pytest.mark.filterwarnings("error:Some block")


class Echo(gfd.SignalModel):
    def candidates(self, pilots):
        return torch.stack([pilots, 0.5 * pilots.conj()], -1)[..., None, :]


def build(name, scenario, **options):
    offered = {
        "activity_prior": scenario.activity_prior,
        "interference_prior": scenario.interference_prior,
        "cooperative": lambda: scenario.cooperative,
        "signal": lambda: scenario.signal,
    }
    return catalogue.build(catalogue.CLASSICAL[name], offered, TIGHT | options)


def assert_is_the_derivative(detector, batch, known_gains=True, unit=1.0):
    """Along a random direction in each argument."""
    generator = torch.Generator().manual_seed(0)
    ways = [torch.randn(x.shape, dtype=x.dtype, generator=generator) * x.abs() for x in batch[:3]]

    def answer(t):
        y, pilots, gains = (x + t[k] * ways[k] for k, x in enumerate(batch[:3]))
        gains, noise = unit * gains if known_gains else None, unit * batch.noise_power * (1 + t[3])
        found = detector(unit**0.5 * y, pilots, gains, noise, batch.line_of_sight)
        powers = [] if found.interference is None else [found.interference.flatten() / unit]
        return torch.cat([found.activity.flatten() / (1 if known_gains else unit), *powers])

    zero, steps = torch.zeros(4, dtype=torch.float64), 1e-5 * torch.eye(4, dtype=torch.float64)
    expected = torch.stack([answer(step) - answer(-step) for step in steps], 1) / 2e-5
    assert expected.norm() > 0.1
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        assert (jacobian(answer)(zero) - expected).norm() < 1e-5 * expected.norm()


@pytest.mark.parametrize("cooperative", [False, True])
@pytest.mark.parametrize("name", ["covariance_ml", "joint_ml", "joint_map"])
def test_it_is_the_derivative_of_the_activities_and_powers(name, cooperative):
    scenario = replace(SCENARIO, cooperative=cooperative, num_devices=4 if cooperative else 8)
    assert_is_the_derivative(build(name, scenario), scenario.sample(2, seed=1))


@pytest.mark.parametrize("options", [{}, {"schedule": "cyclic"}, {"backend": "numba"}])
def test_without_gains_and_in_watts(options):
    detector = build("joint_ml", SCENARIO, **options)
    assert_is_the_derivative(detector, SCENARIO.sample(2, seed=1), False, 1e-13)


@pytest.mark.parametrize(
    "signal",
    [
        gfd.PilotChoice(2),
        gfd.Multipath((0.7, 0.3)),
        [gfd.Rician(2.0), gfd.Asynchronous(1, 0.2)],
        Echo(),
    ],
    ids=str,
)
def test_under_a_signal_model(signal):
    scenario = replace(SCENARIO, signal=signal)
    assert_is_the_derivative(build("joint_map", scenario), scenario.sample(1, seed=1))


def test_it_passes_gradcheck_and_reaches_the_priors():
    detector = build("joint_map", SCENARIO)
    names = [name for name, _ in detector.named_buffers()]

    def answer(pilots, gains, *priors):
        state = dict(zip(names, priors, strict=True))
        return torch.func.functional_call(detector, state, (Y[0], pilots, gains, NOISE))[:2]

    leaves = [x.clone().requires_grad_() for x in (PILOTS[0], GAINS[0], *detector.buffers())]
    assert torch.autograd.gradcheck(answer, leaves, eps=1e-5, atol=1e-4)


def test_asking_for_it_changes_no_answer_and_keeps_nothing_for_each_sweep():
    def kept(sweeps):
        sizes = []
        detector = gfd.JointML(gradient="implicit", backend="numba", tol=0, max_sweeps=sweeps)
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), id):
            found = detector(Y.clone().requires_grad_(), PILOTS, GAINS, NOISE)
        assert_close(found, detector(Y, PILOTS, GAINS, NOISE), atol=0, rtol=0)
        return sum(sizes)

    assert kept(20) == kept(200) > 0


def test_twins_get_the_gradient_of_their_sum_and_a_warning():
    """Two devices with one pilot can trade power freely, so only their sum has a derivative."""
    device = int(SCENARIO.sample(2, seed=1).activity[0].nonzero()[0])
    twice = torch.cat([PILOTS[0], PILOTS[0, :, device, None]], 1)

    def gradient(pilots, chosen):
        y = Y.clone().requires_grad_()
        found = gfd.CovarianceML(**TIGHT, backend="torch")(y, pilots, None, NOISE).activity
        assert (found[0, chosen] > 0).all()
        return torch.autograd.grad(found[:, chosen].sum(), y)[0]

    with pytest.warns(RuntimeWarning, match="not a strict minimum"):
        found = gradient(twice, [device, 8])
    assert_close(found, gradient(PILOTS[0], [device]), atol=1e-6, rtol=1e-5)


def test_a_score_that_stopped_short_of_its_bound_is_taken_to_be_on_it(monkeypatch):
    def gradient():
        y = Y.clone().requires_grad_()
        found = gfd.JointML(**TIGHT)(y, PILOTS, GAINS, NOISE).activity
        return torch.autograd.grad(found.sum(), y)[0]

    def stopping_short(self, problem):
        found = descend(self, problem)
        is_idle = found.activity == 0
        assert is_idle.any()
        is_first = is_idle & (is_idle.cumsum(1) == 1)
        return found._replace(activity=found.activity.masked_fill(is_first, 1e-8))

    expected, descend = gradient(), Descent._descend
    monkeypatch.setattr(Descent, "_descend", stopping_short)
    assert (gradient() - expected).norm() < 1e-3 * expected.norm()
    monkeypatch.setattr("gfd_torch.solvers.descent.implicit._NEAR", 0.0)
    assert (gradient() - expected).norm() > 1e-2 * expected.norm()


def test_a_silent_block_has_a_zero_gradient():
    y = torch.zeros_like(Y).requires_grad_()
    gfd.JointML(gradient="implicit")(y, PILOTS, GAINS, NOISE).activity.sum().backward()
    assert not y.grad.any()


def test_what_it_cannot_give_is_refused():
    y = Y.clone().requires_grad_()
    total = gfd.JointML(gradient="implicit")(y, PILOTS, GAINS, NOISE).activity.sum()
    (first,) = torch.autograd.grad(total, y, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        first.abs().sum().backward()
    with pytest.raises(ValueError, match="unknown phase"):
        gfd.JointML(gradient="implicit", signal=gfd.Rician(1.0, "unknown"))
    with pytest.raises(ValueError, match="unknown phase"):
        gfd.JointML(gradient="implicit").with_signal(gfd.Rician(1.0, "unknown"))
    with pytest.raises(ValueError, match="'unrolled', 'implicit'"):
        gfd.JointML(gradient="exact")


def test_only_its_own_default_tolerance_is_tighter():
    assert gfd.JointML().tol == 1e-2 > gfd.JointML(gradient="implicit").tol
    assert gfd.JointML(gradient="implicit", tol=0.1).tol == 0.1
