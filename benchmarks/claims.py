"""The paper's numerical claims, each with what the studies measured."""

from collections.abc import Iterator

from study_tables import errors, row, shown, values, with_interval

from gfd_torch.evaluation.statistics import mean_over_blocks, ratio_over_blocks

_DEVICES = 500
# A likelihood ratio of 1, at which the paper's AMP decides, is a probability equal to the prior.
_PAPERS_AMP_THRESHOLD = 0.05


def _ratio(
    name: str, top: str, bottom: str, value: float | None = None, threshold: float | None = None
) -> str:
    pair = errors(name, top, value), errors(name, bottom, value, threshold)
    return with_interval(ratio_over_blocks(*pair), 2)


def _against_amp(ending: str) -> str:
    pair = "baselines", f"joint_map{ending}", f"amp{ending}", None
    tuned, untuned = _ratio(*pair), _ratio(*pair, _PAPERS_AMP_THRESHOLD)
    return f"{tuned} of a tuned AMP's; {untuned} with the paper's rule"


def _lead(name: str, field: str, better: str, worse: str) -> str:
    """The difference in error probability, at the two ends of a sweep."""
    parts = []
    for value in (values(name)[0], values(name)[-1]):
        difference = (errors(name, worse, value) - errors(name, better, value)) / _DEVICES
        parts.append(f"{with_interval(mean_over_blocks(difference), 5)} at {field} = {value:g}")
    return "; ".join(parts)


def _ends(name: str, field: str, label: str) -> str:
    first, *_, last = values(name)
    return ". ".join(
        f"{aps}: {shown(row(name, label + ending, first))} at {field} {first:g}; "
        f"{shown(row(name, label + ending, last))} at {last:g}"
        for ending, aps in (("", "One AP"), ("_coop", "Seven"))
    )


def claims() -> Iterator[dict[str, str]]:
    heaviest = values("density")[-1]
    one_ap, seven_aps = ("joint_map", "joint_ml"), ("joint_map_coop", "joint_ml_coop")
    thresholds = [row("baselines", label)["threshold"] for label in one_ap + seven_aps]
    measured = {
        "MAP's error is under a fifth of AMP's": _against_amp(""),
        "With cooperation it is about a tenth": _against_amp("_coop"),
        "MAP nearly halves joint ML's error": f"{_ratio('baselines', *one_ap)} of it; "
        f"{_ratio('density', 'joint_map', 'joint_ml', heaviest)} at λ = {heaviest:g}",
        "Joint ML's lead over ML grows with λ": _lead("density", "λ", "joint_ml", "covariance_ml"),
        "MAP's lead over joint ML grows as L falls": _lead("pilot_length", "L", *one_ap),
        "It grows as M falls": _lead("antennas", "M", *one_ap),
        "It grows with λ": _lead("density", "λ", *one_ap),
        "MAP's best thresholds are lower than joint ML's": "{:.2f} against {:.2f} for one AP; "
        "{:.2f} against {:.2f} for seven".format(*thresholds),
        "Cooperative MAP and ML are alike": f"A ratio of {_ratio('baselines', *seven_aps)}",
        "At η = 1, MAP has a third of its error at η = 0": _ends("correlation", "η =", "joint_map"),
        "Joint ML's error grows with the group size": _ends("group_size", "size", "joint_ml"),
        "MAP's error falls with the group size": _ends("group_size", "size", "joint_map"),
    }
    for number, (claim, figures) in enumerate(measured.items(), 1):
        yield {"No.": str(number), "The paper says": claim, "Measured": figures}
