"""A user's own signal model, against the built-in ones and against plain mathematics."""

import itertools
import threading
from dataclasses import dataclass, replace
from types import MappingProxyType

import numpy as np
import pytest
import torch
from helpers import by_label, figures, small

import gfd_torch as gfd
from gfd_torch.sources.simulated import Simulated

BUILDERS = {
    "ml": lambda s, **more: gfd.CovarianceML(s.cooperative, **more),
    "ml on torch": lambda s, **more: gfd.JointML(s.cooperative, backend="torch", **more),
    "map": lambda s, **more: gfd.JointMAP(*priors(s), s.cooperative, **more),
    "ep": lambda s, **more: gfd.EP(*priors(s), s.cooperative, **more),
    "gibbs": lambda s, **more: gfd.Gibbs(*priors(s), s.cooperative, effort=0.3, **more),
}


def priors(scenario):
    return scenario.activity_prior(), scenario.interference_prior()


class TwoPowers(gfd.SignalModel):
    def candidates(self, pilots):
        return torch.stack([pilots, 0.5 * pilots], -1)


@dataclass
class Scaled(gfd.SignalModel):
    low: float = 0.5

    def candidates(self, pilots):
        return torch.stack([pilots, self.low * pilots], -1)


@dataclass
class Like(gfd.SignalModel):
    """A built-in model's candidates, without its fast path."""

    other: gfd.SignalModel

    def candidates(self, pilots):
        return self.other.candidates(pilots)


class Echo(gfd.SignalModel):
    """An echo with no cyclic prefix, one or two symbols after the direct path."""

    def candidates(self, pilots):
        late = [torch.nn.functional.pad(pilots, (0, 0, d, 2 - d)) for d in range(3)]
        return torch.stack([torch.stack([0.8 * late[0], 0.6j * echo], -1) for echo in late[1:]], -2)


def model(**methods):
    return type("Mine", (gfd.SignalModel,), methods)()


@pytest.mark.parametrize("cooperative", [False, True])
@pytest.mark.parametrize("name", BUILDERS)
def test_own_candidates_score_as_a_choice_of_pilots(name, cooperative):
    scenario = small(signal=TwoPowers(), cooperative=cooperative, cell_radius=300)
    scenario = replace(scenario, interferer_density=3e-6)
    y, pilots, gains, noise, _ = scenario.sample(3)
    own = BUILDERS[name](scenario, signal=TwoPowers())(y, pilots, gains, noise)
    columns = TwoPowers().candidates(pilots).flatten(-2)
    known = BUILDERS[name](scenario, signal=gfd.PilotChoice(2))(y, columns, gains, noise)
    assert own.activity.equal(known.activity) and own.activity.max() > 0.5
    assert own.candidate.equal(known.choice) and own.choice is None


@pytest.mark.parametrize("other", [gfd.Asynchronous(2), gfd.Multipath([0.5, 0.3, 0.2])])
@pytest.mark.parametrize("name", ["ml on torch", "ep"])
def test_the_general_path_agrees_with_a_fast_one(name, other):
    scenario = small(signal=other, pilot_length=14, power_control=1)
    batch = scenario.sample(3)
    fast, general = (BUILDERS[name](scenario, signal=s)(*batch[:4]) for s in (other, Like(other)))
    torch.testing.assert_close(general.activity, fast.activity, atol=2e-3, rtol=0)


@pytest.mark.parametrize("others", [[], [gfd.PilotChoice(2), gfd.Asynchronous(1, 0.3)]])
def test_the_covariance_is_that_of_what_was_sent(others):
    changes = {"interferer_density": 0, "snr_db": 0, "noise_power": 1, "num_antennas": 40000}
    batch = small(signal=[Echo(), *others], **changes).sample(1)
    columns, rows = Echo().candidates(batch.pilots[0]).numpy(), batch.y.shape[1]
    expected = np.eye(rows, dtype=complex)
    for n in batch.activity[0].nonzero()[:, 0]:
        pilot, delay, offset = n, 0, 0
        if others:
            pilot = 2 * n + batch.choice[0, n]
            delay, offset = batch.delay[0, n].item(), batch.offset[0, n].item()
        taps = np.zeros((rows, 2), complex)
        taps[delay : delay + 11] = columns[:, pilot, batch.candidate[0, n]]
        taps *= np.exp(1j * offset * np.arange(rows))[:, None]
        expected += taps @ taps.conj().T
    found = (batch.y[0] @ batch.y[0].mH / 40000).numpy()
    assert batch.activity.sum() > 1 and np.abs(found - expected).max() < 0.02 * expected.real.max()


def test_gibbs_finds_the_posterior_under_taps_of_ones_own():
    changes = {"interferer_density": 0, "snr_db": -4, "noise_power": 1, "num_antennas": 4}
    scenario = small(signal=Echo(), num_devices=4, pilot_length=3, **changes)
    y, pilots, gains, noise, _ = scenario.sample(3)
    columns = Echo().candidates(pilots) * gains.sqrt()[:, None, :, None, None]
    outer = torch.einsum("blnqt,bmnqt->bnqlm", columns, columns.conj())
    states = list(itertools.product(range(3), repeat=4))
    weights = []
    for state in states:
        sent = [outer[:, n, q - 1] for n, q in enumerate(state) if q]
        sigma = torch.eye(5, dtype=y.dtype).expand(3, 5, 5) + sum(sent)
        misfit = (y.conj() * torch.linalg.solve(sigma, y)).sum((1, 2)).real
        weights.append(len(sent) * np.log(0.075 / 0.85) - 4 * sigma.logdet().real - misfit)
    exact = torch.stack(weights, 1).softmax(1) @ (torch.tensor(states) > 0).double()
    found = gfd.Gibbs(*priors(scenario), effort=300, signal=Echo())(y, pilots, gains, noise)
    assert (found.activity - exact).abs().max() < 0.02 < exact.std()


@pytest.mark.parametrize("name", BUILDERS)
def test_every_label_is_found_under_several_models(name):
    signal = [Echo(), gfd.PilotChoice(2), gfd.Asynchronous(1)]
    changes = {"interferer_density": 0, "snr_db": 5, "num_antennas": 64, "pilot_length": 20}
    scenario = small(signal=signal, num_devices=12, **changes)
    batch = scenario.sample(3, dtype=torch.complex64)
    found = BUILDERS[name](scenario, signal=signal)(*batch[:4])
    assert (found.activity > 0.5).equal(batch.activity)
    for label in ("choice", "delay", "candidate"):
        assert getattr(found, label)[batch.activity].equal(getattr(batch, label)[batch.activity])


@pytest.mark.parametrize("name", BUILDERS)
def test_a_candidate_or_a_tap_may_be_silent(name):
    def candidates(self, pilots):
        silent = torch.zeros_like(pilots)
        taps = torch.stack([pilots, silent], -1), torch.stack([silent, pilots.flip(-2)], -1)
        return torch.stack(taps, -2)

    scenario = small(interferer_density=0, snr_db=5, pilot_length=14)
    batch = scenario.sample(3)
    for silent in (model(candidates=candidates), Scaled(0.0)):
        found = BUILDERS[name](scenario, signal=silent)(*batch[:4])
        assert found.activity[batch.activity].min() > 0.5 > found.activity[~batch.activity].max()


def test_gradients_reach_a_models_parameters():
    batch = small(signal=TwoPowers(), power_control=1, num_devices=6).sample(1, seed=1)

    def scores(low):
        detector = gfd.EP(gfd.IndependentPrior(0.15), signal=Scaled(low), tol=0, max_iterations=4)
        return detector(*batch[:4]).activity

    assert torch.autograd.gradcheck(scores, torch.tensor(0.4, dtype=float, requires_grad=True))


def test_the_simulator_keeps_a_model_on_one_thread_and_its_pilots_whole():
    threads = set()

    def candidates(self, pilots):
        threads.add(threading.get_ident())
        return pilots.mul_(2)[..., None]

    torch.set_num_threads(2)
    try:
        batch = gfd.Scenario(signal=model(candidates=candidates)).sample(40)
    finally:
        torch.set_num_threads(1)
    assert len(threads) == 1 and batch.pilots[:2].equal(gfd.Scenario().sample(2).pilots)


class Sectors(gfd.SignalModel):
    """Each half of the array hears a device with a known power, so it is an AP of its own."""

    inputs = MappingProxyType({"powers": ("NM", float)})
    needs_y = needs_gains = True

    def draw(self, run):
        share = run.uniform("sectors", (run.sizes["J"], run.sizes["N"], 1))
        powers = 2 * np.repeat(np.concatenate([share, 1 - share], -1), run.sizes["M"] // 2, -1)
        return {"powers": powers, "own_amplitudes": run.of_active(powers) ** 0.5}

    def fade(self, fading, drawn):
        return fading * drawn["own_amplitudes"].unsqueeze(-3)

    def recast(self, blocks, solve):
        y = blocks.y.unflatten(-1, (2, -1)).movedim(-2, 2).flatten(1, 2)
        gains = blocks.gains[..., None] * blocks.powers[..., [0, -1]]
        return blocks.with_y(y, gains.mT.flatten(1, 2))


@pytest.mark.parametrize("name", BUILDERS)
def test_a_model_with_an_input_may_split_an_ap(name):
    scenario = small(signal=Sectors(), noise_power=0.3)
    batch = scenario.sample(3)
    detector = BUILDERS[name](scenario, signal=Sectors())
    found = detector(*batch[:4], powers=batch.powers)
    halves = torch.stack(batch.y.split(12, -1), 1)
    gains = batch.gains[:, None] * batch.powers[..., [0, -1]].mT
    two_aps = BUILDERS[name](scenario)
    two_aps.cooperative = True
    expected = two_aps(halves, batch.pilots, gains, batch.noise_power)
    torch.testing.assert_close(found.activity, expected.activity, atol=0.02, rtol=0)
    if expected.interference is not None and name != "gibbs":
        torch.testing.assert_close(found.interference, expected.interference.mean(1))
    with pytest.raises(ValueError, match=r"Sectors needs `powers`, of shape \[..., N, M\]"):
        detector(*batch[:4])
    with pytest.raises(ValueError, match="`power` would be ignored"):
        detector(*batch[:4], power=batch.powers)


@pytest.mark.parametrize("name", ["map", "ep", "gibbs"])
def test_the_parts_of_an_ap_share_its_interference_prior(name):
    scenario = small(signal=Sectors(), cooperative=True)
    batch, prior = scenario.sample(2), scenario.interference_prior()
    found = BUILDERS[name](scenario, signal=Sectors())(*batch[:4], powers=batch.powers)
    halves = torch.stack(batch.y.split(12, -1), 2).flatten(1, 2)
    gains = (batch.gains[:, :, None] * batch.powers[..., [0, -1]].mT).flatten(1, 2)
    fourteen = BUILDERS[name](scenario)
    moments = (moment.repeat_interleave(2) for moment in (prior.mean, prior.variance))
    fourteen.interference_prior = gfd.InterferencePrior(*moments)
    expected = fourteen(halves, batch.pilots, gains, batch.noise_power)
    torch.testing.assert_close(found.activity, expected.activity, atol=0.02, rtol=0)


def test_the_public_checks_keep_a_models_input_with_its_devices():
    scenario = small(signal=Sectors(), power_control=1)
    assert "device_order" in gfd.check_detector(gfd.JointML(signal=Sectors()), scenario)


def test_the_fading_of_a_model_has_the_powers_that_it_drew():
    scenario = small(signal=Sectors(), num_antennas=4000, cooperative=True)
    batch, truth = scenario.sample_with_truth(2, channels=True)
    found = truth.channels[..., :2000].abs().square().mean(-1)
    expected = batch.gains * batch.powers[..., 0] * batch.activity[:, None]
    torch.testing.assert_close(found, expected, rtol=0.1, atol=0)
    assert scenario.sample(1, start=1).y[0].equal(batch.y[1])


class Clicks(gfd.SignalModel):
    suits_any_detector = needs_y = True

    def draw(self, run):
        shape = [run.sizes[axis] for axis in "JLM"]
        return {"hit": np.stack([rng.random(shape) < 0.02 for rng in run.generators("clicks")])}

    def impair(self, y, drawn, noise_power):
        return y + 100 * noise_power**0.5 * drawn["hit"]

    def recast(self, blocks, solve):
        assert solve(blocks).shape == blocks.gains[:, 0].shape
        return blocks.with_y(blocks.y - 100 * (blocks.y.real > 50))


def test_a_model_may_clean_the_signal_for_any_detector():
    clean = small(snr_db=0, noise_power=1e-9)
    spiky = replace(clean, signal=Clicks()).sample(3)
    assert not spiky.y.allclose(clean.sample(3).y)
    found = gfd.AMP(clean.activity, signal=Clicks())(*spiky[:4]).activity
    expected = gfd.AMP(clean.activity)(*clean.sample(3)[:4]).activity
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


def test_a_model_may_send_its_candidates_unequally_often():
    class Mostly(TwoPowers):
        def labels(self):
            return {"luck": float}

        def draw(self, run):
            luck = run.uniform("luck", (run.sizes["N"],))
            return {"luck": luck, "candidate": luck < 0.1}

    batch = small(signal=Mostly()).sample(5)
    assert batch.candidate.equal((batch.luck < 0.1).long())


@pytest.mark.parametrize(
    ("signal", "message"),
    [
        (model(candidates=lambda _, p: p), r"Mine.candidates must .* returned \[1, 9, 20\]"),
        (model(candidates=lambda _, p: torch.stack([p, p])), r"Mine.*returned \[2, 1, 9, 20\]"),
        (model(candidates=lambda _, p: torch.stack([p, p], -2)), r"Mine.*\[1, rows, 20, Q\]"),
        (model(candidates=lambda _, p: None), "Mine.candidates.*array of numbers"),
        (model(candidates=lambda _, p: p[..., None] / 0), "Mine.candidates` holds NaN"),
        (model(candidates=lambda _, p: p[:, : len(p), :, None]), "Mine.* at first"),
        (model(candidate=lambda _, p: p), "Mine would change nothing"),
        (model(fade=lambda _, h, drawn: h[..., 0]), "Mine.fade must keep the shape"),
        (model(draw=lambda _, run: {"noise": 0}), "Mine.draw returned `noise`, which is taken"),
        (model(draw=lambda _, run: {}, labels=lambda _: {"x": int}), r"`x` as \[3, 20\]"),
        (model(draw=lambda _, run: {}, labels=lambda _: {"delay": int}), "`delay`, which is taken"),
        (TwoPowers, r"Pass TwoPowers\(...\)"),
        ([TwoPowers(), Echo()], "two models with their own candidates"),
        ([Echo(), gfd.Rician(1)], "Echo has taps of its own"),
    ],
)
def test_a_faulty_model_is_named(signal, message):
    with pytest.raises((TypeError, ValueError), match=message):
        small(signal=signal).sample(3)


def test_a_detector_says_what_it_cannot_take():
    batch = small().sample(2)
    with pytest.raises(ValueError, match="AMP does not support TwoPowers"):
        gfd.AMP(gfd.IndependentPrior(0.1), signal=TwoPowers())
    with pytest.raises(ValueError, match=r"Under Echo\(\), `y` must have 11 rows"):
        gfd.JointML(signal=Echo())(*batch[:4])


@pytest.mark.usefixtures("empty_folder", "no_plots")
def test_a_study_resumes_under_the_same_model_and_no_other():
    def study(signal, blocks):
        settings = {"realizations": blocks, "output_dir": "study", "progress": False}
        return figures(gfd.compare(["covariance_ml", "ep"], small(signal=signal), **settings))

    study(Scaled(), 8)
    whole = gfd.compare(["covariance_ml", "ep"], small(signal=Scaled()), realizations=16)
    assert study(Scaled(), 16) == figures(whole)
    with pytest.raises(ValueError, match="study"):
        study(Scaled(0.25), 16)
    halved, thirded = (
        Simulated(small(signal=model(candidates=lambda _, p, k=k: p[..., None] / k)))
        for k in (2, 3)
    )
    assert halved.identity() != thirded.identity() and not halved.has_genie()


def test_a_study_sweeps_a_models_field_and_runs_an_unaware_detector():
    scenario = small(signal=[Scaled(), gfd.Asynchronous(1)], snr_db=0)
    settings = {"realizations": 12, "progress": False}
    swept = gfd.compare(["ep"], scenario, sweep={"signal.low": [0.1, 1]}, **settings).rows
    alone = gfd.compare(
        ["ep"], replace(scenario, signal=[Scaled(1), gfd.Asynchronous(1)]), **settings
    )
    assert swept[0]["errors"] > swept[1]["errors"] == alone.rows[0]["errors"]
    detectors = {"aware": "ep", "unaware": gfd.EP(scenario.activity), "named": "covariance_ml"}
    rows = by_label(gfd.compare(detectors, replace(scenario, signal=Echo()), **settings))
    assert rows["aware"]["errors"] <= rows["unaware"]["errors"]


def test_a_record_names_a_model_and_cannot_rebuild_it():
    record = small(signal=[Scaled(0.25), gfd.Asynchronous(1)]).to_record()
    assert record["signal"] == {"max_delay": 1, "low": 0.25, "model": "Scaled"}
    with pytest.raises(ValueError, match="Scaled is your own code"):
        gfd.Scenario.from_record(record)


def test_a_network_trained_under_a_model_is_stored_without_it(empty_folder, no_plots):
    class Matched(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.scale = torch.nn.Parameter(torch.zeros(()))

        def forward(self, y, pilots, gains, noise_power):
            return (self.scale * (pilots.mH @ y[:, :9]).abs().mean(-1).log()).sigmoid()

    scenario, sizes = small(signal=Echo()), {"steps_per_epoch": 2, "validation_blocks": 4}
    trained = gfd.fit(Matched, scenario, max_epochs=1, output_dir="run", progress=False, **sizes)
    loaded, batch = gfd.load_detector("run/detector.npz", network=Matched), scenario.sample(2)
    assert loaded.scenario is None and loaded(*batch[:4]).activity.equal(
        trained(*batch[:4]).activity
    )


def test_descent_settles_between_candidates_that_differ_only_in_power():
    batch = gfd.Scenario(signal=TwoPowers()).sample(4)
    assert gfd.CovarianceML(signal=TwoPowers())(*batch[:4]).iterations.max() < 15
