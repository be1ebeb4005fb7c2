"""Marginals of, and samples from, a general sparse multivariate Bernoulli distribution.

Devices that share no term are independent. Small clusters are enumerated exactly. Large ones
get mean-field marginals and Gibbs samples.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable
from copy import copy
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from gfd_torch.priors.polynomial import LogPrior

EXACT_CLUSTER = 12
_MEAN_FIELD_ROUNDS = 20
_GIBBS_SWEEPS = 200


_Tables = TypeVar("_Tables")


class TableCache:
    """Keeps what a prior derives from its buffers, which every iteration of a detector needs."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[Any, list[Tensor], Any]] = {}

    def get(self, key: Hashable, buffers: list[Tensor], build: Callable[[], _Tables]) -> _Tables:
        """What `build` gave for this `key`, unless the `buffers` have changed since."""
        stamps = [_stamp(buffer) for buffer in buffers]
        if key not in self._kept or self._kept[key][0] != stamps:
            # Tensors made under inference mode could not take part in a later backward pass.
            with torch.inference_mode(False), torch.no_grad():
                self._kept[key] = stamps, buffers, build()  # holds each, so no id is reused
        return self._kept[key][2]

    def like(self, llr: Tensor, buffers: list[Tensor], build: Callable[[], _Tables]) -> _Tables:
        """As `get`, for tables that suit the size, precision and CPU or GPU of `llr`."""
        tracing = torch.compiler.is_compiling() or torch.jit.is_tracing()
        if tracing or type(llr) is not Tensor or any(buffer.requires_grad for buffer in buffers):
            return build()  # these tables belong to one graph
        return self.get((llr.shape[-1], llr.dtype, llr.device), buffers, build)

    def __reduce__(self) -> tuple[Any, ...]:
        return TableCache, ()  # a copy starts empty, as it may be loaded where there is no GPU


def _stamp(buffer: Tensor) -> Any:
    """Changes when the buffer does, as in `load_state_dict`, and seldom waits for a GPU."""
    if buffer.is_cpu or (buffer.is_inference() and not buffer.is_meta):  # which has no version
        return buffer.tolist()
    return id(buffer), buffer.is_inference() or buffer._version


class Clusters:
    """A distribution split into independent clusters, each with its table where that is small."""

    def __init__(self, log_prior: LogPrior) -> None:
        from scipy import sparse  # too slow to import for those who use other priors
        from scipy.sparse.csgraph import connected_components

        self.log_prior = log_prior
        members, size = log_prior.members.numpy(), len(log_prior.linear)
        term, slot = np.nonzero(members >= 0)
        incidence = sparse.csr_array(
            (np.ones(len(term)), (term, members[term, slot])), (len(members), size)
        )
        neighbours = (incidence.T @ incidence).tocsr()
        count, labels = connected_components(neighbours, directed=False)
        by_size = defaultdict(list)
        for label in range(count):
            cluster = np.flatnonzero(labels == label)
            by_size[len(cluster)].append(cluster)
        self.tables = [
            self._tabulate(torch.from_numpy(np.array(clusters)))
            for width, clusters in by_size.items()
            if width <= EXACT_CLUSTER
        ]
        # Devices of one colour share no term, so they can be updated together.
        colours = np.full(size, -1)
        for device in np.flatnonzero(np.bincount(labels)[labels] > EXACT_CLUSTER):
            taken = set(colours[neighbours.indices[slice(*neighbours.indptr[device : device + 2])]])
            colours[device] = min(set(range(len(taken) + 1)) - taken)
        self.colours = [torch.from_numpy(colours == colour) for colour in range(colours.max() + 1)]

    def _tabulate(self, clusters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Clusters [K, G], all patterns [2^G, G], and their log-weights [K, 2^G]."""
        width = clusters.shape[1]
        patterns = (torch.arange(2**width)[:, None] >> torch.arange(width) & 1).double()
        weights = self.log_prior.linear[clusters] @ patterns.T
        place = {i: (k, g) for k, row in enumerate(clusters.tolist()) for g, i in enumerate(row)}
        for row, value in zip(
            self.log_prior.members.tolist(), self.log_prior.coefficient, strict=True
        ):
            if row[0] in place:
                columns = [place[i][1] for i in row if i >= 0]
                weights[place[row[0]][0]] += value * patterns[:, columns].prod(-1)
        return clusters, patterns, weights

    def to(self, device: torch.device) -> "Clusters":
        moved = copy(self)
        moved.log_prior = self.log_prior.to(device)
        moved.colours = [colour.to(device) for colour in self.colours]
        moved.tables = [(c.to(device), p.to(device), w.to(device)) for c, p, w in self.tables]
        return moved

    def posterior(self, llr: Tensor) -> Tensor:
        """For `llr` on the same CPU or GPU as these tables."""
        belief = (llr + self.log_prior.linear).sigmoid()
        for colour in self.colours * _MEAN_FIELD_ROUNDS:
            belief = torch.where(colour, (llr + self.log_prior.gradient(belief)).sigmoid(), belief)
        for clusters, patterns, weights in self.tables:
            # Beyond ±1e3 a ratio is certainty, and larger ones would swamp their neighbours'.
            evidence = llr[..., clusters].clamp(-1e3, 1e3).to(patterns) @ patterns.T
            exact = (evidence + weights).softmax(-1) @ patterns
            belief = belief.index_copy(-1, clusters.flatten(), exact.flatten(-2))
        return belief.clamp(max=1).to(llr)


class ClusterSampler:
    """Draws from `Clusters` in NumPy alone, as the simulator asks for one block at a time."""

    def __init__(self, clusters: Clusters) -> None:
        self.linear, self.members, self.coefficient, _ = (p.numpy() for p in clusters.log_prior)
        self.colours = [colour.numpy() for colour in clusters.colours]
        self.tables = [[part.numpy() for part in table] for table in clusters.tables]

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        state = np.zeros(len(self.linear), bool)
        for colour in self.colours * _GIBBS_SWEEPS:
            state = np.where(colour, self._log_odds(state) > rng.logistic(size=len(state)), state)
        for clusters, patterns, weights in self.tables:
            state[clusters] = patterns[(weights + rng.gumbel(size=weights.shape)).argmax(-1)]
        return state

    def _log_odds(self, state: np.ndarray) -> np.ndarray:
        """Of each device given the rest: a term counts if all its other members are active."""
        listed = self.members >= 0
        silent = listed & ~state[self.members]
        term, slot = np.nonzero(listed & (silent.sum(1, keepdims=True) == silent))
        log_odds = self.linear.copy()
        np.add.at(log_odds, self.members[term, slot], self.coefficient[term])
        return log_odds
