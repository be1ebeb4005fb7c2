"""Bad input gets an error that names the argument and the cure."""

import pytest
import torch
from helpers import small

import gfd_torch as gfd

Y, PILOTS, GAINS, NOISE, _ = small().sample(3)
GOOD = {"y": Y, "pilots": PILOTS, "gains": GAINS, "noise_power": NOISE}
PRIORS = gfd.IndependentPrior(0.1), gfd.InterferencePrior(1, 1)


def spoilt(tensor, value):
    tensor = tensor.clone()
    tensor.view(-1)[5] = value
    return tensor


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y[0, 0]}, "`y` of shape"),
        ({"y": Y[..., :0]}, "`y` of shape"),
        ({"y": Y.real}, "`y` to be complex"),
        ({"y": spoilt(Y, torch.nan)}, "`y` holds NaN"),
        ({"y": "signal"}, "`y` to be a tensor"),
        ({"pilots": PILOTS.mT}, "`pilots` of shape .* L = 9.*Transpose"),
        ({"pilots": spoilt(PILOTS, torch.inf)}, "`pilots` holds NaN or infinite"),
        ({"pilots": PILOTS.to("meta")}, "one device"),
        ({"gains": GAINS[:, :5]}, "`gains` of shape .* N = 20"),
        ({"gains": GAINS[:2]}, "do not broadcast"),
        ({"gains": spoilt(GAINS, -80)}, "`gains`.*dB"),
        ({"gains": GAINS * (1 + 1j)}, "`gains` to be real"),
        ({"noise_power": -90.0}, "`noise_power`.*dB"),
        ({"noise_power": 0}, "`noise_power` to be positive"),
        ({"noise_power": float("nan")}, "`noise_power` holds NaN"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        gfd.JointML()(**GOOD | change)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gfd.JointML(schedule="random"), "`schedule`"),
        (lambda: gfd.JointML(backend="cuda"), "`backend`"),
        (lambda: gfd.JointML(max_sweeps=0), "`max_sweeps`"),
        (lambda: gfd.JointML(tol=-1), "`tol`"),
        (lambda: gfd.JointML("yes"), "`cooperative`"),
        (lambda: gfd.JointMAP(0.05, PRIORS[1]), "`activity_prior`.*IndependentPrior"),
        (lambda: gfd.EP(PRIORS[0], True), "`interference_prior`"),
        (lambda: gfd.JointMAP(*PRIORS)(Y, PILOTS, None, NOISE), "needs `gains`"),
        (lambda: gfd.JointML(True)(Y, PILOTS, None, NOISE), "needs `gains`"),
        (lambda: gfd.JointML(True)(Y, PILOTS[0], GAINS[:2], NOISE), "`gains`.*J = 3"),
        (lambda: gfd.JointML(True)(Y, PILOTS[0], GAINS, [1, 2]), "`noise_power`.*J = 3"),
        (lambda: gfd.JointMAP(gfd.IndependentPrior([0.1] * 5), PRIORS[1])(**GOOD), "5 devices"),
        (lambda: gfd.JointMAP(PRIORS[0], gfd.InterferencePrior([1, 1], 1))(**GOOD), "2 APs"),
        (
            lambda: gfd.JointML(backend="numba")(Y.clone().requires_grad_(), PILOTS, GAINS, 1),
            "gradient",
        ),
        (
            lambda: gfd.JointML().from_covariance(Y, 24, PILOTS, GAINS, NOISE),
            "`covariance` of shape",
        ),
        (lambda: gfd.JointML().from_covariance(Y @ Y.mT, 24, PILOTS, GAINS, NOISE), "Hermitian"),
        (
            lambda: gfd.JointML().from_covariance(-Y @ Y.mH, 24, PILOTS, GAINS, NOISE),
            "semidefinite",
        ),
        (
            lambda: gfd.JointML().from_covariance(Y @ Y.mH, 0, PILOTS, GAINS, NOISE),
            "`num_antennas`",
        ),
        (lambda: gfd.JointML()(Y * 1e200, PILOTS, GAINS, NOISE), "units"),
        (lambda: gfd.Scenario(path_loss_exponent=2), "`path_loss_exponent`.*infinite"),
        (lambda: gfd.InterferencePrior.disk(200, 1e-4, 1.5), "`path_loss_exponent`"),
        (lambda: gfd.Scenario(noise_power=-100), "`noise_power`.*dB"),
        (lambda: gfd.Scenario(num_devices=10**9), "`num_devices`"),
        (lambda: gfd.Scenario(interferer_density=50), "`interferer_density`"),
        (lambda: gfd.Scenario(pilots=PILOTS[0]), "`pilots` of shape"),
        (lambda: gfd.Scenario(activity=gfd.GroupPrior(0.1, 7)), "groups of 7"),
        (lambda: gfd.Scenario().sample(10**9), "in batches"),
        (lambda: gfd.Scenario().sample(1, seed=-1), "`seed`"),
        (lambda: gfd.IndependentPrior(5), "pass 0.05"),
        (lambda: gfd.PairPrior(0.05, -0.5), "`correlation`"),
        (lambda: gfd.GroupPrior(0.1, groups=[[0, 1], [1]]), "exactly once"),
        (lambda: gfd.GroupPrior(0.1, 2, epsilon=0), "`epsilon`"),
        (lambda: gfd.MVBPrior({(0, 0): 1}), "repeats a device"),
        (lambda: gfd.MVBPrior.from_pmf([0.5, 0, 0, 0.5]), "GroupPrior"),
        (lambda: gfd.MVBPrior.fit([[0.3, 1]]), "`history`"),
        (lambda: gfd.InterferencePrior(-60, 1), "`mean`.*dB"),
    ],
)
@pytest.mark.filterwarnings("ignore:The signal is over")
def test_bad_settings(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_single_precision_covariance_is_refused_only_when_it_has_lost_the_weak_devices():
    detector, y = gfd.JointML(), Y[..., :5].cfloat()
    found = detector.from_covariance(y @ y.mH / 5, 5, PILOTS, GAINS, NOISE)
    torch.testing.assert_close(
        found.activity, detector(y, PILOTS, GAINS, NOISE).activity, atol=0.05, rtol=0
    )
    y = (Y + 1e5 * PILOTS[..., :1]).cfloat()
    with pytest.raises(ValueError, match="complex128"):
        detector.from_covariance(y @ y.mH / 24, 24, PILOTS, GAINS, NOISE)


def test_noise_below_what_double_precision_resolves_is_raised_with_a_warning():
    with pytest.warns(UserWarning, match="same units"):
        assert gfd.JointML()(Y, PILOTS, GAINS, 1e-30).activity.isfinite().all()


def test_blocks_in_matlabs_order_are_named():
    y, pilots, gains, noise, _ = gfd.Scenario(num_devices=20, pilot_length=8).sample(3)
    with pytest.raises(ValueError, match=r"`y` is \[8, 60, 3\].*must come first"):
        gfd.JointML()(y.movedim(0, -1), pilots[0], gains[0], noise)
