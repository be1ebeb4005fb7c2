"""Priors against enumeration of their probability mass functions."""

import itertools

import numpy as np
import pytest
import torch

import gfd_torch as gfd
from gfd_torch.priors.records import prior_from_record, prior_to_record

PATTERNS = np.array(list(itertools.product((0.0, 1.0), repeat=6)))
P = np.linspace(0.1, 0.6, 6)
COEFFICIENTS = {(0,): -1.0, (1, 2): 1.5, (0, 2, 3): -2.0, (4,): 0.5, (4, 5): -1.0}


def pair_pmf(p, eta):
    table = [
        1 + (eta - 2) * p + (1 - eta) * p**2,
        (1 - eta) * (p - p**2),
        eta * p + (1 - eta) * p**2,
    ]
    return np.take(table, PATTERNS.reshape(-1, 3, 2).sum(-1).astype(int)).prod(-1)


def group_pmf(groups, p, mixed=0.0):
    shares = np.array([PATTERNS[:, group].mean(-1) for group in groups]).T
    return np.where(shares == 1, p, np.where(shares == 0, 1 - np.array(p), mixed)).prod(-1)


UNEQUAL = [[4, 0, 2], [1], [5, 3]]
MODELS = {
    "independent": (gfd.IndependentPrior(P), (P**PATTERNS * (1 - P) ** (1 - PATTERNS)).prod(-1)),
    "pairs": (gfd.PairPrior(0.2, 0.6), pair_pmf(0.2, 0.6)),
    "opposed": (gfd.PairPrior(0.2, -0.2), pair_pmf(0.2, -0.2)),
    "twins": (gfd.PairPrior(0.2, 1), group_pmf([[0, 1], [2, 3], [4, 5]], 0.2)),
    "groups": (gfd.GroupPrior(0.3, 3), group_pmf([[0, 1, 2], [3, 4, 5]], 0.3)),
    "unequal": (
        gfd.GroupPrior([0.2, 0.3, 0.4], groups=UNEQUAL),
        group_pmf(UNEQUAL, [0.2, 0.3, 0.4]),
    ),
    "mvb": (
        gfd.MVBPrior(COEFFICIENTS),
        np.exp(sum(c * PATTERNS[:, list(subset)].prod(-1) for subset, c in COEFFICIENTS.items())),
    ),
}


@pytest.fixture(params=MODELS)
def model(request):
    prior, pmf = MODELS[request.param]
    return prior, pmf / pmf.sum()


def implied_pmf(log_prior):
    return log_prior.value(torch.tensor(PATTERNS)).softmax(0).numpy()


def test_coefficients_give_the_pmf(model):
    np.testing.assert_allclose(implied_pmf(model[0].log_prior(6, exact=True)), model[1], atol=1e-12)


def test_epsilon_is_the_probability_of_a_mixed_group():
    expected = group_pmf(UNEQUAL, 0.2, 1e-3)
    found = implied_pmf(gfd.GroupPrior(0.2, groups=UNEQUAL, epsilon=1e-3).log_prior(6))
    np.testing.assert_allclose(found, expected / expected.sum())
    twins, groups = gfd.PairPrior(0.2, 1), gfd.GroupPrior(0.2, 2)
    np.testing.assert_allclose(implied_pmf(twins.log_prior(6)), implied_pmf(groups.log_prior(6)))


def test_gradient_matches_autograd(model):
    log_prior = model[0].log_prior(6)
    activity = torch.tensor(
        [[0.3, 0, 1, 0.8, 0.5, 0.1], [0, 0, 0, 1, 1, 1]], dtype=torch.float64
    ).requires_grad_()
    (expected,) = torch.autograd.grad(log_prior.value(activity).sum(), activity)
    torch.testing.assert_close(log_prior.gradient(activity), expected)


def test_posterior_is_bayes_rule(model):
    llr = np.random.default_rng(0).normal(0, 3, (5, 6))
    weights = model[1] * np.exp(llr @ PATTERNS.T)
    expected = weights @ PATTERNS / weights.sum(-1, keepdims=True)
    np.testing.assert_allclose(model[0].posterior(torch.tensor(llr)), expected)


def test_samples_follow_the_pmf(model):
    drawn = model[0].sample(3000, 6, seed=0).double().numpy()
    np.testing.assert_allclose(drawn.T @ drawn / 3000, PATTERNS.T * model[1] @ PATTERNS, atol=0.03)


def test_repeats_and_records(model):
    prior = model[0]
    assert prior_from_record(prior_to_record(prior)) == prior
    torch.testing.assert_close(prior.repeat(6, 3).marginals(18), prior.marginals(6).repeat(3))


def test_large_groups_need_no_enumeration():
    log_prior = gfd.GroupPrior(0.05, 500).log_prior(1000)
    assert log_prior.members.numel() == 2000
    assert (log_prior.gradient(torch.ones(1000, dtype=torch.float64)) > 0).all()


def test_mvb_from_a_pmf():
    pmf = np.random.default_rng(0).dirichlet(np.ones(64))
    np.testing.assert_allclose(implied_pmf(gfd.MVBPrior.from_pmf(pmf).log_prior(6)), pmf)
    assert len(gfd.MVBPrior.from_pmf(pair_pmf(0.2, 0.6)).coefficients) == 9


def test_mvb_fitted_to_a_history_recovers_the_pairs():
    truth = gfd.PairPrior(0.2, 0.6)
    fitted = gfd.MVBPrior.fit(truth.sample(4000, 6, seed=1))
    assert [subset for subset in fitted.coefficients if len(subset) == 2] == [
        (0, 1),
        (2, 3),
        (4, 5),
    ]
    assert np.abs(implied_pmf(fitted.log_prior(6)) - pair_pmf(0.2, 0.6)).sum() < 0.06
    assert gfd.MVBPrior.fit(np.zeros((50, 3))).marginals(3).max() < 0.02


def test_a_large_cluster_is_approximated_closely():
    chain = {(i,): -1.0 for i in range(14)} | {(i, i + 1): 0.6 for i in range(13)}
    patterns = np.array(list(itertools.product((0.0, 1.0), repeat=14)))
    pmf = np.exp(-patterns.sum(1) + 0.6 * (patterns[:, 1:] * patterns[:, :-1]).sum(1))
    exact, prior = pmf @ patterns / pmf.sum(), gfd.MVBPrior(chain)
    np.testing.assert_allclose(prior.marginals(14), exact, atol=0.02)
    assert prior.repeat(14, 20).sample(8, 280, seed=0).double().mean() == pytest.approx(
        exact.mean(), abs=0.04
    )


def test_casts_leave_a_tiny_variance_whole():
    assert gfd.InterferencePrior(1e-24, 1e-50).half().variance == 1e-50
