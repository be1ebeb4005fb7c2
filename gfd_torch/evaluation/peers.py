"""The processes that share a study, through torch.distributed."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, NamedTuple

import torch.distributed as dist


class Peers(NamedTuple):
    rank: int = 0
    size: int = 1
    local_rank: int = 0

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, by rank, on every rank."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values


@contextmanager
def launched_peers() -> Iterator[Peers]:
    """Joins the group that torchrun set up, if there is one. Only counts travel, so Gloo serves
    for GPUs too."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Peers()
        return
    dist.init_process_group("gloo", timeout=timedelta(hours=2))
    try:
        yield Peers(dist.get_rank(), dist.get_world_size(), int(os.environ.get("LOCAL_RANK", 0)))
    finally:
        dist.destroy_process_group()
