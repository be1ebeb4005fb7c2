"""The simulated interference, against the paper's two approximations of it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from gfd_torch._checks import require_integer
from gfd_torch.evaluation.statistics import mean_over_blocks
from gfd_torch.io.writers import write_csv
from gfd_torch.priors import IndependentPrior
from gfd_torch.reporting.tables import Row, aligned
from gfd_torch.runs import RunFolder
from gfd_torch.simulation import Scenario
from gfd_torch.sources.simulated import Simulated
from gfd_torch.sources.sweeping import swept
from gfd_torch.studies import grid
from gfd_torch.studies.budget import MAX_BLOCKS

_BATCH, _BINS = 50, 40


def measure_interference(
    base: Scenario, sweep: Mapping[str, Any] | None, blocks: int, seed: int, runs: RunFolder
) -> tuple[Path, str]:
    """Returns the folder and the table. Powers are in units of the cell edge's gain."""
    require_integer("realizations", blocks, 2, MAX_BLOCKS)
    require_integer("seed", seed, 0)
    if len((swept_keys := grid.Grid(sweep)).keys) > 1:
        raise ValueError(
            "measure=interference sweeps one key. Run it for each value of the others."
        )
    field = swept_keys.field
    points = [
        (swept_keys.columns(p)["value"], swept(base, grid.values(p))) for p in swept_keys.points
    ]
    if not all(scenario.interferer_density and scenario.pilot_length > 1 for _, scenario in points):
        raise ValueError(
            "measure=interference needs interferer_density above 0 and pilot_length above 1."
        )
    scenarios = [Simulated(scenario).identity()["scenario"] for _, scenario in points]
    identity = {"points": scenarios, "blocks": blocks, "seed": seed}
    runs.write(folder := runs.locate(identity), identity, measure="interference")
    rows, bins = [], []
    for value, scenario in tqdm(points):
        for row, histogram in _measure(scenario, blocks, seed):
            rows.append({"receiver": row["receiver"], "field": field, "value": value} | row)
            bins += [{"receiver": row["receiver"], "value": value} | one for one in histogram]
    write_csv(folder / "results.csv", list(rows[0]), rows)
    write_csv(folder / "histograms.csv", list(bins[0]), bins)
    numbers = [key for key in rows[0] if key not in ("field", "receiver")]
    shown = [key for key in numbers if not key.endswith(("low", "high"))]
    cells = [
        {"receiver": row["receiver"]}
        | {key: "" if row[key] is None else f"{row[key]:.5g}" for key in shown}
        for row in rows
    ]
    return folder, aligned(cells)


def _measure(scenario: Scenario, blocks: int, seed: int) -> Iterator[tuple[Row, list[Row]]]:
    # The modelled devices play no part here, so draw as few as possible.
    bare = replace(
        scenario,
        activity=IndependentPrior(0.5),
        num_devices=1,
        neighbour_devices=0,
        num_antennas=1,
        pilots=None,
        signal=None,
    )
    edge, length = scenario.network.edge_gain, scenario.pilot_length
    samples = []
    for start in range(0, blocks, _BATCH):
        _, truth = bare.sample_with_truth(min(_BATCH, blocks - start), seed, start=start)
        sizes = truth.interference.abs().view(-1, bare.num_aps, length, length) / edge
        diagonal = sizes.diagonal(0, -2, -1)
        ratio = ((sizes.sum(-1) / diagonal - 1) / (length - 1)).mean(-1)
        samples.append(
            torch.stack([truth.shot_noise.view_as(ratio) / edge, diagonal[..., 0], ratio])
        )
    prior = bare.interference_prior()
    receivers = ["typical AP of seven", "neighbour AP"] if bare.cooperative else ["one AP"]
    for ap, name in enumerate(receivers):
        total, entry, ratios = torch.cat(samples, 1)[..., ap].numpy()
        row: Row = {
            "receiver": name,
            "blocks": blocks,
            "lemma_mean": prior.mean.view(-1)[ap].item() / edge,
            "lemma_variance": prior.variance.view(-1)[ap].item() / edge**2,
        }
        for key, values in {
            "mean": total,
            "variance": (total - total.mean()) ** 2 * blocks / (blocks - 1),
            "diagonal_variance": (entry - entry.mean()) ** 2 * blocks / (blocks - 1),
            "off_diagonal_ratio": ratios,
        }.items():
            row |= zip((key, f"{key}_low", f"{key}_high"), mean_over_blocks(values), strict=True)
        edges = np.histogram_bin_edges(np.r_[total, entry], _BINS)
        densities = (np.histogram(values, edges, density=True)[0] for values in (total, entry))
        keys = ("left", "right", "shot_noise", "diagonal")
        bins = zip(edges[:-1], edges[1:], *densities, strict=True)
        yield row, [dict(zip(keys, one, strict=True)) for one in bins]
