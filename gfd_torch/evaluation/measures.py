"""What a study measures."""

from gfd_torch.evaluation.columns import Column


def _around(name: str) -> tuple[str, str]:
    return f"{name}_low", f"{name}_high"


MEASURES: tuple[Column, ...] = (
    Column("error_probability", "Error probability", "log", ("ci_low", "ci_high"), "error"),
    Column(
        "held_out_error",
        "Held-out error probability",
        "log",
        ("held_out_ci_low", "held_out_ci_high"),
        "held out",
        "It needs a `tuning_share` above 0.",
    ),
    Column(
        "error_at_half",
        "Error probability at 0.5",
        "log",
        _around("error_at_half"),
        "at 0.5",
        "It needs scores between 0 and 1.",
    ),
    Column(
        "forecast",
        "Error that the posterior forecasts",
        "log",
        _around("forecast"),
        "forecast",
        "Add the detector gibbs, which makes it.",
    ),
    Column("miss_rate", "Miss rate", "log", None, "miss"),
    Column("false_alarm_rate", "False-alarm rate", "log", None, "false alarm"),
    Column("equal_error_rate", "Equal-error rate", "log", _around("equal_error_rate"), "EER"),
    Column(
        "miss_at_target",
        "Miss rate at a false-alarm rate of {target_false_alarm_rate:g}",
        "log",
        _around("miss_at_target"),
        "miss at {target_false_alarm_rate:g}",
        "A false-alarm rate needs five idle devices above the threshold, so a low one takes more "
        "blocks.",
    ),
    Column("miss_at_1pct_false_alarms", "Miss rate at 1% false alarms"),
    Column(
        "k_largest_miss_rate", "Miss rate of the K largest", "log", _around("k_largest_miss_rate")
    ),
    Column("nmse", "Channel NMSE", "log", None, "NMSE", "Run it with channels=true."),
    Column("converged", "Share of blocks that converged", "linear"),
    Column(
        "ms_per_block",
        "Time per block (ms)",
        "log",
        None,
        "ms/block",
        "Scores from a file have no time.",
    ),
)
