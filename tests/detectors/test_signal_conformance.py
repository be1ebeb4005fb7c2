"""What every detector must do, under each signal model and in each kind of scenario."""

import copy
import pickle

import pytest
import torch
from helpers import small

import gfd_torch as gfd

SIGNALS = {
    "asynchronous": gfd.Asynchronous(2, 0.3),
    "choice": gfd.PilotChoice(2),
    "taps": gfd.Multipath([0.7, 0.3]),
    "rician": gfd.Rician(1),
    "together": [gfd.Rician(1, "unknown"), gfd.Asynchronous(1), gfd.PilotChoice(2)],
}
BUILDERS = {
    "kernel": lambda s: gfd.JointMAP(
        s.activity, s.interference_prior(), s.cooperative, signal=s.signal
    ),
    "torch": lambda s: gfd.JointML(s.cooperative, signal=s.signal, backend="torch"),
    "ep": lambda s: gfd.EP(s.activity, s.interference_prior(), s.cooperative, signal=s.signal),
    "gibbs": lambda s: gfd.Gibbs(cooperative=s.cooperative, signal=s.signal, effort=0.3),
}
CASES = [
    (signal, builder, cooperative)
    for signal in SIGNALS
    for builder in BUILDERS
    for cooperative in (False, True)
    if builder in ("kernel", "torch") or signal not in ("rician", "together")
]


def call(detector, batch):
    return detector(*batch[:4], batch.line_of_sight)


@pytest.fixture(params=CASES, ids=lambda case: "-".join(map(str, case)))
def case(request):
    signal, builder, cooperative = request.param
    layout = {"layout": gfd.CellFree(2, 300), "interferer_density": 0, "cell_radius": 200}
    changes = layout | {"neighbour_devices": None} if cooperative else {}
    scenario = small(
        signal=SIGNALS[signal], num_devices=10, pilot_length=14, power_control=0.9, **changes
    )
    return BUILDERS[builder](scenario), scenario


def test_the_public_checks(case):
    assert "awkward_blocks" in gfd.check_detector(*case)


def test_shapes_batches_chunks_and_devices(case, device):
    detector, scenario = case[0].to(device), case[1]
    batch = scenario.sample(4, device=device, dtype=torch.complex64)
    found = call(detector, batch)
    assert found.activity.dtype == torch.float32 and found.activity.shape == (4, 10)
    assert ((found.activity >= 0) & (found.activity <= 1)).all()
    assert all(
        getattr(found, key).shape == (4, 10) for key in vars(batch) if key != "line_of_sight"
    )
    square = batch._replace(
        **{
            k: v.unflatten(0, (2, 2))
            for k, v in (batch._asdict() | vars(batch)).items()
            if torch.is_tensor(v)
        }
    )
    chunked = pickle.loads(pickle.dumps(detector))
    chunked.memory_budget = 1
    torch.testing.assert_close(
        call(chunked, square).activity.flatten(0, 1), found.activity, atol=1e-3, rtol=0
    )
    assert call(detector, batch.take(slice(0))).activity.shape == (0, 10)


def test_no_tensor_is_made_on_the_wrong_device(case):
    detector, batch = copy.deepcopy(case[0]).to("meta"), case[1].sample(2, device="meta")
    detector.max_sweeps = detector.max_iterations = 1
    found = call(detector, batch)
    assert all(part.is_meta for part in (*found, *vars(found).values()) if part is not None)


@pytest.mark.parametrize("awake", [False, True])
def test_a_device_at_the_ap(case, awake):
    detector, scenario = case
    activity = gfd.IndependentPrior([1 - 1e-12 if awake else 1e-12] + [0.2] * 9)
    layout = gfd.Positions(
        [[0.5, 0]] + [[90, 9 * k] for k in range(9)], [[0, 0], [120, 0]][: scenario.num_aps]
    )
    near = gfd.Scenario(
        layout=layout, activity=activity, num_devices=10, pilot_length=14, signal=scenario.signal
    )
    batch = near.sample(3)
    detector.interference_prior = gfd.InterferencePrior(0, 0)
    assert ((call(detector, batch).activity[:, 0] > 0.2) == awake).all()
