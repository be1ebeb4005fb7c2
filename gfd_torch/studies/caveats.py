"""What a reader of a study's figures must know. Each sentence has a {} for a detector's label."""

import warnings
from collections.abc import Iterator

import numpy as np

from gfd_torch._checks import DataWarning
from gfd_torch.evaluation.statistics import ENOUGH_BLOCKS, effective_blocks, rate_over_blocks
from gfd_torch.sources.base import PLAIN_EVERY
from gfd_torch.studies.entries import StoredScores
from gfd_torch.studies.summary import Measured


def caveats(one: Measured) -> Iterator[str]:
    plan, entry, row = one.run.plan, one.entry, one.result
    if one.tally.page:
        yield from _of_weights(one)
    elif effective_blocks(one.errors) < ENOUGH_BLOCKS:
        yield (
            f"Fewer than {ENOUGH_BLOCKS} blocks hold most errors of {{}}. Rare bad blocks may have "
            "gone unseen, so the intervals may be too narrow. Run more blocks."
        )
    if plan.settings.rare and not one.tally.page:
        yield "Errors are common here, so those of {} were counted plainly, without weights."
    target, stopped = plan.settings.target_errors, one.stop.reason
    errors = row["effective_errors" if one.tally.page else "errors"]
    if target and errors < target and stopped != "errors" and not entry.description.bound:
        cure = "budget.seconds" if stopped == "time" else "realizations"
        cure = "There are no more blocks." if stopped == "data" else f"Raise `{cure}`."
        yield f"{{}} stopped short of target_errors={target}. {cure}"
    if one.tally.scores.thinned:
        if not one.curve.is_exact(one.best):
            yield "The counts of {} come from a summary of the scores, and are right to 0.2%."
        if one.blocks > entry.limit:
            yield "{} has more blocks than you asked for: its stored ones cannot be divided."
    if plan.measures and one.held_out is None and entry.threshold is None:
        yield "{} had no tuning blocks, so its measures are taken at its best threshold."
    scenario = entry.source.scenario
    if entry.forecasts and not (
        scenario and entry.source.has_genie() and scenario.activity.is_exact
    ):
        yield "The model of {} may not be exact here, so a detector may beat its forecast."


def _of_weights(one: Measured) -> Iterator[str]:
    """Importance sampling flatters a detector that errs in a way at which no block was aimed."""
    stored = one.tally.scores.whole(range(one.blocks))
    assert stored is not None
    found, active = stored[0] >= stored[0].dtype.type(one.best), stored[1]
    misses, alarms, devices = (active & ~found).sum(1), (found & ~active).sum(1), one.curve.devices
    plain, doubts = (misses + alarms)[::PLAIN_EVERY], []
    yield (
        f"For {{}}, {len(plain):,} blocks were plain, and measures of whole blocks rest on those. "
        f"A failure in under {min(3 / len(plain), 1):.1e} of all blocks could have gone unseen."
    )
    if min(effective_blocks(one.errors), one.result["effective_errors"]) < ENOUGH_BLOCKS:
        doubts.append("A few weights carry the error of {}, so it may be far off. Run more blocks.")
    # A block that was made hard for one device is no excuse for losing most of the others.
    is_lost = (misses >= np.maximum(active.sum(1) * 0.7, 5)) | (alarms >= max(devices / 3, 10))
    lost = (misses + alarms) * is_lost * (not one.entry.description.bound)
    if max(rate_over_blocks(seen, devices).low for seen in (plain, lost)) > one.result["ci_high"]:
        doubts.append(
            "{} errs more in plain blocks, or loses more whole blocks, than its weighted error "
            "allows. Do not quote that: count its errors without `rare`."
        )
    for doubt in doubts:
        warnings.warn(doubt.replace("{}", repr(one.entry.label)), DataWarning, stacklevel=2)
        yield doubt


def warn_of_chance(one: Measured) -> None:
    entry = one.entry
    equal, low, high = (one.result[f"equal_error_rate{end}"] for end in ("", "_low", "_high"))
    if equal is None:
        return
    if low > 0.55:
        cause = "are worse than chance. Larger must mean more likely active"
    elif isinstance(entry, StoredScores) and equal > 0.4:
        cause = "are no better than chance. They may be for other blocks, or in another order"
    elif equal > 0.45 and high < 0.6 and entry.known_as == "own" and not entry.notes:
        cause = "are no better than chance. Look for a missing conjugate, or for indices"
    else:
        return
    warnings.warn(f"The scores of {entry.label!r} {cause}.", DataWarning, stacklevel=2)
