"""A further field of the user's own blocks travels with them, or a warning says why not."""

import pickle

import numpy as np
import pytest
import torch
from helpers import small

import gfd_torch as gfd
from gfd_torch.sources.base import Drawing
from gfd_torch.sources.opening import open_source

SCENARIO = small()
SINGLE = Drawing(0, torch.device("cpu"), torch.complex64)


def generate(n, seed, **more):
    fields = SCENARIO.sample(n, seed).as_dict()
    further = {"idle": ~fields["activity"].numpy(), "corner": fields["y"][:, 0, :3], "snr": 7.5}
    return fields | further | more


def in_a_batch():
    return gfd.Batch(**generate(40, 1))


@pytest.mark.parametrize("make", [lambda: generate, lambda: generate(40, 1), in_a_batch])
def test_further_fields_stay_with_their_blocks(make):
    batch, _ = open_source(make(), 0, 40).draw("test", range(27, 38), SINGLE)
    assert len(batch) == 5 and list(batch.as_dict())[5:] == ["idle", "corner", "snr"]
    for part in (
        batch,
        batch.take(slice(2, 5)),
        batch.to("cpu"),
        pickle.loads(pickle.dumps(batch)),
    ):
        assert part.idle.equal(~part.activity) and part.corner.equal(part.y[:, 0, :3])
        assert part.snr.tolist() == [7.5] * len(part.y) and part.snr.dtype == torch.float32
    assert batch.to("meta").corner.is_meta


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        ({"note": "urban"}, "not an array of numbers"),
        ({"places": np.zeros((20, 2))}, r"\[20, 2\], for 6 blocks"),
        ({"take": np.zeros(6)}, "Rename it"),
        ({"choice": np.zeros((6, 20))}, "PilotChoice"),
    ],
)
def test_a_field_that_cannot_be_carried_is_named(field, cause):
    with pytest.warns(UserWarning, match=f"`{next(iter(field))}` is left out.*{cause}"):
        batch, _ = open_source(generate(6, 0, **field), 0, 6).draw("test", range(6), SINGLE)
    assert not field.keys() & batch.as_dict().keys()


def test_a_field_whose_shape_varies_is_left_out():
    def ragged(n, seed):
        return generate(n, seed, support=np.zeros((n, 1 + seed % 7)))

    with pytest.warns(UserWarning, match="`support` is left out.*one shape"):
        batch, _ = open_source(ragged, 0, 64).draw("test", range(20, 50), SINGLE)
    assert "support" not in batch.as_dict() and len(batch.idle) == 30
