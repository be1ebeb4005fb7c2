"""Blocks are simulated together, and come out as they would alone."""

import threading
from collections import Counter

import numpy as np
import pytest
import torch
from helpers import small
from torch.utils._python_dispatch import TorchDispatchMode

import gfd_torch as gfd
from gfd_torch.simulation import batching

SCENARIOS = {
    "plain": small(interferer_density=1, activity=gfd.GroupPrior(0.3, 10), num_devices=100),
    "one antenna": small(pilot_length=41, num_antennas=1, num_devices=21, normalise_pilots=True),
    "payload": small(cooperative=True, interferer_density=1, payload=gfd.Payload(5, "16qam")),
    "seven APs": small(
        cooperative=True,
        deployment_seed=1,
        fading=gfd.CorrelatedFading(0.4),
        signal=[gfd.Multipath([0.6, 0.4]), gfd.Asynchronous(0, 0.3)],
        num_antennas=3,
    ),
    "cell-free": gfd.Scenario.preset(
        "cell_free",
        layout=gfd.CellFree(3),
        num_devices=14,
        pilot_length=5,
        pilots="qpsk",
        activity=gfd.PairPrior(0.3, 0.5),
        signal=[gfd.Rician(2, "unknown"), gfd.Asynchronous(1, 0.1), gfd.PilotChoice(2)],
        adc_bits=4,
        gain_error_db=1,
    ),
}
each_scenario = pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.counts[function] += not function.is_view
        return function(*args, **kwargs or {})


@pytest.fixture
def set_threads(monkeypatch):
    monkeypatch.setattr(batching, "_LEAST_THREAD_BYTES", 1)
    yield torch.set_num_threads
    torch.set_num_threads(1)


def fields(scenario, n, **options):
    batch, truth = scenario.sample_with_truth(n, 3, **options)
    named = batch._asdict() | vars(batch) | truth._asdict()
    return {name: value for name, value in named.items() if torch.is_tensor(value)}


def assert_equal(found, expected, rows=slice(None)):
    assert [name for name in expected if not found[name].equal(expected[name][rows])] == []


@each_scenario
@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_operations_and_copies_do_not_grow_with_the_batch(scenario, device, monkeypatch):
    monkeypatch.setattr(batching, "_LEAST_ROUND_BYTES", 1)  # so that both take all their rounds

    def operations(n):
        with Operations() as seen:
            scenario.sample(n, device=device)
        return seen.counts

    scenario.sample(1)  # fills the caches
    assert operations(64) == operations(160)


@each_scenario
def test_a_block_is_the_same_in_any_batch_and_on_any_threads(scenario, set_threads):
    together = fields(scenario, 18)
    for threads in (1, 3):
        set_threads(threads)
        with torch.inference_mode():
            assert_equal(fields(scenario, 7, start=5), together, slice(5, 12))
        assert_equal(fields(scenario, 1, start=17), together, slice(17, 18))
        assert torch.get_num_threads() == threads


def test_threads_do_not_split_a_long_pilots_matrices(set_threads):
    scenario = small(pilot_length=256)
    alone = fields(scenario, 1)
    set_threads(2)
    assert_equal(fields(scenario, 1), alone)


@each_scenario
def test_what_a_gpu_is_sent_gives_the_same_blocks(scenario, set_threads):
    expected = fields(scenario, 5)
    out = {
        name: torch.empty(5, *shape, dtype=kind)
        for name, (shape, kind) in scenario.network.shapes(torch.complex128).items()
    }
    runs = [batching.Draws(scenario.network, 3, 0, blocks) for blocks in (range(2), range(2, 5))]
    for draws in runs:
        draws.draw_activity()
        draws.finish()
    batching.synthesise(scenario.network, batching._upload(runs, torch.device("cpu")), out)
    assert_equal({name: out[name].view_as(expected[name]) for name in expected}, expected)


def test_blocks_that_need_much_memory_take_more_rounds(monkeypatch):
    scenario, rounds = small(interferer_density=30), []
    expected = fields(scenario, 6)
    draws = batching.Draws
    monkeypatch.setattr(batching, "_WORKING_BYTES", 2**20)
    monkeypatch.setattr(batching, "Draws", lambda *given: rounds.append(given) or draws(*given))
    assert_equal(fields(scenario, 6), expected)
    assert len(rounds) > 1


@pytest.mark.parametrize("working", [0.5, 3.4])
def test_large_blocks_take_as_many_rounds_in_any_batch(working):
    rounds = {batching._rounds(n, n * working * 2**22, n * 2**22) for n in (64, 512, 4096)}
    assert len(rounds) == 1 and working / rounds.pop() <= 0.5


def test_small_blocks_share_a_round_and_no_batch_takes_more_than_eight():
    rounds = [batching._rounds(n, n * 2**18, n * 2**16) for n in (1, 64, 128, 512, 4096)]
    assert rounds == [1, 1, 2, 8, 8]


def test_users_code_runs_in_order_on_the_calling_thread(set_threads):
    calls, reused = [], np.empty((20, 24), complex)

    class Replay(gfd.priors.ActivityPrior):
        def log_prior(self, num_devices, *, exact=False):
            return gfd.IndependentPrior(0.1).log_prior(num_devices)

        def repeat(self, num_devices, cells):
            return self

        def draw(self, num_devices, rng):
            calls.append(threading.get_ident())
            return np.arange(num_devices) == len(calls) // 2

    def fading(rng, count, antennas):
        calls.append(threading.get_ident())
        reused[:] = len(calls) // 2
        return reused[:count]

    set_threads(3)
    scenario = small(activity=Replay(), fading=fading, power_control=1)
    batch, truth = scenario.sample_with_truth(6, channels=True)
    assert calls == [threading.get_ident()] * 12
    np.testing.assert_array_equal(batch.activity, np.eye(6, 20))
    np.testing.assert_allclose(truth.channels[..., 0], np.eye(6, 20) * np.arange(1, 21))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("plain", -1.9004715 - 1.3723082j),
        ("one antenna", 0.9360019 + 0.2803183j),
        ("seven APs", 0.3535588 - 0.0912072j),
        ("cell-free", -1.2926280 - 0.5077333j),
    ],
)
def test_a_seed_gives_the_blocks_that_stored_studies_drew(name, expected):
    y = SCENARIOS[name].sample(3, 3).y
    # Gaussians are single precision, and another platform's erfinv may round them differently.
    assert complex(y.sum() / y.norm()) == pytest.approx(expected, abs=1e-5)
