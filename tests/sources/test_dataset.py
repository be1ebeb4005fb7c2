"""Blocks for a training loop of the user's own."""

import copy
import pickle
from itertools import islice

import pytest
import torch
from helpers import small
from torch.utils.data import DataLoader, IterableDataset

import gfd_torch as gfd
from gfd_torch.training import BlockStream

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create")

SCENARIO = small(interferer_density=0)


def marks(batches):
    return [mark for batch in batches for mark in batch.y[:, 0, 0].tolist()]


def stream(count, start=0, seed=0):
    return marks([SCENARIO.sample(count, seed, start=start, split="train", dtype=torch.complex64)])


@pytest.mark.parametrize(("workers", "persistent"), [(0, False), (2, False), (2, True)])
def test_three_epochs_are_the_training_stream_in_order(workers, persistent):
    blocks = gfd.dataset(SCENARIO, batch_size=2, seed=3, steps_per_epoch=5)
    loader = DataLoader(blocks, None, num_workers=workers, persistent_workers=persistent)
    seen = []
    for _ in range(3):
        torch.manual_seed(0)  # so the workers' own seeds repeat
        seen += marks(loader)
    assert isinstance(blocks, IterableDataset) and len(loader) == 5
    assert seen == stream(30, seed=3) and len(set(seen)) == 30


def test_nothing_repeats_after_a_short_epoch_or_a_change_of_workers():
    blocks, seen = copy.deepcopy(gfd.dataset(SCENARIO, 2, steps_per_epoch=4)), []
    for workers in (2, 0, 3, 1):
        seen += marks(islice(DataLoader(blocks, None, num_workers=workers), 3))
    assert len(set(seen)) == len(seen) == 24
    blocks.set_epoch(1)
    assert marks(blocks) == stream(8, start=8)


@pytest.mark.parametrize(
    "make",
    [gfd.dataset, lambda *given, **sizes: BlockStream(*given, **sizes).train_dataloader()],
    ids=["dataset", "BlockStream"],
)
def test_ranks_share_out_each_epoch_of_a_plain_loop(make, monkeypatch):
    seen = []
    monkeypatch.setenv("WORLD_SIZE", "2")
    for rank in "01":
        monkeypatch.setenv("RANK", rank)
        blocks = make(SCENARIO, batch_size=2, steps_per_epoch=3)
        assert len(blocks) == 3
        seen += marks(blocks) + marks(blocks)
    assert len(seen) == 24 and set(seen) == set(stream(24))


def test_a_spawned_worker_is_told_its_rank(monkeypatch):
    blocks = gfd.dataset(SCENARIO, 2, steps_per_epoch=1)
    with monkeypatch.context() as patch:
        for name, value in (("is_initialized", True), ("get_rank", 2), ("get_world_size", 3)):
            patch.setattr(torch.distributed, name, lambda value=value: value)
        sent = pickle.dumps(blocks)
    assert marks(pickle.loads(sent)) == stream(2, start=4)


@pytest.mark.parametrize("workers", [0, 1])
def test_further_fields_pass_through_a_loader(workers):
    scenario = small(signal=gfd.Asynchronous(2))
    blocks = gfd.dataset(scenario, 3, steps_per_epoch=1, channels=True, precision="double")
    (batch,) = DataLoader(blocks, None, num_workers=workers)
    drawn, truth = scenario.sample_with_truth(3, split="train", channels=True)
    assert isinstance(batch, gfd.Batch) and len(batch) == 5
    assert torch.equal(batch.delay, drawn.delay) and batch.take([1]).delay.shape == (1, 20)
    assert torch.equal(batch.true_channels, truth.channels)


def test_stored_blocks_are_kept_apart_and_all_used_before_any_repeats():
    stored = SCENARIO.sample(40, dtype=torch.complex64)
    training = gfd.dataset(stored, 2, steps_per_epoch=13)
    validation, every = gfd.dataset(stored, 3, split="validation"), marks([stored])
    assert marks(validation) == marks(validation) == every[10:14]
    first, second = marks(training), marks(training)
    assert first != second and set(first) == set(second) == set(every[14:])
    with pytest.raises(ValueError, match="do not hold the true channels"):
        gfd.dataset(stored, channels=True)
