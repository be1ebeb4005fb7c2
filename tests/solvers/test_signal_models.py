"""Descent and EP under the signal models, against the models written out in plain NumPy."""

import itertools

import numpy as np
import pytest
import torch
from helpers import small
from scipy import optimize, special

import gfd_torch as gfd
from gfd_torch.evaluation.metrics import ErrorProbability
from gfd_torch.solvers.descent import candidates

MODELS = {
    "delays": [gfd.Asynchronous(2)],
    "offsets": [gfd.Asynchronous(0, 0.6, 5)],
    "choice": [gfd.PilotChoice(3)],
    "taps": [gfd.Multipath([0.6, 0.3, 0.1])],
    "rician": [gfd.Rician(1.5)],
    "phase": [gfd.Rician(1.5, "unknown")],
    "choice_offset_taps": [
        gfd.PilotChoice(2),
        gfd.Asynchronous(0, 0.5, 3),
        gfd.Multipath([1, 0.4]),
    ],
    "phase_delay_offset": [gfd.Rician(0.7, "unknown"), gfd.Asynchronous(1, np.pi, 8)],
    "rician_choice": [gfd.Rician(2), gfd.PilotChoice(2)],
}
GRIDS = {0.6: np.linspace(-0.6, 0.6, 5), 0.5: [-0.5, 0, 0.5], np.pi: np.arange(-4, 4) * np.pi / 4}


def scenario_for(signal, aps=1, **changes):
    settings = {"num_devices": 5, "pilot_length": 6, "num_antennas": 7, "signal": signal}
    settings |= {"activity": gfd.IndependentPrior(0.4), "layout": gfd.CellFree(aps, 900)}
    budget = gfd.LinkBudget(transmit_dbm=23)
    return gfd.Scenario(link_budget=budget, **settings | {"power_control": 0.8} | changes)


def call(detector, batch):
    steering = {} if batch.line_of_sight is None else {"line_of_sight": batch.line_of_sight}
    return detector(*batch[:4], **steering)


class Block:
    """The first block of a batch in units of its noise, and its objective."""

    def __init__(self, signal, batch):
        parts = {type(part): part for part in signal}
        self.timing = parts.get(gfd.Asynchronous, gfd.Asynchronous())
        self.choices = parts.get(gfd.PilotChoice, gfd.PilotChoice(1)).choices
        self.taps = parts.get(gfd.Multipath, gfd.Multipath([1])).tap_powers
        self.rician = parts.get(gfd.Rician, gfd.Rician(0))
        self.pilots, self.devices = batch.pilots[0].numpy(), batch.activity.shape[1]
        self.gains = batch.gains[0].numpy().reshape(-1, self.devices) / batch.noise_power
        self.y = batch.y[0].numpy().reshape(len(self.gains), *batch.y.shape[-2:])
        self.y = self.y / batch.noise_power**0.5
        steering = 0 if batch.line_of_sight is None else batch.line_of_sight[0].numpy()
        self.steering = np.broadcast_to(steering, (*self.gains.shape, self.y.shape[-1]))
        delays, offsets = range(self.timing.max_delay + 1), GRIDS.get(self.timing.max_offset, [0])
        self.candidates = list(itertools.product(range(self.choices), delays, offsets))

    def columns(self, n, choice, delay, offset):
        pilot, padding = self.pilots[:, n * self.choices + choice], self.timing.max_delay - delay
        rows = [
            np.pad(p**0.5 * np.roll(pilot, t), (delay, padding)) for t, p in enumerate(self.taps)
        ]
        return (rows * np.exp(1j * offset * np.arange(self.y.shape[1]))).T

    def cost(self, activity, sent, phases=0, powers=0):
        total, kappa = 0.0, self.rician.factor
        turns, powers = np.exp(1j * phases) + 0 * self.gains, powers + 0 * self.y[..., 0].real
        for j, y in enumerate(self.y):
            sigma = np.diag(1 + powers[j]) + 0j
            for n in np.flatnonzero(activity):
                c = self.columns(n, *sent[n]) * np.sqrt(self.gains[j, n] / (1 + kappa))
                sigma += activity[n] * c @ c.conj().T
                y = y - activity[n] * np.outer(
                    c[:, 0], kappa**0.5 * turns[j, n] * self.steering[j, n]
                )
            total += np.linalg.slogdet(sigma)[1]
            total += np.trace(np.linalg.solve(sigma, y @ y.conj().T)).real / y.shape[1]
        return total

    def sent(self, found):
        parts = [found.choice, found.delay, found.offset]
        return list(
            zip(*([0] * self.devices if p is None else p[0].tolist() for p in parts), strict=True)
        )

    def best_phases(self, n, activity, sent, phases):
        turned = phases.copy()
        for j in range(len(phases) * (self.rician.phase == "unknown")):
            values = []
            for turned[j, n] in np.arange(3) * 2 * np.pi / 3:  # the cost is a sinusoid in it
                values.append(self.cost(activity, sent, turned))
            turned[j, n] = np.pi - np.angle(np.fft.fft(values)[1])
        return turned

    def best_step(self, n, activity, sent, phases, log_odds):
        """By search over the activity, for each candidate and at the best phases."""

        def at_best_phases(a, candidate):
            trial, own = activity.copy(), [*sent[:n], candidate, *sent[n + 1 :]]
            trial[n] = a
            turned = self.best_phases(n, trial, own, phases)
            cost = self.cost(trial, own, turned) - a * log_odds / self.y.shape[-1]
            return cost, trial, own, turned

        results = []
        for candidate in self.candidates:
            grid = [at_best_phases(a, candidate) for a in np.linspace(0, 1, 6)]
            middle = min(grid, key=lambda result: result[0])[1][n]
            inner = optimize.minimize_scalar(
                lambda a, c=candidate: at_best_phases(a, c)[0],
                bounds=(max(middle - 0.2, 0), min(middle + 0.2, 1)),
                options={"xatol": 1e-7},
            )
            results += [*grid, at_best_phases(inner.x, candidate)]
        return min(results, key=lambda result: result[0])[1:]


@pytest.mark.parametrize("aps", [1, 2])
@pytest.mark.parametrize("name", MODELS)
def test_each_step_is_the_brute_force_minimum(name, aps):
    """Two cyclic sweeps, so that devices are also taken out. One AP has no prior, and two have."""
    signal = MODELS[name]
    batch = scenario_for(signal, aps, num_devices=3, activity=gfd.IndependentPrior(0.9)).sample(
        1, 2
    )
    block, settings = Block(signal, batch), {"schedule": "cyclic", "max_sweeps": 2, "tol": 0}
    state = np.zeros(3), [block.candidates[0]] * 3, np.zeros((aps, 3))
    for n in [0, 1, 2] * 2:
        state = block.best_step(n, *state, special.logit(0.2) * (aps - 1))
    assert ((state[0] > 0) & (state[0] < 1)).any() or state[0].all()
    for backend in ("numba", "torch"):
        if aps == 1:
            detector = gfd.CovarianceML(signal=signal, backend=backend, **settings)
        else:
            priors = gfd.IndependentPrior(0.2), gfd.InterferencePrior(0, 0)
            detector = gfd.JointMAP(*priors, True, signal=signal, backend=backend, **settings)
        found = call(detector, batch)
        np.testing.assert_allclose(found.activity[0], state[0], atol=2e-5)
        for n in np.flatnonzero(state[0] > 1e-6):
            assert block.sent(found)[n] == pytest.approx(state[1][n])


@pytest.mark.parametrize("aps", [1, 3])
@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("name", [name for name in MODELS if "phase" not in name])
def test_the_fast_objective_never_rises_and_ends_where_no_step_helps(name, backend, aps):
    signal = MODELS[name]
    batch = scenario_for(signal, aps, num_devices=10).sample(1, 1)
    block, costs = Block(signal, batch), []
    for sweeps in (1, 2, 3, 4, 6, 9, 300):
        options = {"backend": backend, "max_sweeps": sweeps, "tol": 1e-5}
        found = call(gfd.JointML(aps > 1, signal=signal, **options), batch)
        activity, sent = found.activity[0].numpy(), block.sent(found)
        powers = found.interference[0].numpy() / batch.noise_power
        costs.append(block.cost(activity, sent, powers=powers))
    assert (np.diff(costs) < 1e-9).all() and costs[-1] < costs[0] and found.converged.all()
    # With one term a step is exact. With several APs or taps, the fast schedule is only local.
    exact = aps * len(block.taps) == 1
    for n in range(10):
        nearby = np.clip(activity[n] + np.array([-1e-4, 1e-4]), 0, 1)
        values = [*nearby, *[0, 0.01, 0.3, 1] * exact]
        for a, candidate in itertools.product(values, block.candidates if exact else [sent[n]]):
            trial = (
                np.r_[activity[:n], a, activity[n + 1 :]],
                [*sent[:n], candidate, *sent[n + 1 :]],
            )
            assert block.cost(*trial, powers=powers) > costs[-1] - 1e-6


@pytest.mark.parametrize("aps", [1, 2])
@pytest.mark.parametrize("name", ["phase", "phase_delay_offset"])
def test_with_free_phases_too(name, aps, monkeypatch):
    """Phases are not returned, so torch is watched from inside, and the ends are tested at the
    best phases."""
    signal, seen, chosen = MODELS[name], [], candidates.chosen_model
    batch = scenario_for(
        signal, aps, num_devices=6, num_antennas=12, snr_db=0, power_control=1
    ).sample(1, 1)
    block, sweep = Block(signal, batch), candidates.parallel.sweep

    def spy(criterion, model, state):
        sent = [block.candidates[k] for k in seen[-1].candidate[0]]
        costs.append(block.cost(state.z[0].numpy(), sent, seen[-1].phase[0].angle().numpy()))
        return sweep(criterion, model, state)

    costs = []
    monkeypatch.setattr(candidates, "chosen_model", lambda g, c: seen.append(c) or chosen(g, c))
    monkeypatch.setattr(candidates.parallel, "sweep", spy)
    on_torch, compiled = (
        call(
            gfd.CovarianceML(aps > 1, signal=signal, backend=backend, tol=1e-5, max_sweeps=300),
            batch,
        )
        for backend in ("torch", "numba")
    )
    assert len(costs) > 3 and (np.diff(costs) < 1e-9).all()
    for found in (on_torch, compiled):
        activity, sent, phases = found.activity[0].numpy(), block.sent(found), np.zeros((aps, 6))
        for n in [*np.flatnonzero(activity)] * 20:
            phases = block.best_phases(n, activity, sent, phases)
        for n, step in itertools.product(range(6), (-1e-3, 1e-3)):
            trial = np.clip(activity + step * (np.arange(6) == n), 0, 1)
            moved = block.cost(trial, sent, block.best_phases(n, trial, sent, phases))
            assert moved > block.cost(activity, sent, phases) - 1e-7


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_an_idle_model_gives_the_plain_answer_and_a_nearly_idle_one_nearly(backend):
    scenario = small()
    batch, priors = scenario.sample(3), (scenario.activity, scenario.interference_prior())
    steering = torch.ones(20, 24, dtype=torch.complex128)

    def scores(signal, **keywords):
        detector = gfd.JointMAP(
            *priors, signal=signal, backend=backend, schedule="cyclic", max_sweeps=2
        )
        return detector(*batch[:4], **keywords).activity

    idle = [gfd.Asynchronous(), gfd.PilotChoice(1), gfd.Multipath([1])]
    plain = scores(None)
    assert scores([*idle, gfd.Rician(0)], line_of_sight=steering).equal(plain)
    assert gfd.EP(*priors, signal=idle)(*batch[:4])[0].equal(gfd.EP(*priors)(*batch[:4])[0])
    for found in (
        scores(gfd.Asynchronous(0, 1e-9, 2)),
        scores(gfd.Multipath([1, 1e-14])),
        scores(gfd.Rician(1e-18), line_of_sight=steering),
    ):
        torch.testing.assert_close(found, plain, atol=1e-5, rtol=0)


@pytest.mark.parametrize("schedule", ["fast", "cyclic"])
@pytest.mark.parametrize("name", MODELS)
def test_gradients_match_finite_differences(name, schedule):
    scenario = small(
        signal=MODELS[name],
        num_devices=3,
        pilot_length=5,
        num_antennas=6,
        power_control=1,
        activity=gfd.IndependentPrior(0.8),
    )
    batch = scenario.sample(2, seed=3)
    priors = gfd.IndependentPrior(0.3), scenario.interference_prior()
    detector = gfd.JointMAP(
        *priors, signal=scenario.signal, schedule=schedule, backend="torch", max_sweeps=2, tol=0
    )

    def activity(y, pilots, gains):
        return call(detector, batch._replace(y=y, pilots=pilots, gains=gains)).activity

    inputs = [part.clone().requires_grad_() for part in batch[:3]]
    assert torch.autograd.grad(activity(*inputs).sum(), inputs)[0].any()
    assert torch.autograd.gradcheck(activity, inputs, fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("name", ["delays", "choice", "taps"])
def test_ep_is_near_the_exact_posterior(name):
    scenario = small(
        signal=MODELS[name],
        interferer_density=0,
        snr_db=-5,
        num_devices=4,
        num_antennas=8,
        activity=gfd.PairPrior(0.3, 0.4),
    )
    pair, gaps = np.array([[0.574, 0.126], [0.126, 0.174]]), []
    for seed in range(8):
        block = Block(MODELS[name], batch := scenario.sample(1, seed))
        states = list(itertools.product([None, *block.candidates], repeat=4))
        active = np.array([[one is not None for one in state] for state in states])
        prior = pair[*active[:, :2].T.astype(int)] * pair[*active[:, 2:].T.astype(int)]
        logs = np.log(prior / len(block.candidates) ** active.sum(1))
        logs -= [8 * block.cost(a.astype(float), s) for a, s in zip(active, states, strict=True)]
        found = gfd.EP(scenario.activity, signal=scenario.signal)(*batch[:4])
        gaps.append(np.abs(found.activity[0].numpy() - special.softmax(logs) @ active))
    assert np.mean(gaps) < 0.02


def test_ep_does_not_stop_in_mid_swing():
    """With evidence summed over taps, or over a group, all devices can switch off together for a
    while. The sites then move slowly, and must not be taken to have settled."""
    signal = gfd.Multipath([0.25] * 4)
    scenario = small(
        signal=signal,
        interferer_density=0,
        snr_db=-10,
        num_devices=200,
        pilot_length=30,
        num_antennas=128,
        activity=gfd.IndependentPrior(0.1),
    )
    y, pilots, gains, noise, active = scenario.sample(8, split="tune")
    columns = torch.stack([pilots.roll(t, 1) for t in range(4)], -1).flatten(2)
    grouped = gfd.EP(gfd.GroupPrior(0.1, 4))(y, columns, gains.repeat_interleave(4, 1) / 4, noise)
    for scores in (
        gfd.EP(scenario.activity, signal=signal)(y, pilots, gains, noise)[0],
        grouped[0][:, ::4],
    ):
        assert ErrorProbability(0.5)(scores, active).value < 0.006


@pytest.mark.parametrize(
    "build", [gfd.CovarianceML, lambda **k: gfd.EP(gfd.IndependentPrior(0.1), **k)]
)
def test_what_each_device_sent_is_found(build):
    signal = [gfd.Asynchronous(2, 0.4, 9), gfd.PilotChoice(2)]
    batch = small(
        signal=signal, interferer_density=0, snr_db=0, pilot_length=24, num_antennas=64
    ).sample(4)
    found, on = build(signal=signal)(*batch[:4]), batch.activity
    assert len(found) == 4 and ((found.activity > 0.4) == on).double().mean() > 0.97
    assert found.delay[on].equal(batch.delay[on]) and found.choice[on].equal(batch.choice[on])
    assert (found.offset - batch.offset)[on].abs().max() < 0.07


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("name", ["delays", "offsets", "taps", "choice_offset_taps"])
def test_unknown_gains_are_estimated(name, backend):
    offsets = gfd.Asynchronous(0, 0.03, 15)  # fine enough for these long pilots
    signal = [offsets if getattr(part, "max_offset", 0) else part for part in MODELS[name]]
    scenario = scenario_for(signal, pilot_length=24, num_antennas=200)
    batch = scenario.sample(3)
    powers = gfd.JointML(signal=scenario.signal, backend=backend)(
        *batch[:2], None, batch.noise_power
    )[0]
    ratio = powers / batch.gains
    assert 0.6 < ratio[batch.activity].median() < 1.2 and ratio[~batch.activity].median() < 0.05


RICIAN = small(signal=gfd.Rician(1)).sample(1)
Y, PILOTS, GAINS, NOISE, _ = RICIAN


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: gfd.EP(gfd.IndependentPrior(0.1), signal=gfd.Rician(1)),
            "EP does not support Rician",
        ),
        (lambda: gfd.AMP(gfd.IndependentPrior(0.1), signal=gfd.PilotChoice(2)), "AMP.*PilotChoice"),
        (lambda: gfd.NNLS(signal=gfd.Asynchronous(1)), "NNLS.*Asynchronous"),
        (lambda: gfd.UnrolledCD.for_scenario(small(signal=gfd.Rician(1))), "UnrolledCD.*Rician"),
        (
            lambda: gfd.JointML(signal=[gfd.Multipath([1, 1]), gfd.Rician(1)]),
            "Multipath and Rician",
        ),
        (
            lambda: gfd.JointML(signal=[gfd.Multipath([1, 1]), gfd.Asynchronous(1)]),
            "Multipath and `max_d",
        ),
        (lambda: gfd.JointML(signal=[gfd.Rician(1)] * 2), "two models of one kind"),
        (lambda: gfd.JointML(signal="rician"), "Expected `signal`"),
        (lambda: gfd.Asynchronous(0, 150), "radians a symbol"),
        (lambda: gfd.Multipath([-3, -6]), "dB"),
        (
            lambda: gfd.JointML(signal=gfd.Asynchronous(2))(*RICIAN[:4]),
            "`max_delay` of 2.*`pilots`",
        ),
        (lambda: gfd.JointML(signal=gfd.PilotChoice(3))(*RICIAN[:4]), "3 `choices`.*has 20"),
        (lambda: gfd.JointML(signal=gfd.Multipath([1] * 10))(*RICIAN[:4]), "10 taps.*length of 9"),
        (lambda: gfd.JointML(signal=gfd.Rician(1))(*RICIAN[:4]), "needs `line_of_sight`"),
        (lambda: gfd.JointML()(*RICIAN[:4], RICIAN.line_of_sight), "would be ignored"),
        (
            lambda: gfd.JointML(signal=gfd.Rician(1))(*RICIAN[:4], RICIAN.line_of_sight / 5),
            "modulus 1",
        ),
        (lambda: gfd.JointML(signal=gfd.Rician(1))(Y, PILOTS, None, NOISE), "Rician.*`gains=None`"),
        (
            lambda: gfd.JointML(signal=gfd.Rician(1)).from_covariance(
                Y @ Y.mH, 24, PILOTS, GAINS, NOISE
            ),
            "Rician fading and a covariance",
        ),
        (
            lambda: gfd.JointML(signal=gfd.Asynchronous(0, 1, 10**12))(*RICIAN[:4]),
            "GiB.*offset_points",
        ),
        (
            lambda: gfd.EP(gfd.IndependentPrior(0.1), signal=gfd.Asynchronous(0, 1, 10**6))(
                *RICIAN[:4]
            ),
            "GiB.*offset_points",
        ),
    ],
)
def test_what_cannot_go_together_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
