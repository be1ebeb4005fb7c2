"""Priors build their tables once, and again only when their values change."""

import copy

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import gfd_torch as gfd

CHAIN = [(i, i + 1) for i in range(12)] + [(14, 15)]
BUILDERS = {
    "pairs": lambda p: gfd.PairPrior(p, 0.5),
    "groups": lambda p: gfd.GroupPrior(p, 4),
    "unequal": lambda p: gfd.GroupPrior([p, 0.3], groups=[range(5), range(5, 16)]),
    "mvb": lambda p: gfd.MVBPrior(dict.fromkeys(CHAIN, p)),
}
LLR = torch.linspace(-2, 2, 16, dtype=torch.float64)


@pytest.fixture(params=BUILDERS)
def build(request):
    return BUILDERS[request.param]


class HostTensors(TorchDispatchMode):
    """The operations that read or make a tensor on the CPU."""

    def __init__(self):
        super().__init__()
        self.operations = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if any(torch.is_tensor(part) and part.is_cpu for part in (*args, result)):
            self.operations.append(function)
        return result


def test_a_later_iteration_copies_nothing_from_the_host(build, monkeypatch):
    monkeypatch.setattr("gfd_torch.priors.inference._MEAN_FIELD_ROUNDS", 1)
    prior, llr = build(0.2), LLR.to("meta")
    prior.posterior(llr)
    with HostTensors() as seen:
        prior.posterior(llr)
    assert seen.operations == []


def test_tables_follow_new_values_and_precisions(build):
    prior, other = build(0.2), build(0.6)
    prior.posterior(LLR), prior.sample(1, 16, seed=0)
    assert copy.deepcopy(prior).posterior(LLR).equal(prior.posterior(LLR))
    prior.load_state_dict(other.state_dict())
    assert prior.posterior(LLR.float()).dtype == torch.float32
    assert prior.posterior(LLR).equal(other.posterior(LLR))
    assert prior.sample(4, 16, seed=0).equal(other.sample(4, 16, seed=0))


def test_tables_from_inference_mode_can_be_trained_through(build):
    prior, llr = build(0.2), LLR.clone().requires_grad_()
    with torch.inference_mode():
        prior.posterior(LLR)
    prior.posterior(llr).sum().backward()
    assert (llr.grad > 0).all()


def test_a_probability_that_needs_a_gradient_gets_one():
    prior = gfd.GroupPrior(0.2, 4)
    prior.posterior(LLR)
    prior.p.requires_grad_()
    for _ in range(2):
        prior.posterior(LLR).sum().backward()
    assert prior.p.grad > 0
