"""Making users' code repeatable when it draws from the global random generators."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch


def global_state() -> Any:
    """Something that changes whenever one of the global generators is used."""
    _, keys, *rest = np.random.get_state()
    on_gpu = torch.cuda.is_initialized() and torch.cuda.get_rng_state().tolist()
    return random.getstate(), bytes(np.asarray(keys)), rest, torch.get_rng_state().tolist(), on_gpu


@contextmanager
def seeded(*key: int) -> Iterator[None]:
    """Seeds Python's, NumPy's and torch's global generators, and restores them afterwards."""
    seed = int(np.random.SeedSequence(key).generate_state(1)[0])
    python, numpy = random.getstate(), np.random.get_state()
    gpus = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(gpus):
        random.seed(seed)
        np.random.seed(seed)
        torch.default_generator.manual_seed(seed)
        if gpus:
            torch.cuda.manual_seed(seed)
        try:
            yield
        finally:
            random.setstate(python)
            np.random.set_state(numpy)
