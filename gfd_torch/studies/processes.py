"""The processes that share a study, through torch.distributed."""

import atexit
import os
from collections.abc import Callable
from datetime import timedelta
from functools import cache
from typing import Any, NamedTuple, TypeVar

import torch.distributed as dist

Result = TypeVar("Result")


class ProcessGroup(NamedTuple):
    rank: int = 0
    size: int = 1
    local_rank: int | None = None
    handle: Any = None

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, by rank, on every rank. Its own is no copy, so errors keep causes."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, self.handle)
        values[self.rank] = value
        return values

    def from_leader(self, work: Callable[[], Result]) -> Result:
        """Runs on the first rank. Every rank gets its result, or its error."""
        own = caught(work, ValueError, OSError) if self.rank == 0 else None
        if isinstance(shared := self.gather(own)[0], Exception):
            raise shared
        return shared


def caught(work: Callable[[], Any], *kinds: type[Exception]) -> Any:
    """Its result, or its error, which can then travel to the other ranks."""
    try:
        return work()
    except kinds as error:
        return error


def launched_group() -> ProcessGroup:
    """The processes that torchrun started, or that have already joined, if there are any."""
    if not (dist.is_available() and dist.is_initialized()):
        if int(os.environ.get("WORLD_SIZE", 1)) == 1:
            return ProcessGroup()
        # It lasts until exit, as ranks that left and joined again could miss each other.
        dist.init_process_group("gloo", timeout=timedelta(hours=2))
        atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
    local_rank = int(os.environ.get("LOCAL_RANK", os.environ.get("SLURM_LOCALID", 0)))
    return ProcessGroup(dist.get_rank(), dist.get_world_size(), local_rank, _gloo(dist.group.WORLD))


@cache
def _gloo(world: Any) -> Any:
    """Only scores travel, so Gloo serves for GPUs too."""
    if dist.get_backend(world) == "gloo":
        return world
    return dist.new_group(backend="gloo", timeout=timedelta(hours=2))
