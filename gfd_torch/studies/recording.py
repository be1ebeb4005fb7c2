"""What a batch of blocks adds to one entry's tally."""

from collections.abc import Sequence

import numpy as np
import torch

from gfd_torch.evaluation.score_log import Arrays
from gfd_torch.evaluation.sums import Summed
from gfd_torch.methods.returned import Found
from gfd_torch.sources.rare import Weighted
from gfd_torch.studies import observed
from gfd_torch.studies.entries import Drawn, Entry


def piece(entry: Entry, drawn: Drawn, found: Found) -> Arrays:
    """For `Tally.add`, on the devices that are scored."""
    scored, count = slice(entry.source.scored_devices), len(drawn.blocks)
    tensors = {name: found.more[name] for name in found.more.keys() & {"iterations", "converged"}}
    tensors |= {"scores": found.scores[:, scored], "active": drawn.batch.activity[:, scored]}
    if isinstance(drawn.truth, Weighted):
        tensors["weights"] = drawn.truth.weights
    arrays = {name: tensor.numpy(force=True) for name, tensor in tensors.items()}
    return arrays | {"checksum": drawn.checksums, "seconds": np.full(count, found.seconds / count)}


def sums(
    entry: Entry, drawn: Drawn, found: Found, measures: Sequence[Summed], threshold: float
) -> Arrays:
    """What each block adds to each of the measures."""
    if not measures:
        return {}
    decisions, told = found.scores >= threshold, entry.told(drawn.batch)
    if (unscored := entry.source.total_devices - decisions.shape[1]) and told is None:
        told = torch.nn.functional.pad(decisions, (0, unscored))
    offered = observed.Observed(entry.source, drawn.batch, drawn.truth, found, decisions, told)
    return {measure.name: measure.sums(offered, len(drawn.blocks)) for measure in measures}
