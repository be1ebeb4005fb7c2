"""What a study measures, against direct counting, and what it says of its own figures."""

import numpy as np
import pytest
import torch
from helpers import by_label, figures, small

import gfd_torch as gfd

pytestmark = pytest.mark.usefixtures("empty_folder", "no_plots")

SCENARIO = small(pilot_length=7, num_antennas=10)


def matched(y, pilots):
    return (pilots.mH @ y).abs().square().mean(-1)


def exact(decisions, activity):
    return (decisions == activity).all(-1)


def precision(decisions, activity):
    return (decisions & activity).sum(-1), decisions.sum(-1)


def compare(detectors, source=SCENARIO, **settings):
    return gfd.compare(detectors, source, **{"realizations": 40, "progress": False} | settings)


@pytest.mark.parametrize("settings", [{}, {"target_errors": 20}, {"batch_size": 7}])
@pytest.mark.parametrize("cooperative", [False, True])
def test_measures_are_taken_at_the_held_out_threshold(settings, cooperative):
    scenario = small(pilot_length=7, num_antennas=4, cooperative=cooperative)
    measures = {
        "exact": exact,
        "precision": precision,
        "gain": lambda gains: gains.flatten(1).mean(1),
    }
    row = compare(["joint_ml"], scenario, measures=measures, **settings).rows[0]
    batch = scenario.sample(row["blocks"])
    scores = gfd.JointML(cooperative=cooperative)(*batch[:4]).activity[:, :20]
    decisions, active = scores >= row["held_out_threshold"], batch.activity[:, :20]
    assert row["exact"] == row["exact_recovery"] == exact(decisions, active).double().mean()
    assert row["exact_low"] == pytest.approx(row["exact_recovery_low"])
    assert row["precision"] == pytest.approx((decisions & active).sum() / decisions.sum())
    assert row["gain_low"] < row["gain"] == pytest.approx(batch.gains[..., :20].mean())


@pytest.mark.parametrize("threshold", [torch.tensor(0.5), np.float32(0.5)])
def test_a_study_with_tensors_or_numpys_numbers_is_saved(threshold):
    settings = {"measures": [precision], "target_errors": np.int64(20)}
    saved = compare([gfd.Method("ep", threshold=threshold)], output_dir="out", **settings)
    assert figures(saved) == figures(compare([gfd.Method("ep", threshold=0.5)], **settings))


def test_sums_follow_the_threshold_when_a_study_grows():
    compare([matched], realizations=8, output_dir="out")
    for blocks in (12, 40, 20):
        settings = {"measures": [precision], "channels": True, "realizations": blocks}
        assert figures(compare([matched], output_dir="out", **settings)) == figures(
            compare([matched], **settings)
        )


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (lambda decisions: decisions, r"'bad' returned shape \[3, 20\] for 3 blocks"),
        (lambda decisions: decisions.sum(), r"'bad' returned shape \[\]"),
        (lambda decision: decision, "'bad' has an argument `decision`.*Did you mean `decisions`"),
        (lambda scores: scores.sum(-1) / 0, "'bad' returned NaN or infinity"),
        (lambda scores: scores.nothing, "'bad' raised AttributeError"),
    ],
)
def test_a_wrong_measure_is_named_before_the_study_runs(measure, message):
    with pytest.raises(ValueError, match=message):
        compare([matched], measures={"bad": measure}, realizations=10**6, target_errors=10**9)


@pytest.mark.parametrize("name", ["seconds", "checksum", "iterations"])
def test_a_measure_cannot_take_the_name_of_what_a_study_notes_of_each_block(name):
    with pytest.raises(ValueError, match=f"`{name}`.*another name"):
        compare([matched], measures={name: exact})


def test_channels_are_estimated_at_the_held_out_threshold():
    cell = {"activity": gfd.FixedCountPrior(10), "interferer_density": 0, "snr_db": 20}
    scenario = gfd.Scenario(num_devices=100, pilot_length=16, num_antennas=8, **cell)
    rows = by_label(compare(["covariance_ml", "ep"], scenario, channels=True, realizations=100))
    assert rows["covariance_ml"]["nmse"] < 1.5 * rows["ep"]["nmse"]
    batch, truth = scenario.sample_with_truth(100, channels=True)
    error = (gfd.estimate_channels(*batch) - truth.channels).abs().square().sum(-1)
    power = truth.channels.abs().square().sum(-1)
    assert rows["genie"]["nmse"] == pytest.approx((error / power)[batch.activity].mean())
    assert rows["genie"]["nmse_db"] == pytest.approx(10 * (error.sum() / power.sum()).log10())


def test_a_detectors_own_channels_are_scored_and_paired():
    def silent(y, pilots, gains):
        return {"activity": matched(y, pilots), "channels": 0 * (pilots.mH @ y)}

    results = compare([matched, silent], channels=True, genie=False)
    plain, own = results.rows
    assert own["nmse_db"] == pytest.approx(0) and own["nmse"] == plain["nmse"]
    pair = results.differences[0]
    assert (
        pair["nmse_db_difference_low"]
        < pair["nmse_db_difference"]
        == pytest.approx(-plain["nmse_db"])
    )
    with pytest.raises(gfd.DetectorError, match="channels of shape"):
        compare([lambda y, pilots: {"activity": matched(y, pilots), "channels": y}])


def test_cooperation_as_an_option_gets_the_priors_of_seven_aps():
    option, named = compare(
        {"a": gfd.Method("joint_map", options={"cooperative": True}), "b": "joint_map_coop"},
        genie=False,
        realizations=6,
    ).rows
    assert option | {"detector": "b", "ms_per_block": named["ms_per_block"]} == named


def test_the_genie_is_called_a_bound_only_where_it_is_one():
    fixed = compare(["gibbs"], small(activity=gfd.FixedCountPrior(3)), realizations=2)
    assert "bound" not in fixed.to_latex().replace("not a bound", "")
    assert any("no bound" in n for n in fixed.notes) and any(
        "beat its forecast" in n for n in fixed.notes
    )
    free = compare(["gibbs"], realizations=2)
    assert "Genie bound" in free.to_latex() and not any("beat" in n for n in free.notes)


@pytest.mark.parametrize(
    "prior",
    [
        gfd.IndependentPrior([0.1, 0.5, 0.3, 0.7]),
        gfd.PairPrior(0.3, 0.6),
        gfd.GroupPrior(0.3, 2),
        gfd.MVBPrior({(0,): -1.0, (0, 1, 3): 2.0, (2,): 0.3}),
        gfd.FixedCountPrior(2),
    ],
)
def test_a_prior_is_exact_if_no_rule_beats_the_genie_on_its_draws(prior):
    """With no signal, the best rule for device 0 is the commoner state, given the others."""
    activity = prior.sample(4000, 4, seed=0)
    y, pilots = torch.zeros(4000, 1, 1, dtype=torch.complex128), torch.ones(1, 4)
    posterior = gfd.genie_posterior(
        y, pilots, torch.zeros(4), 1.0, activity, torch.zeros(1, 1), prior
    )
    table = np.bincount(activity.long() @ 2 ** torch.arange(4), minlength=16).reshape(8, 2)
    errors = ((posterior[:, 0] >= 0.5) != activity[:, 0]).sum()
    assert (errors <= table.min(1).sum() + 40) == prior.is_exact


def test_nothing_is_claimed_of_a_functions_convergence():
    def unsure(y, pilots):
        return {"activity": matched(y, pilots), "converged": y[..., 0, 0].real > 0}

    rows = by_label(compare([matched, unsure]))
    assert rows["matched"]["converged"] is None and 0.2 < rows["unsure"]["converged"] < 0.8


def test_an_exit_flag_counts_as_one_block_that_converged():
    def flagged(y, pilots):
        return {"activity": matched(y, pilots), "converged": 2, "iterations": 3}

    assert compare([flagged]).rows[0]["converged"] == 1


def test_a_study_says_how_it_calls_a_function():
    def scaled(y, pilots, gains, noise_power):
        return matched(y, pilots) / (gains + noise_power)

    (note,) = [n for n in compare([scaled]).notes if " gets " in n]
    assert note == "scaled gets (y, pilots, gains, noise_power) for a batch, as torch tensors."
    (note,) = [n for n in compare([scaled], small(adc_bits=4)).notes if " gets " in n]
    assert "one block at a time" in note and "`noise_power` has an axis of blocks" in note


def test_a_label_with_a_comma_is_quoted_in_a_list_of_labels():
    (note,) = [n for n in compare({"A": matched, "A, again": matched}).notes if " gets " in n]
    assert note.startswith('A, "A, again" gets')


def test_a_function_gets_further_fields_by_name_and_labels_only_if_it_needs_them():
    def generate(n, seed):
        batch = SCENARIO.sample(n, seed)
        return batch._asdict() | {"previous": batch.activity.double()}

    def peeks(y, pilots, activity=None):
        assert activity is None
        return matched(y, pilots)

    detectors = {"a": lambda previous, y: previous, "b": peeks, "c": lambda y, activity: activity}
    results = compare(detectors, generate, measures={"before": lambda previous: previous.sum(-1)})
    assert [row["errors"] > 0 for row in results.rows] == [False, True, False]
    assert results.rows[0]["before"] > 0 and any(
        "told the true activity" in n for n in results.notes
    )
    with pytest.raises(gfd.DetectorError, match="Did you mean `previous`"):
        compare([lambda y, pilots, gains, noise_power, previus: y], generate)


def test_a_study_does_not_stop_on_the_errors_of_a_few_bad_blocks():
    def sometimes_lost(y, activity):
        return activity.double().where(y[..., :1, 0].angle().abs() > 0.2, ~activity)

    results = compare([sometimes_lost], realizations=2000, target_errors=50, genie=False)
    assert results.rows[0]["errors"] >= 25 * 20 and not any(
        "too narrow" in n for n in results.notes
    )
    assert any("too narrow" in n for n in compare([sometimes_lost], genie=False).notes)


def test_a_log_gets_no_progress_bar(capsys):
    compare([matched], progress=True)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("name", ["covariance_ml", "ep"])
def test_a_long_study_keeps_few_scores_and_the_same_counts(monkeypatch, name):
    scenario, settings = (
        small(num_antennas=6),
        {"realizations": 300, "measures": [precision], "genie": False},
    )
    whole = compare([name], scenario, **settings).rows[0]
    for constant, value in {"WHOLE": 1500, "PAGE": 600}.items():
        monkeypatch.setattr(f"gfd_torch.evaluation.score_log.{constant}", value)
    compare([name], scenario, output_dir="out", **settings | {"realizations": 200})
    thinned = compare([name], scenario, output_dir="out", **settings)
    assert thinned.rows[0] | {"ms_per_block": 0} == pytest.approx(whole | {"ms_per_block": 0})
    assert not any("run again" in note for note in thinned.notes)
    fewer = compare([name], scenario, output_dir="out", **settings | {"realizations": 100})
    assert fewer.rows[0]["blocks"] == 120 and any("cannot be divided" in n for n in fewer.notes)
