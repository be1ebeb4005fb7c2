"""Sweeps over several keys, options and iterations, and the budgets that cut them short."""

import itertools
import pickle
from pathlib import Path

import pytest
import torch
from helpers import by_label, read_rows, small

import gfd_torch as gfd

pytestmark = pytest.mark.usefixtures("empty_folder", "no_plots")

SMALL = {"pilot_length": 7, "num_antennas": 10}
FIGURES = "errors", "blocks", "held_out_error", "ci_high", "equal_error_rate", "exact_recovery"


def mine(y, pilots, gains, noise_power, power=2, iterations=1):
    scores = (pilots.mH @ y).abs().pow(power).mean(-1) / gains ** (1 - 1 / iterations)
    return {"activity": scores, "iterations": iterations}


def compare(detectors, source=None, **settings):
    settings = {"realizations": 12, "genie": False, "progress": False} | settings
    return gfd.compare(detectors, source or small(**SMALL), **settings)


def counts(rows):
    return [[row[name] for name in FIGURES] for row in rows]


def one_by_one(detectors, scenarios):
    return counts(row for scenario in scenarios for row in compare(detectors, scenario).rows)


@pytest.fixture
def simulated(monkeypatch):
    """The number of blocks in each call of the simulator."""
    sizes, draw = [], gfd.Scenario.sample_with_truth
    counting = lambda self, n, *more, **named: (sizes.append(n), draw(self, n, *more, **named))[1]  # noqa: E731
    monkeypatch.setattr(gfd.Scenario, "sample_with_truth", counting)
    return sizes


def test_a_grid_has_the_counts_of_its_points():
    results = compare([mine, "ep"], sweep={"num_antennas": [4, 8], "pilots": ["gaussian", "qpsk"]})
    points = list(itertools.product([4, 8], ["gaussian", "qpsk"]))
    assert [(row["value"], row["pilots"]) for row in results.rows[::2]] == points
    scenarios = [small(pilot_length=7, num_antennas=m, pilots=kind) for m, kind in points]
    assert counts(results.rows) == one_by_one([mine, "ep"], scenarios)
    assert all(row["pilots"] for row in (*results.roc, *results.curves, *results.differences))


def test_keys_move_together_through_points_that_neither_could_reach_alone():
    start = small(activity=gfd.FixedCountPrior(15))
    results = compare([mine], start, sweep={("num_devices", "activity.count"): [(10, 2), (30, 25)]})
    scenarios = [
        small(num_devices=n, activity=gfd.FixedCountPrior(k)) for n, k in [(10, 2), (30, 25)]
    ]
    assert counts(results.rows) == one_by_one([mine], scenarios)


def test_a_function_builds_the_scenario_and_values_may_be_objects():
    priors = {"rare": gfd.IndependentPrior(0.1), "groups": gfd.GroupPrior(0.2, 2)}
    results = compare([mine], lambda n: small(num_devices=n), sweep={"n": [10], "activity": priors})
    assert [row["activity"] for row in results.rows] == ["rare", "groups"]
    scenarios = [small(num_devices=10, activity=prior) for prior in priors.values()]
    assert counts(results.rows) == one_by_one([mine], scenarios)
    pilots = [torch.randn(7, 20, dtype=torch.complex128) for _ in range(2)]
    assert [row["value"] for row in compare([mine], sweep={"pilots": pilots}).rows] == [
        "Tensor 1",
        "Tensor 2",
    ]


def test_options_share_their_blocks_and_the_others_run_once(simulated):
    seen = []

    def counted(y, pilots, gains, noise_power, power=2):
        seen.append((power, len(y)))
        return mine(y, pilots, gains, noise_power, power)

    detectors = {name: gfd.Method(counted, batched=True) for name in ("a", "b")}
    results = compare(detectors, sweep={"a.power": [1, 3, 4, 5, 6]}, tuning_share=0)
    assert sorted(power for power, blocks in seen if blocks == 12) == [1, 2, 3, 4, 5, 6]
    assert simulated.count(12) == 1 and len(results.rows) == 10
    alone = compare({"a": gfd.Method(mine, options={"power": 3})}, tuning_share=0)
    assert counts(results.rows[2:3]) == counts(alone.rows)
    (pair,) = [d for d in results.differences if (d["value"], d["against"]) == (3, "a (power=1)")]
    assert pair["ratio"] == results.rows[2]["errors"] / results.rows[0]["errors"]


@pytest.mark.parametrize(
    "given", ["ep", gfd.EP, gfd.EP(small().activity), lambda s: gfd.EP(s.activity)]
)
def test_an_option_reaches_a_built_in_however_it_is_given(given):
    rows = compare({"it": given}, sweep={"it.tol": [0], "iterations": [2, 5]}).rows
    assert [row["iterations_taken"] for row in rows] == [2, 5]
    assert getattr(given, "max_iterations", 40) == 40


def test_each_value_of_a_modules_part_is_run_and_the_users_module_is_left_alone():
    class Net(torch.nn.Module):
        def __init__(self, power=2.0):
            super().__init__()
            self.register_buffer("power", torch.tensor(power))

        def forward(self, y, pilots):
            return mine(y, pilots, 1, 1, self.power)["activity"]

    net, powers = Net(), {"low": torch.tensor(0.1), "high": torch.tensor(9.0)}
    swept = compare({"it": net}, sweep={"it.power": powers})
    assert counts(swept.rows) == counts(compare({"low": Net(0.1), "high": Net(9.0)}).rows)
    assert net.power == 2


def test_an_attribute_of_a_function_is_no_option():
    def with_power(y, pilots):
        return mine(y, pilots, 1, 1, with_power.power)

    with_power.power = 2
    with pytest.raises(ValueError, match="no option `power`"):
        compare({"it": with_power}, sweep={"it.power": [1, 9]})


def test_iterations_are_each_detectors_own_limit():
    names = "amp", "joint_map", "covariance_ml", "group_lasso"
    results = compare(
        [mine, *names, lambda y, pilots: mine(y, pilots, 1, 1)["activity"]],
        sweep={"iterations": [1, 2]},
        genie=True,
    )
    taken = {(row["detector"], row["iterations"]): row["iterations_taken"] for row in results.rows}
    assert all(taken[name, 1] == 1 < taken[name, 2] <= 2 for name in ("mine", *names))
    assert taken["<lambda>", 2] is None
    assert "<lambda> has no iteration limit, so it ran once." in results.notes
    alone = compare([gfd.Method("joint_map", options={"max_sweeps": 2})])
    assert counts([by_label(results)["joint_map"]]) == counts(alone.rows)


def test_adding_a_value_runs_only_the_new_points(simulated):
    def run(antennas, powers):
        simulated.clear()
        return compare(
            [mine], sweep={"num_antennas": antennas, "mine.power": powers}, output_dir="out"
        )

    first, wider = run([4, 8], [1, 2]), run([2, 4, 8], [1, 2])
    assert simulated.count(12) == 1 and wider.rows[2:] == first.rows
    assert run([8], [2]).rows == first.rows[3:] and run([4, 2], [1, 2]) and 12 not in simulated
    assert [row["mine.power"] for row in gfd.load_results("out").rows] == [1, 2, 1, 2]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sweep": {"num_antenas": [4]}}, "Did you mean `num_antennas`"),
        ({"sweep": {"mien.power": [4]}}, "Did you mean `mine.power`"),
        ({"sweep": {"mine.powre": [4]}}, "no option `powre`. It takes power, iterations"),
        (
            {"sweep": {("num_devices", "pilot_length"): [(9, 4), (9,)]}},
            r"tuple of 2, but one is \(9,\)",
        ),
        ({"sweep": {"num_antennas": range(1, 200), "pilot_length": range(1, 99)}}, "19,502 points"),
        ({"sweep": {"num_antennas": [4, 4.0]}}, "there twice"),
        ({"sweep": {"blocks": [4]}}, "already have a column `blocks`"),
        ({"budget": {"each": True}}, "`target_errors`"),
        ({"budget": {"floor": 0.1}}, "needs one that changes the blocks"),
        ({"budget": {"minutes": 1}}, "budget key"),
    ],
)
def test_mistakes_are_refused_before_any_work(settings, message, simulated):
    with pytest.raises(ValueError, match=message):
        compare([mine], output_dir="out", **settings)
    assert not simulated and not Path("out").exists()


def test_each_detector_stops_when_it_has_enough():
    settings = {"realizations": 400, "target_errors": 60, "genie": True}
    results = compare([mine, "ep"], budget={"each": True}, **settings)
    poor, good, genie = results.rows
    assert poor["blocks"] < good["blocks"] == genie["blocks"] < 400
    assert counts([poor]) == counts(compare([mine], **settings).rows[:1])
    assert results.differences[0]["blocks"] == poor["blocks"]
    assert {row["stopped"] for row in results.rows} == {"errors"}


def test_a_target_that_is_not_met_is_said():
    results = compare(["ep"], target_errors=1000)
    assert "ep stopped short of target_errors=1000. Raise `realizations`." in results.notes
    short = compare([mine], small().sample(10), realizations=50, target_errors=1000)
    assert short.rows[0]["stopped"] == "data" and any("no more blocks" in n for n in short.notes)


def test_a_time_limit_holds_over_resuming(monkeypatch):
    clock = itertools.count()
    fake = type("Clock", (), {"monotonic": staticmethod(lambda: next(clock))})
    monkeypatch.setattr("gfd_torch.studies.monte_carlo.time", fake)

    def run(seconds):
        return compare(
            [mine], realizations=500, budget={"seconds": seconds}, output_dir="out"
        ).rows[0]

    first = run(5)
    assert (
        first["stopped"] == "time" and run(5) == first and first["blocks"] < run(10)["blocks"] < 500
    )
    assert counts([first]) == counts(compare([mine], realizations=first["blocks"]).rows)


def test_a_detector_below_the_floor_skips_the_rest_of_its_line():
    sweep = {"num_antennas": [2, 200, 300], "pilot_length": [2, 12]}
    results = compare([mine, "ep"], sweep=sweep, budget=gfd.Budget(floor=0.005))
    ran = {(r["detector"], r["value"], r["pilot_length"]): r["stopped"] for r in results.rows}
    assert ran["ep", 200, 12] == "floor" and ("ep", 300, 12) not in ran
    assert ran["ep", 300, 2] == ran["mine", 300, 12] == "blocks"


def test_the_worst_blocks_come_back_with_their_errors():
    results = compare([mine], sweep={"num_antennas": [4, 10]})
    worst, batch = results.worst_blocks("mine", 3, num_antennas=10), small(**SMALL).sample(12)
    decisions = mine(*batch[:4])["activity"] >= results.rows[1]["threshold"]
    errors = (decisions != batch.activity).sum(1)
    assert worst.errors.equal(errors.topk(3).values) and worst.errors.equal(errors[worst.block])
    torch.testing.assert_close(worst.y, batch.y[worst.block])
    with pytest.raises(ValueError, match="needs one value of num_antennas"):
        results.worst_blocks("mine")
    results.worst_blocks("mine", 3, value=10, output="worst.mat")
    (again,) = compare(
        [mine], "worst.mat", tuning_share=0, measures={"n": lambda activity: activity.sum(1)}
    ).rows
    assert again["n"] == pytest.approx(worst.activity.sum() / 3)
    assert pickle.loads(pickle.dumps(results)).rows == results.rows


def test_a_misspelt_name_in_only_is_reported():
    with pytest.warns(UserWarning, match="'mien', which limits nothing.* are mine") as caught:
        gfd.compare(mine, small(), sweep={"num_antennas": [4]}, only={"mien": []}, realizations=2)
    assert caught[0].filename == __file__


def test_a_prior_with_no_p_cannot_be_swept_over_it():
    with pytest.raises(ValueError, match=r"no `p`.*`activity\.count`"):
        compare(mine, small(activity=gfd.FixedCountPrior(3)), sweep={"activity.p": [0.1, 0.2]})


def test_a_threshold_must_be_a_number():
    with pytest.raises(ValueError, match="`threshold` is NaN"):
        gfd.Method(mine, threshold=float("nan"))


OWN = """
import gfd_torch as gfd
def mine(y, pilots, power=2):
    return (pilots.mH @ y).abs().pow(power).mean(-1)
def found(decisions):
    return decisions.sum(-1)
def build(n):
    return gfd.Scenario(num_devices=n, pilot_length=6, num_antennas=4)
"""
YAML = """
detectors: [own.py:mine, amp]
measures: {count: own.py:found}
budget: {seconds: 100}
sweep:
  num_devices: [10, 20]
  activity.p: [0.2, 0.1]
  together: [num_devices, activity.p]
  mine.power: [1, 2]
"""


@pytest.mark.parametrize(
    ("words", "column", "expected"),
    [
        (
            ["sweep.num_antennas=[4,8]", "sweep.pilots=[gaussian,qpsk]"],
            "pilots",
            ["gaussian", "qpsk"] * 2,
        ),
        (["sweep={mine.power:[1,3]}", "measures=[own.py:found]"], "mine.power", ["1", "3"]),
        (["sweep.iterations=[1,2]", "extra_detectors=[ep]"], "iterations", ["1", "2"]),
        (["data=own.py:build", "sweep.n=[10,20]"], "n", ["10", "20"]),
        (["--config", "study.yaml"], "activity.p", ["0.2", "0.2", "0.1", "0.1"]),
    ],
)
def test_the_command_takes_every_kind_of_key(request, words, column, expected):
    Path("own.py").write_text(OWN), Path("study.yaml").write_text(YAML)
    tiny = [] if "data" in words[0] else ["scenario.num_devices=20", "scenario.pilot_length=6"]
    common = "detectors=[own.py:mine]", "realizations=3", "output_dir=out"
    status, _, errors = request.getfixturevalue("gfd")("evaluate", *words, *tiny, *common)
    assert status == 0, errors
    assert [
        row[column] for row in read_rows("out/results.csv") if row["detector"] == "mine"
    ] == expected
