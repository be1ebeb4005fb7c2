"""Detectors under torch's transforms, replicas and modes: the right answer, or a refusal."""

import copy
import os
import subprocess
import sys
from functools import partial

import pytest
import torch
from helpers import small
from torch.autograd import forward_ad

import gfd_torch as gfd
from gfd_torch._checks import as_device

SCENARIO = small(deployment_seed=0, num_devices=8, pilot_length=5)
Y, PILOTS, GAINS, NOISE, _ = SCENARIO.sample(2, seed=1)
OTHER = SCENARIO.sample(2, seed=2).y
PRIORS = SCENARIO.activity, SCENARIO.interference_prior()
LEARNED = [gfd.UnrolledCD, gfd.LearnedAMP, gfd.CovarianceMLP, gfd.ActivityTransformer]
FIXED_DEPTH = {
    "joint_map": lambda: gfd.JointMAP(*PRIORS, max_sweeps=3, tol=0),
    "covariance_ml": lambda: gfd.CovarianceML(max_sweeps=3, tol=0),
    "group_lasso": lambda: gfd.GroupLasso(max_sweeps=3, tol=0),
    "amp": lambda: gfd.AMP(PRIORS[0], max_iterations=3, tol=0),
    "ep": lambda: gfd.EP(*PRIORS, max_iterations=3, tol=0),
    "unrolled": lambda: gfd.UnrolledCD(*PRIORS, readout=0.5).requires_grad_(False),
}

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit")


def of_signal(detector):
    return lambda y: detector(y, PILOTS, GAINS, NOISE).activity


@pytest.mark.parametrize(
    "build", [*FIXED_DEPTH.values(), gfd.JointML], ids=[*FIXED_DEPTH, "stops_early"]
)
def test_every_way_to_differentiate_gives_autograds_derivative(build):
    detector, one = build(), torch.tensor(1.0, dtype=torch.float64)

    def total(scale):
        return detector(scale * Y, PILOTS, GAINS, NOISE).activity.square().sum()

    (expected,) = torch.autograd.grad(total(leaf := one.clone().requires_grad_()), leaf)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(total(forward_ad.make_dual(one, one))).tangent
    assert expected != 0
    for found in (
        tangent,
        torch.func.grad(total)(one),
        torch.func.jvp(total, (one,), (one,))[1],
        torch.func.jacrev(total)(one),
    ):
        torch.testing.assert_close(found, expected)


def test_a_gradient_reaches_a_prior():
    detector, p = gfd.JointMAP(*PRIORS), torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    found = torch.func.functional_call(detector, {"activity_prior.p": p}, (Y, PILOTS, GAINS, NOISE))
    assert torch.autograd.grad(found.activity.sum(), p)[0] > 0


@pytest.mark.parametrize(
    "build", [gfd.EP, gfd.JointMAP, partial(gfd.JointMAP, gradient="implicit")]
)
def test_a_gradient_reaches_a_prior_that_is_a_parameter(build):
    detector, p = build(*PRIORS), torch.nn.Parameter(torch.tensor(0.1, dtype=torch.float64))
    detector.activity_prior.p = p
    assert torch.autograd.grad(of_signal(detector)(Y).sum(), p)[0] > 0


@pytest.mark.parametrize("name", FIXED_DEPTH)
def test_a_trace_of_fixed_depth_serves_other_blocks(name):
    call = of_signal(FIXED_DEPTH[name]())
    traced = torch.jit.trace(call, Y, check_trace=False)
    expected = call(OTHER.clone().requires_grad_()).detach()  # on the torch backend too
    torch.testing.assert_close(traced(OTHER), expected)
    with pytest.raises(RuntimeError, match="shape"):
        traced(torch.cat([OTHER, OTHER]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: torch.jit.trace(of_signal(gfd.JointML()), Y), "tol=0"),
        (lambda: torch.jit.trace(of_signal(gfd.EP(*PRIORS)), Y), "tol=0"),
        (lambda: torch.jit.trace(of_signal(gfd.JointML(backend="numba")), Y), "traced"),
        (lambda: torch.func.jvp(of_signal(gfd.JointML(backend="numba")), (Y,), (Y,)), "tangent"),
        (lambda: torch.vmap(of_signal(gfd.JointML()))(Y[0]), "leading axis"),
    ],
)
def test_what_cannot_be_served_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def replica(module):
    """As DataParallel makes one: parameters become plain attributes."""
    made = module._replicate_for_data_parallel()
    for name, parameter in module._parameters.items():
        setattr(made, name, None if parameter is None else parameter * 1)
    for name, child in module._modules.items():
        setattr(made, name, replica(child))
    return made


@pytest.mark.parametrize("cls", LEARNED)
def test_a_data_parallel_replica_gives_the_same_scores(cls):
    detector = cls.for_scenario(SCENARIO)
    torch.testing.assert_close(of_signal(replica(detector))(Y), of_signal(detector)(Y))


def test_a_call_under_inference_mode_does_not_spoil_later_gradients():
    prior = gfd.MVBPrior({(n,): -2.0 for n in range(8)} | {(0, 1): 1.0})
    used, fresh = gfd.EP(prior), gfd.EP(prior)
    with torch.inference_mode():
        of_signal(used)(Y)
    y = Y.clone().requires_grad_()
    torch.testing.assert_close(
        *(torch.autograd.grad(of_signal(detector)(y).sum(), y) for detector in (used, fresh))
    )


def test_the_state_dict_carries_the_threshold_and_older_ones_load():
    trained = torch.nn.Sequential(gfd.load_detector("unrolled_cd"))
    fresh = torch.nn.Sequential(gfd.UnrolledCD.for_scenario(gfd.Scenario()))
    older = {k: v for k, v in trained.state_dict().items() if not k.endswith("_extra_state")}
    kept = copy.deepcopy(fresh)
    kept.load_state_dict(older)
    fresh.load_state_dict(trained.state_dict())
    assert fresh[0].threshold == trained[0].threshold != kept[0].threshold == 0.5
    assert torch.equal(kept[0].tuning, trained[0].tuning)


def test_with_numbas_compiler_switched_off_torch_serves():
    code = """
import gfd_torch as gfd
inputs = gfd.Scenario(num_devices=20, pilot_length=8).sample(2)[:4]
assert gfd.JointML()(*inputs).activity.equal(gfd.JointML(backend="torch")(*inputs).activity)
"""
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, check=True
    )


def test_a_rank_opens_only_its_own_gpu_and_torch_gives_the_reason(monkeypatch):
    def old_driver(*_, device, **__):
        raise RuntimeError(f"The driver of {device} is too old")

    monkeypatch.setattr(torch, "ones", old_driver)
    with pytest.raises(ValueError, match="driver of cuda:3 is too old"):
        as_device("cuda", local_rank=3)


@pytest.mark.parametrize(
    "call",
    [
        lambda: gfd.estimate_channels(Y, PILOTS, GAINS, NOISE, 0.5j * torch.ones(8)),
        lambda: gfd.MVBPrior.fit([[1j, 1], [0, 1]]),
        lambda: gfd.MVBPrior.from_pmf([0.5 + 1j, 0.5]),
        lambda: gfd.MVBPrior({(0,): torch.tensor(1 + 1j).numpy()}),
        lambda: gfd.GroupPrior(0.1, groups=[[0, 1.5]]),
    ],
)
def test_no_argument_is_cut_to_fit_a_type(call):
    with pytest.raises(ValueError, match=r"real|whole"):
        call()
