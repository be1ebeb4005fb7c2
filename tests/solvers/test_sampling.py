"""Gibbs, against the exact posterior and by its own promises."""

import itertools

import numpy as np
import pytest
import torch
from helpers import gaussian, small
from scipy import special, stats
from torch.utils._python_dispatch import TorchDispatchMode

import gfd_torch as gfd
from gfd_torch.signals import SignalModel
from gfd_torch.solvers.sampling import chain, randomness
from gfd_torch.solvers.sampling.problem import Schedule

NONE = gfd.InterferencePrior(0, 0)
BACKENDS = pytest.mark.parametrize("backend", ["numba", "torch"])
TAPS = gfd.Multipath([0.6, 0.4])
ENUMERABLE = {
    "independent": (gfd.IndependentPrior([0.1, 0.5, 0.3, 0.3, 0.2, 0.4]), None, 2),
    "unknown rate": (None, None, 1),
    "count": (gfd.FixedCountPrior(2), None, 1),
    "pairs": (gfd.PairPrior(0.3, 0.8), None, 1),
    "tied pairs": (gfd.PairPrior(0.3, 1), None, 2),
    "groups": (gfd.GroupPrior([0.2, 0.3, 0.4], groups=[[0, 3, 4], [1], [2, 5]]), None, 1),
    "mvb": (gfd.MVBPrior({(i,): -1.5 for i in range(6)} | {(0, 1, 2): 2.0, (2, 5): -1.5}), None, 1),
    "delays": (gfd.IndependentPrior(0.3), gfd.Asynchronous(1), 2),
    "offsets": (gfd.IndependentPrior(0.3), gfd.Asynchronous(0, 0.8, 2), 1),
    "taps": (gfd.IndependentPrior(0.3), TAPS, 1),
    "groups that choose": (gfd.GroupPrior(0.3, 2), gfd.PilotChoice(2), 1),
    "all at once": (gfd.PairPrior(0.3, 0.8), [TAPS, gfd.PilotChoice(2)], 1),
}
SLOW_TO_MIX = "unknown rate", "pairs", "groups that choose", "all at once"


@pytest.fixture
def quick(backend, monkeypatch):
    """On torch, more chains cost these small problems little, and each swap takes a hundred tensor
    operations. One a pass checks them as well as twelve."""

    def fewer(problem, effort, usual=Schedule.of):
        schedule = usual(problem, effort)
        least = max(schedule.least_epochs, 8)
        return schedule._replace(
            least_epochs=least, most_epochs=least, swaps=min(schedule.swaps, 1.0)
        )

    if backend == "torch":
        monkeypatch.setattr(Schedule, "of", fewer)
        monkeypatch.setattr(chain, "_LONG_CHAINS", 12)
        monkeypatch.setattr(randomness, "_POOL", 2**8)


def log_likelihood(y, sigma):
    misfit = (y.conj() * np.linalg.solve(sigma, y[None])).sum((-2, -1)).real
    return -y.shape[1] * np.linalg.slogdet(sigma)[1] - misfit


def enumerated(y, pilots, gains, noise, prior, signal):
    """Each device's probability of sending each candidate, [N, Q]."""
    model, rows, devices = SignalModel.of(signal), y.shape[-2], gains.shape[-1]
    count = model.shifts * model.num_offsets(rows)
    each = [model.split(torch.full((devices,), k), rows) for k in range(count)]
    columns = np.stack(
        [model.arrivals(pilots, *sent) for sent in each], 1
    )  # as the simulator sends
    states = np.array(list(itertools.product(range(count + 1), repeat=devices)))
    active = (states > 0).sum(1)
    weights = -active * np.log(count) + (
        special.betaln(1 + active, 1 + devices - active)
        if prior is None
        else prior.log_prior(devices, exact=True).value(torch.tensor(1.0 * (states > 0))).numpy()
    )
    outer = np.pad(
        np.einsum("nqtl,nqtm->nqlm", columns, columns.conj()), [(0, 0), (1, 0)] + [(0, 0)] * 2
    )
    for rows, gain in zip(y.reshape(-1, *y.shape[-2:]), gains.reshape(-1, devices), strict=True):
        sigma = np.einsum("snlm,n->slm", outer[np.arange(devices), states], gain)
        weights += log_likelihood(rows.numpy(), sigma + noise * np.eye(len(rows)))
    sent = states[..., None] == np.arange(1, count + 1)
    return np.einsum("s,snq->nq", special.softmax(weights), sent)


def assert_unbiased(runs, exact, most):
    """Independent runs give the sampling error, to which each probability must be right."""
    gaps, errors = runs.mean(0) - exact, stats.sem(runs)
    assert np.mean(gaps**2) < 3 * np.mean(errors**2)
    assert abs(gaps).mean() < most


@pytest.mark.parametrize("case", ENUMERABLE)
@BACKENDS
def test_probabilities_match_enumeration(case, backend, quick):
    prior, signal, aps = ENUMERABLE[case]
    scenario = gfd.Scenario(
        layout=gfd.CellFree(aps, 300),
        activity=prior or gfd.IndependentPrior(0.3),
        num_devices=6,
        pilot_length=4,
        num_antennas=3,
        signal=signal,
        power_control=0.8,
        noise_power=2e-7 * aps**1.5,
    )
    y, pilots, gains, noise, _ = scenario.sample(10)
    blocks = zip(y, pilots, gains, strict=True)
    exact = np.array([enumerated(*block, noise, prior, signal) for block in blocks])
    effort = 4 if backend == "numba" else 0.01
    # Where chains mix slowly, torch draws under a tenth of the kernel's rounds, which would give it
    # over three times the sampling error. It is allowed twice.
    most = 0.02 if backend == "torch" and case in SLOW_TO_MIX else 0.01
    runs = [
        gfd.Gibbs(prior, NONE, aps > 1, signal=signal, backend=backend, effort=effort, seed=seed)(
            y, pilots, gains, noise
        )
        for seed in range(6 if backend == "numba" else 3)
    ]
    assert np.minimum(exact.sum(-1), 1 - exact.sum(-1)).mean() > 0.03  # there is doubt to get right
    assert_unbiased(np.array([found.activity for found in runs]), exact.sum(-1), most)
    if case in ("delays", "groups that choose"):
        clear = (exact.max(-1) > 0.9 * exact.sum(-1)) & (exact.sum(-1) > 0.5)
        said = runs[0].delay if case == "delays" else runs[0].choice
        assert clear.sum() > 2 and (said.numpy() == exact.argmax(-1))[clear].all()


def disturbances(rng, count, length, moments):
    """Draws from the prior of X, with their log-weights."""
    if moments is None:  # levels above e⁶ have no likelihood here, so a fifth of the range will do
        levels, spare = (
            np.exp(rng.uniform(0, 6, count)),
            length * 300 ** (rng.integers(16, size=count) / 15),
        )
    else:
        mean, deviation = moments[0], moments[1] ** 0.5
        levels = 1 + stats.truncnorm(-mean / deviation, np.inf, mean, deviation).rvs(count, rng)
        spare = np.full(count, (1 + mean) ** 2 / moments[1] + 1)
    roots = np.sqrt(rng.gamma(spare[:, None] + length - np.arange(length)))
    triangle = np.tril(gaussian(rng, count, length, length), -1) + roots[..., None] * np.eye(length)
    x = (levels * spare)[:, None, None] * np.linalg.inv(triangle @ triangle.conj().swapaxes(1, 2))
    if moments is not None:
        return x, np.zeros(count)
    return np.r_[x, np.eye(length)[None]], np.log(np.r_[np.full(count, 0.2 / count), 1])


@pytest.mark.parametrize(("moments", "antennas"), [((3.0, 4.0), 2), ((3.0, 4.0), 8), (None, 5)])
@BACKENDS
def test_the_interference_is_integrated_out(moments, antennas, backend, quick):
    rng, unit, states = np.random.default_rng(1), 1e-13, np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    pilots, gains = gaussian(rng, 8, 3, 2), np.array([1.5, 4.0])
    sent = pilots * np.sqrt(gains * states[np.arange(8) % 4])[:, None]
    y = sent @ gaussian(rng, 8, 2, antennas) + 1.6 * gaussian(rng, 8, 3, antennas)
    x, weights = disturbances(rng, 30000, 3, moments)
    exact, powers = [], []
    for rows, columns in zip(y, pilots, strict=True):
        signals = (columns * (gains * states)[:, None]) @ columns.conj().T
        joint = np.array([log_likelihood(rows, signal + x) for signal in signals]) + weights
        joint = special.softmax(joint + states.sum(1)[:, None] * special.logit(0.4))
        exact.append(joint.sum(1) @ states)
        powers.append(joint.sum(0) @ np.einsum("kll->kl", x).real - 1)
    prior = moments and gfd.InterferencePrior(moments[0] * unit, moments[1] * unit**2)
    # Torch draws a tenth of the rounds here too.
    effort, most = (30, 0.008) if backend == "numba" else (2.4, 0.016)
    detector = gfd.Gibbs(gfd.IndependentPrior(0.4), prior, backend=backend, effort=effort)
    found = detector(y * unit**0.5, pilots, gains * unit, unit)
    assert abs(found.activity.numpy() - exact).mean() < most
    assert abs(found.interference.numpy() / unit - powers).mean() < 12 * most


@pytest.fixture(scope="module")
def paper():
    scenario = gfd.Scenario()
    return scenario, scenario.sample(120, seed=4, dtype=torch.complex64)


@pytest.mark.parametrize("told", [True, False])
def test_it_is_calibrated_and_beats_tuned_map(paper, told):
    scenario, (*inputs, active) = paper
    priors = scenario.activity, scenario.interference_prior()
    found, scores = gfd.Gibbs(*priors * told)(*inputs), gfd.JointMAP(*priors)(*inputs).activity
    p = found.activity.double()
    errors = ((p >= 0.5) != active).sum()
    assert errors < min(((scores >= t / 100) != active).sum() for t in range(1, 100))
    assert errors.item() == pytest.approx(p.minimum(1 - p).sum().item(), rel=0.15)
    for low, high in itertools.pairwise([0, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1.01]):
        own = (p >= low) & (p < high)
        assert abs((active[own].double() - p[own]).sum()) < 2 + 3 * (p * (1 - p))[own].sum().sqrt()
    assert found.converged.double().mean() > 0.9
    assert found.interference.mean().item() == pytest.approx(priors[1].mean.item(), rel=0.05)


@BACKENDS
def test_told_nothing_it_finds_that_there_is_no_interference(backend):
    batch = small(interferer_density=0, pilot_length=24, num_devices=30).sample(8)
    found = gfd.Gibbs(backend=backend, effort=0.5)(*batch[:4])
    assert found.interference.mean((0, 1)) < 0.02 * batch.noise_power


def test_a_vague_prior_does_no_harm(paper):
    scenario, batch = paper
    y, pilots, gains, active = (part[:15] for part in (*batch[:3], batch.activity))
    right = scenario.interference_prior()
    errors = [
        (
            (gfd.Gibbs(scenario.activity, prior)(y, pilots, gains, batch.noise_power)[0] >= 0.5)
            != active
        ).sum()
        for prior in (right, gfd.InterferencePrior(right.mean, 100 * right.mean**2))
    ]
    assert errors[1] < 1.3 * errors[0]


@pytest.mark.parametrize("told", [True, False])
def test_swaps_free_short_pilots_from_ml_s_mistakes(told):
    scenario = gfd.Scenario.preset("short_pilots")
    *inputs, active = scenario.sample(200, seed=1)
    scores = gfd.CovarianceML()(*inputs).activity
    found = gfd.Gibbs(*(scenario.activity, NONE) * told)(*inputs).activity
    least = min(((scores >= t / 100) != active).sum() for t in range(1, 100))
    assert ((found >= 0.5) != active).sum() < 0.75 * least


@BACKENDS
def test_an_answer_depends_on_its_block_and_the_seed_alone(backend):
    y, pilots, gains, noise, _ = small(
        pilot_length=20, num_devices=240, num_antennas=3, activity=gfd.IndependentPrior(0.03)
    ).sample(3)
    detector = gfd.Gibbs(backend=backend, effort=0.2, seed=5)
    together = detector(y, pilots, gains, noise)
    torch.set_num_threads(2 if backend == "numba" else 1)
    try:
        turned = detector(y[[2, 1]], pilots[[2, 1]], gains[[2, 1]], noise)
    finally:
        torch.set_num_threads(1)
    for ours, theirs in zip(turned, together, strict=True):
        torch.testing.assert_close(ours, theirs[[2, 1]], atol=1e-9, rtol=1e-9)
    detector.seed = 6
    assert (detector(y[0], pilots[0], gains[0], noise).activity - together[0][0]).abs().max() > 1e-3


def test_effort_buys_accuracy_and_a_chain_cut_short_says_so(paper, monkeypatch):
    y, pilots, gains, noise, _ = paper[1]

    def run(effort, seed):
        return gfd.Gibbs(effort=effort, seed=seed)(y[:6], pilots[:6], gains[:6], noise)

    rough, fine = ((run(e, 0).activity - run(e, 1).activity).square().sum() for e in (0.3, 3))
    assert fine < rough / 2
    monkeypatch.setattr(Schedule, "of", lambda *_: Schedule(2, 3, 1e-6, 0.0))
    assert not (cut := run(1, 0)).converged.any() and (cut.iterations == 3).all()


@BACKENDS
def test_max_iterations_limits_the_epochs(backend):
    inputs = small(pilot_length=20).sample(2)[:4]
    found = gfd.Gibbs(max_iterations=1, backend=backend)(*inputs)
    assert found.iterations.tolist() == [1, 1] and not found.converged.any()
    assert (found.activity - gfd.Gibbs()(*inputs).activity).abs().mean() < 0.02


class Work(TorchDispatchMode):
    operations = waits_and_copies = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.operations += not function.is_view
        words = "scalar_dense", "nonzero", "eigh", "lift_fresh"  # the last brings in a host array
        self.waits_and_copies += any(word in str(function) for word in words)
        return function(*args, **kwargs or {})


def test_on_torch_a_call_is_few_operations_and_agrees_with_the_kernel():
    scenario = gfd.Scenario()
    priors, inputs = (scenario.activity, scenario.interference_prior()), scenario.sample(1)[:4]
    with Work() as work:
        found = gfd.Gibbs(*priors, backend="torch")(*inputs).activity
    assert work.operations < 20_000 and work.waits_and_copies < 300
    exact = gfd.Gibbs(*priors, effort=8)(*inputs).activity
    assert (found - exact).square().sum() < 0.04 * exact.minimum(1 - exact).sum()


def test_devices_that_share_a_pilot_share_its_probability():
    rng, twins = np.random.default_rng(0), np.ones((6, 2), complex)
    y = gaussian(rng, 1, 500) * twins[:, :1] + gaussian(rng, 6, 500)
    found = gfd.Gibbs(gfd.IndependentPrior([0.1, 0.25]), NONE, effort=4)(y, twins, np.ones(2), 1.0)
    np.testing.assert_allclose(found.activity, [0.25, 0.75], atol=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, *rest: gfd.Gibbs()(y.requires_grad_(), *rest), "no gradient.*EP"),
        (lambda y, *rest: torch.func.jvp(lambda x: gfd.Gibbs()(x, *rest)[0], (y,), (y,)), "EP"),
        (lambda y, pilots, _, noise: gfd.Gibbs()(y, pilots, None, noise), "needs `gains`"),
        (lambda *_: gfd.Gibbs(signal=gfd.Rician(1)), "does not support Rician"),
        (lambda *_: gfd.Gibbs(effort=0), "`effort`"),
        (lambda *_: gfd.Gibbs(max_iterations=0), "`max_iterations`"),
        (lambda *_: gfd.Gibbs(seed=-1), "`seed`"),
        (lambda *x: gfd.Gibbs(gfd.GroupPrior(0.1, 3))(*x), "do not divide"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(*small().sample(1)[:4])
