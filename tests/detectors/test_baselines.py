"""Group-Lasso, NNLS, AMP, EP, the genie and the channel estimator, against independent answers."""

import itertools
from functools import partial

import numpy as np
import pytest
import torch
from helpers import gaussian, likelihood_cost, random_block, run, small
from scipy import optimize, special

import gfd_torch as gfd
from gfd_torch.solvers.message_passing import amp
from gfd_torch.solvers.message_passing.links import Links


@pytest.mark.parametrize("decades", [2, 7])
@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_nnls_reaches_scipys_optimum(decades, backend):
    y, pilots, gains = random_block(0, devices=20, decades=decades)
    design = np.einsum("ln,mn->lmn", pilots, pilots.conj()).reshape(36, 20)
    target = (y[0] @ y[0].conj().T / 16 - np.eye(6)).ravel()
    expected, _ = optimize.nnls(np.r_[design.real, design.imag], np.r_[target.real, target.imag])
    detector = gfd.NNLS(tol=1e-9, max_sweeps=2000, backend=backend)
    np.testing.assert_allclose(run(detector, y, pilots, None)[0], expected, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(
        run(detector, y, pilots, gains)[0], (expected / gains[0]).clip(max=1), atol=1e-3
    )


@pytest.mark.parametrize("antennas", [3, 16])
def test_group_lasso_reaches_the_proximal_gradient_optimum(antennas):
    y, pilots, gains = random_block(1, antennas=antennas, decades=3)
    norms = np.linalg.norm(pilots, axis=0)
    a, rows = pilots / norms, np.zeros((12, antennas), complex)
    singular = np.linalg.svd(y[0], compute_uv=False)
    level = max(singular[len(singular) // 2] ** 2 / max(6, antennas), 1)
    step, weight = 1 / np.linalg.norm(a, 2) ** 2, 0.8 * np.sqrt(level * antennas)
    for _ in range(20000):
        rows += step * a.conj().T @ (y[0] - a @ rows)
        rows *= np.maximum(1 - step * weight / np.linalg.norm(rows, axis=1, keepdims=True), 0)
    expected = np.linalg.norm(rows, axis=1) / np.sqrt(antennas * gains[0]) / norms
    for backend, (tol, gap) in itertools.product(("numba", "torch"), ((1e-9, 1e-5), (1e-3, 0.02))):
        found, _ = run(
            gfd.GroupLasso(0.8, tol=tol, max_sweeps=2000, backend=backend), y, pilots, gains
        )
        np.testing.assert_allclose(found, expected.clip(max=1), atol=gap)


def links_for(y, pilots, gains):
    y, pilots, gains = map(torch.as_tensor, (y, pilots, gains))
    return Links.of(
        (y @ y.mH / y.shape[-1])[None], pilots[None], gains[None], y.shape[-1], None, y.dtype
    )


def test_the_onsager_term_is_the_denoisers_divergence():
    links, prior = links_for(*random_block(2, antennas=4, decades=2)), gfd.IndependentPrior(0.3)
    noise = torch.tensor([[[6.0]]], dtype=torch.float64)

    def denoise(parts):
        observed = parts.square().sum(-1)[None, None] / 4
        return links.denoise(observed, noise, prior.posterior(links.evidence(observed, noise, 4)))

    parts = 2.5 * torch.randn(
        12, 8, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    jacobian = torch.autograd.functional.jacobian(lambda x: denoise(x)[0][0, 0, :, None] * x, parts)
    torch.testing.assert_close(denoise(parts)[1][0, 0], torch.einsum("nknk->n", jacobian) / 8)


def test_tau_follows_state_evolution():
    rng, (length, devices, antennas), power = np.random.default_rng(0), (500, 2000, 4), 30.0
    pilots, active = gaussian(rng, length, devices) / np.sqrt(length), np.arange(devices) < 200
    rows = np.sqrt(power) * active[:, None] * gaussian(rng, devices, antennas)
    y = pilots @ rows + gaussian(rng, length, antennas)
    links = links_for(y[None], pilots, np.full((1, devices), power))
    # Y itself is a square root of the covariance, and a far narrower one here.
    links = links._replace(signal=torch.tensor(y / np.sqrt(antennas))[None, None])
    state, predicted = amp.begin(links), 1 + 0.1 * power * devices / length
    truth = np.sqrt(power) * (np.arange(40000) < 4000)[:, None] * gaussian(rng, 40000, antennas)
    for _ in range(6):
        assert amp.effective_noise(state).item() == pytest.approx(predicted, rel=0.15)
        state, _ = amp.step(links, state, gfd.IndependentPrior(0.1).posterior, 1.0)
        seen = truth + np.sqrt(predicted) * gaussian(rng, *truth.shape)
        wiener = power / (power + predicted)
        llr = wiener * (abs(seen) ** 2).sum(1) / predicted + antennas * np.log(1 - wiener)
        estimate = special.expit(llr + special.logit(0.1))[:, None] * wiener * seen
        predicted = 1 + devices / length * np.mean(abs(estimate - truth) ** 2)


def exact_posterior(y, pilots, gains, prior):
    patterns = np.array(list(itertools.product((0.0, 1.0), repeat=pilots.shape[1])))
    log_weight = (
        prior.log_prior(patterns.shape[1], exact=True).value(torch.tensor(patterns)).numpy()
    )
    for signal, gain in zip(y, gains, strict=True):
        sigma = (pilots * (patterns * gain)[:, None]) @ pilots.conj().T + np.eye(len(pilots))
        misfit = (signal.conj() * np.linalg.solve(sigma, signal[None])).sum((1, 2)).real
        log_weight -= signal.shape[1] * np.linalg.slogdet(sigma)[1] + misfit
    return special.softmax(log_weight) @ patterns


@pytest.mark.parametrize("aps", [1, 2])
@pytest.mark.parametrize(
    "prior",
    [
        gfd.IndependentPrior(0.2),
        gfd.PairPrior(0.2, 0.6),
        gfd.GroupPrior(0.2, 2),
        gfd.MVBPrior({(i,): -1.5 for i in range(10)} | {(0, 1, 2): 2.0, (2, 7): 1.0}),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_ep_is_close_to_the_exact_posterior(prior, aps):
    rng, gaps = np.random.default_rng(0), []
    for active in prior.sample(40, 10, seed=0).numpy():
        pilots, gains = gaussian(rng, 6, 10), 10 ** rng.uniform(-1, 0.5, (aps, 10))
        y = pilots @ (np.sqrt(gains * active)[..., None] * gaussian(rng, aps, 10, 8)) + gaussian(
            rng, aps, 6, 8
        )
        found, _ = run(gfd.EP(prior, cooperative=aps > 1), y, pilots, gains)
        gaps.append(abs(found - exact_posterior(y, pilots, gains, prior)))
    print(f"mean {np.mean(gaps):.4f}, 99th percentile {np.quantile(gaps, 0.99):.3f}")
    assert np.mean(gaps) < 0.01 and np.quantile(gaps, 0.99) < 0.15


def error(detector, batch, threshold=0.5):
    return ((detector(*batch[:4]).activity >= threshold) != batch.activity).double().mean()


def test_errors_at_the_default_setting():
    scenario = gfd.Scenario()
    batch, truth = scenario.sample_with_truth(60, seed=2, dtype=torch.complex64)
    prior, interference = scenario.activity, scenario.interference_prior()
    genie = (
        ((gfd.genie_posterior(*batch, truth.interference, prior) >= 0.5) != batch.activity)
        .double()
        .mean()
    )
    assert genie == pytest.approx(0.0034, abs=8e-4)
    assert genie < error(gfd.EP(prior, interference), batch) < 0.0075
    assert genie < error(gfd.AMP(prior), batch) < 0.016
    assert genie < error(gfd.GroupLasso(), batch, 0.2) < 0.012


def test_ep_does_not_oscillate_at_short_pilots():
    scenario = small(
        interferer_density=0,
        num_devices=100,
        pilot_length=8,
        num_antennas=64,
        power_control=1,
        noise_power=1 / 45,
        activity=gfd.IndependentPrior(0.1),
    )
    assert error(gfd.EP(scenario.activity), scenario.sample(400)) < 0.008


def test_ep_does_not_stop_while_group_beliefs_are_merely_saturated():
    scenario = gfd.Scenario(activity=gfd.GroupPrior(0.05, 10), pilot_length=30)
    assert (
        error(gfd.EP(scenario.activity, scenario.interference_prior()), scenario.sample(60)) < 4e-4
    )


@pytest.mark.parametrize("aps", [1, 2])
@pytest.mark.parametrize("antennas", [3, 9])
def test_the_genie_compares_two_likelihoods(aps, antennas):
    y, pilots, gains = random_block(3, aps, antennas=antennas, decades=2)
    active, white = 1.0 * (np.arange(12) < 4), np.full((aps, 6), 2.0)
    expected = []
    for n in range(12):
        off, on = (
            likelihood_cost(y, pilots, gains, np.where(np.arange(12) == n, a, active), white)
            for a in (0, 1)
        )
        expected.append(special.expit(antennas * (off - on) + special.logit(0.2)))
    interference = np.tile(2 * np.eye(6), (aps, 1, 1))
    found = gfd.genie_posterior(
        y, pilots, gains, 1.0, active, interference, gfd.IndependentPrior(0.2), cooperative=True
    )
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_the_genie_gives_each_block_of_a_batch_what_it_gives_it_alone():
    y, pilots, gains = random_block(3, 2, antennas=9, decades=2)
    active = np.arange(12) >= np.array([[12], [11], [5], [0]])
    known = np.zeros((2, 6, 6)), gfd.IndependentPrior(0.2)
    *alone, together = (
        gfd.genie_posterior(signal, pilots, gains, 1.0, truth, *known, cooperative=True)
        for signal, truth in [*((y, one) for one in active), (np.stack([y] * 4), active)]
    )
    np.testing.assert_allclose(together, alone, rtol=1e-8, atol=1e-300)


def test_channel_estimates_solve_the_normal_equations():
    y, pilots, gains = random_block(4, aps=2, decades=6)
    active, powers = np.arange(12) < 4, np.linspace(1, 3, 12).reshape(2, 6)
    found = gfd.estimate_channels(y, pilots, gains, 1.0, active, powers, cooperative=True)
    for j in range(2):
        matched = pilots[:, :4].conj().T / (1 + powers[j])
        expected = np.linalg.solve(
            matched @ pilots[:, :4] + np.diag(1 / gains[j, :4]), matched @ y[j]
        )
        np.testing.assert_allclose(found[j, :4], expected, rtol=1e-6)
        torch.testing.assert_close(
            gfd.estimate_channels(y[j], pilots, gains[j], 1.0, active, powers[j]), found[j]
        )
    assert not found[:, 4:].any()
    with pytest.raises(ValueError, match="`activity` of shape"):
        gfd.estimate_channels(y[0], pilots, gains[0], 1.0, active[:5])


MESSAGE_PASSING = {
    "one AP": (small(pilot_length=21, num_devices=70, activity=gfd.IndependentPrior(0.06)), {}),
    "few antennas": (small(pilot_length=19, num_antennas=5), {"damping": 0.5}),
    "seven APs": (small(cooperative=True, pilot_length=14), {"aps_per_device": 3}),
    "groups": (small(activity=gfd.GroupPrior(0.15, 4), pilot_length=14), {}),
    "taps": (small(signal=gfd.Multipath([0.6, 0.4]), pilot_length=17), {}),
    "delays": (small(signal=gfd.Asynchronous(2), pilot_length=13), {}),
}


@pytest.mark.parametrize("case", MESSAGE_PASSING)
def test_the_message_passing_kernel_takes_torch_s_steps(case):
    scenario, options = MESSAGE_PASSING[case]
    batch, priors = scenario.sample(6), (scenario.activity_prior(), scenario.interference_prior())
    builders = [partial(gfd.EP, *priors, signal=scenario.signal)]
    builders += [partial(gfd.AMP, priors[0])] * (scenario.signal is None)
    for build in (partial(b, cooperative=scenario.cooperative, **options) for b in builders):
        ours, theirs = (
            build(max_iterations=7, tol=0, backend=backend)(*batch[:4]).activity
            for backend in ("numba", "torch")
        )
        torch.testing.assert_close(ours, theirs, atol=2e-3, rtol=0)
        # Leaving negligible links out changes no more than stopping does.
        ours, theirs = (build(backend=backend)(*batch[:4]) for backend in ("numba", "torch"))
        settled = ours.converged & theirs.converged
        assert settled.sum() > 1 and (ours.activity - theirs.activity)[settled].abs().mean() < 3e-3


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_ep_finds_an_interference_level_that_its_prior_is_vague_about(backend):
    scenario = gfd.Scenario(num_devices=200, activity=gfd.IndependentPrior(0.1))
    batch, right = scenario.sample(20), scenario.interference_prior()

    def errors(mean, variance):
        prior = gfd.InterferencePrior(mean, variance)
        return error(gfd.EP(scenario.activity, prior, backend=backend), batch)

    least = errors(right.mean, right.variance)
    assert errors(0.7 * right.mean, 0) > 4 * least
    assert errors(0.7 * right.mean, 2 * right.variance) < 1.4 * least


@pytest.mark.parametrize(
    ("scenario", "blocks"),
    [
        (gfd.Scenario(interferer_density=1e-4), 150),
        (gfd.Scenario.preset("cell_free", num_devices=200, pilot_length=12), 20),
        (small(), 300),
    ],
    ids=["light interference", "cell-free", "few strong interferers"],
)
def test_ep_comes_close_to_gibbs(scenario, blocks):
    batch = scenario.sample(blocks, seed=3, dtype=torch.complex64)
    priors = scenario.activity_prior(), scenario.interference_prior(), scenario.cooperative
    ours, best = (build(*priors)(*batch[:4]).activity for build in (gfd.EP, gfd.Gibbs))
    # Squared errors tell two posteriors apart on far fewer blocks than decisions do.
    truth = batch.activity.float()
    least = (best - truth).square().sum()
    assert least > 5  # there is doubt to get right
    assert (ours - truth).square().sum() < 1.35 * least
