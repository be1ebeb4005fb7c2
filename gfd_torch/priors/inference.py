"""Marginals of, and samples from, a general sparse multivariate Bernoulli distribution.

Devices that share no term are independent. Small clusters are enumerated exactly. Large ones
get mean-field marginals and Gibbs samples.
"""

from collections import defaultdict

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from gfd_torch.priors.polynomial import LogPrior

EXACT_CLUSTER = 12
_MEAN_FIELD_ROUNDS = 20
_GIBBS_SWEEPS = 200


class Clusters:
    """A distribution split into independent clusters, each with its table where that is small."""

    def __init__(self, log_prior: LogPrior) -> None:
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

    def posterior(self, llr: Tensor) -> Tensor:
        log_prior = self.log_prior.to(llr.device)
        belief = (llr + log_prior.linear).sigmoid()
        for colour in [colour.to(llr.device) for colour in self.colours] * _MEAN_FIELD_ROUNDS:
            belief = torch.where(colour, (llr + log_prior.gradient(belief)).sigmoid(), belief)
        for table in self.tables:
            clusters, patterns, weights = (part.to(llr.device) for part in table)
            # Beyond ±1e3 a ratio is certainty, and larger ones would swamp their neighbours'.
            evidence = llr[..., clusters].clamp(-1e3, 1e3).to(patterns) @ patterns.T
            exact = (evidence + weights).softmax(-1) @ patterns
            belief = belief.index_copy(-1, clusters.flatten(), exact.flatten(-2))
        return belief.clamp(max=1).to(llr)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        state = torch.zeros_like(self.log_prior.linear)
        for colour in self.colours * _GIBBS_SWEEPS:
            noise = torch.from_numpy(rng.logistic(size=len(state)))
            state = torch.where(colour, self.log_prior.gradient(state) > noise, state)
        for clusters, patterns, weights in self.tables:
            noise = torch.from_numpy(rng.gumbel(size=tuple(weights.shape)))
            state[clusters] = patterns[(weights + noise).argmax(-1)]
        return state.numpy().astype(bool)
