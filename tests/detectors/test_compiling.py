"""Detectors under torch.compile, torch.export and torch.vmap give what an eager call gives."""

import base64
import io
import logging
import os

import pytest
import torch
from helpers import small
from torch import nn
from torch._dynamo.utils import counters
from torch.testing import assert_close

import gfd_torch as gfd
from gfd_torch import catalogue
from gfd_torch.detectors import operator
from gfd_torch.learned.network import OwnNetwork

SCENARIO = small(deployment_seed=0, num_devices=8, pilot_length=5, num_antennas=12)
PRIORS = {
    "activity_prior": SCENARIO.activity_prior,
    "interference_prior": SCENARIO.interference_prior,
}
BLOCKS = (0, 0, 0, None)
ANY_BATCH = (*[{0: torch.export.Dim("blocks")}] * 3, None)

pytestmark = pytest.mark.filterwarnings("error:::gfd_torch", "error:.*gfd_torch")


@pytest.fixture(autouse=True)
def fresh_compiler(monkeypatch):
    # Otherwise pytest listens to this log, and torch spends longer writing it than compiling.
    monkeypatch.setattr(logging.getLogger("torch.__trace"), "propagate", True)
    torch.compiler.reset()
    counters.clear()
    torch.manual_seed(0)


def given(blocks, seed=0):
    return tuple(SCENARIO.sample(blocks, seed=seed)[:4])


def compiled(model):
    return torch.compile(model, fullgraph=True, backend="aot_eager")


def classical(name, **options):
    return catalogue.build(catalogue.CLASSICAL[name], PRIORS, options)


class Energy(nn.Module):
    def __init__(self):
        super().__init__()
        self.offset = nn.Parameter(torch.zeros(()))

    def forward(self, y, pilots, gains, noise_power):
        return ((pilots.mH @ y).abs().mean(-1) / noise_power**0.5 / 9 + self.offset).sigmoid()


NETWORKS = {
    "unrolled_cd": lambda: gfd.UnrolledCD.for_scenario(SCENARIO, layers=1, readout=0.5),
    "learned_amp": lambda: gfd.LearnedAMP.for_scenario(SCENARIO, layers=1),
    "mlp": lambda: gfd.CovarianceMLP.for_scenario(SCENARIO, width=4, layers=1),
    "transformer": lambda: gfd.ActivityTransformer(5, width=4, layers=1, coherence=True),
    "universal": lambda: gfd.Universal.for_scenario(SCENARIO, layers=2, width=4),
    "own": lambda: OwnNetwork(Energy()),
}


class Model(nn.Module):
    """Several detectors share one, since each compilation takes a while."""

    def __init__(self, *detectors):
        super().__init__()
        self.detectors, self.scale = nn.ModuleList(detectors), nn.Parameter(torch.tensor(1.1))

    def forward(self, y, pilots, gains, noise_power):
        found = [each(self.scale * y, pilots, gains, noise_power) for each in self.detectors]
        return torch.stack([each.activity for each in found], -1).square()


def gradients(model, call, arguments):
    y, pilots, gains = (part.clone().requires_grad_() for part in arguments[:3])
    scores = call(y, pilots, gains, arguments[3])
    leaves = [y, pilots, gains, *model.parameters()]
    return scores, torch.autograd.grad(scores.sum(), leaves, materialize_grads=True)


def stored(program):
    torch.export.save(program, file := io.BytesIO())
    file.seek(0)
    operator._calls.clear()  # as in another process
    return torch.export.load(file)


def test_every_classical_detector_compiles_once_more_for_any_batch_and_exports():
    model = Model(*map(classical, catalogue.CLASSICAL)).requires_grad_(False)
    forms = [
        compiled(model),
        stored(torch.export.export(model, given(2), None, dynamic_shapes=ANY_BATCH)).module(),
    ]
    for blocks in (2, 3, 5):
        arguments = given(blocks, seed=blocks)
        for form in (*forms, torch.vmap(model, BLOCKS)):
            assert_close(form(*arguments), model(*arguments))
    assert counters["stats"]["unique_graphs"] == 2


def test_compiled_gradients_are_eagers():
    names = [name for name in catalogue.CLASSICAL if name != "gibbs"]
    implicit = classical("joint_map", gradient="implicit")
    implicit.activity_prior.p = nn.Parameter(torch.full((8,), 0.15, dtype=torch.float64))
    model = Model(*map(classical, names), implicit, NETWORKS["learned_amp"](), NETWORKS["own"]())
    found, expected = (gradients(model, call, given(2)) for call in (compiled(model), model))
    assert_close(found, expected)
    assert all(gradient.any() for gradient in found[1])


@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_exports_to_plain_operations_and_maps(name):
    model, new = Model(NETWORKS[name]()), given(2, seed=1)
    program = torch.export.export(model, given(2))
    called = {node.target for node in program.graph.nodes if node.op == "call_function"}
    assert {getattr(target, "namespace", "aten") for target in called} <= {"aten", "higher_order"}
    assert_close(program.module()(*new), model(*new))
    assert_close(torch.vmap(model, BLOCKS)(*new), model(*new))
    with pytest.raises(RuntimeError, match="`y` holds NaN"):
        program.module()(new[0] * torch.nan, *new[1:])
    if name == "mlp":
        with pytest.raises(RuntimeError, match="one deployment"):
            program.module()(*new[:2], 2 * new[2], new[3])


def test_an_exported_network_serves_any_number_of_blocks():
    model = Model(NETWORKS["learned_amp"]())
    program = torch.export.export(model, given(2), dynamic_shapes=ANY_BATCH)
    assert_close(program.module()(*given(5, seed=1)), model(*given(5, seed=1)))


def test_a_network_whose_prior_needs_its_values_is_an_operator():
    model = Model(gfd.LearnedAMP(gfd.MVBPrior({(n,): -2.0 for n in range(8)} | {(0, 1): 1.0})))
    program = stored(torch.export.export(model, given(2))).module()
    assert_close(program(*given(2, seed=1)), model(*given(2, seed=1)))


def test_a_solver_inside_a_traced_network_is_still_an_operator():
    class Refiner(nn.Module):
        def __init__(self):
            super().__init__()
            self.solver = gfd.CovarianceML()

        def forward(self, *arguments):
            return self.solver(*arguments).activity / 2

    detector = OwnNetwork(Refiner())
    for form in (compiled(detector), torch.export.export(detector, given(2)).module()):
        assert form(*given(2, seed=1)).activity.equal(detector(*given(2, seed=1)).activity)


def test_a_compiled_detector_keeps_its_checks_and_follows_its_settings():
    detector, (y, pilots, gains, noise) = classical("joint_map", backend="numba"), given(2)
    call = compiled(detector)
    with pytest.raises(ValueError, match="`y` holds NaN"):
        call(y * torch.nan, pilots, gains, noise)
    with pytest.warns(gfd.DataWarning, match="too large"):
        call(y * 1e-4, pilots, gains, noise)
    with pytest.raises(ValueError, match="Expected `gains` of shape"):
        call(y, pilots, gains[:, 1:], noise)
    detector.max_sweeps = 1
    detector.activity_prior.p.fill_(0.6)
    assert_close(call(y, pilots, gains, noise), detector(y, pilots, gains, noise))


def test_a_whole_detection_comes_out_with_its_further_fields():
    signal = [gfd.Asynchronous(1, 0.1), gfd.Rician(1.0)]
    batch = small(num_devices=3, pilot_length=5, signal=signal, cooperative=True).sample(2)
    cases = [
        (gfd.JointML(True, signal=signal), (*batch[:4], batch.line_of_sight), {}),
        (classical("ep"), given(2), {"channels": True}),
    ]
    for detector, arguments, options in cases:
        expected = detector(*arguments, **options).as_dict()
        assert {"delay", "channels"} & expected.keys()
        program = stored(torch.export.export(detector, arguments, options)).module()
        mapped = torch.vmap(detector, (*BLOCKS, 0)[: len(arguments)])
        for form in (compiled(detector), program, mapped):
            assert_close(form(*arguments, **options).as_dict(), expected)


def test_a_covariance_and_unknown_gains_compile():
    detector, (y, pilots, _, noise) = gfd.JointML(), given(2)

    def scores(y):
        return detector.from_covariance(y @ y.mH / 12, 12, pilots[0], None, noise).activity

    assert_close(compiled(scores)(y), scores(y))
    assert_close(torch.vmap(scores)(y), scores(y))


def test_a_solve_of_your_own_may_leave_torch_but_its_gradient_may_not_be_random():
    class Counted(gfd.Detector):
        def solve(self, blocks):
            return torch.from_numpy(blocks.gains[:, 0].numpy().argsort() / 8)

    class Noisy(gfd.Detector):
        def solve(self, blocks):
            return torch.rand_like(blocks.gains[:, 0]) * blocks.gains[:, 0].tanh()

    program = torch.export.export(Counted(), given(2))
    assert_close(program.module()(*given(2)), Counted()(*given(2)))
    with pytest.raises(ValueError, match="top level of a module"):
        stored(program).module()(*given(2))
    with pytest.raises(RuntimeError, match="fixed seed"):
        gradients(model := Model(Noisy()), compiled(model), given(2))


def test_a_stored_program_can_name_no_function():
    torch.save(os.getcwd, stream := io.BytesIO())
    description = f"JointML:{base64.b64encode(stream.getvalue()).decode()}"
    with pytest.raises(ValueError, match="getcwd"):
        torch.ops.gfd_torch.detect(list(given(2)[:3]), description, False)


def test_vmap_takes_any_axis_beside_leading_ones():
    detector, (y, pilots, gains, noise) = classical("joint_ml"), given(3)
    noises = noise * torch.tensor([1.0, 2.0], dtype=torch.float64)
    inner = torch.vmap(lambda y, n: detector(y, pilots[0], gains, n).activity, (2, None))
    found = torch.vmap(inner, (None, 0))(y.movedim(0, 2), noises)
    assert found.shape == (2, 3, 3, 8)
    assert_close(found[1, 2], detector(y[2], pilots[0], gains, noises[1]).activity)


@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
def test_vmap_goes_inside_and_around_derivatives(gradient):
    detector, (y, pilots, gains, noise) = classical("joint_map", gradient=gradient), given(3)

    def loss(pilots, y):
        return detector(y, pilots, gains[0], noise).activity.square().sum()

    def slope(y):
        return torch.func.jvp(lambda pilots: loss(pilots, y), (pilots[0],), (pilots[1],))[1]

    each = torch.stack([torch.func.grad(loss)(pilots[0], block) for block in y])
    assert_close(torch.vmap(torch.func.grad(loss), (None, 0))(pilots[0], y), each)
    total = torch.func.grad(lambda pilots: torch.vmap(loss, (None, 0))(pilots, y).sum())
    assert_close(total(pilots[0]), each.sum(0))
    assert_close(torch.vmap(slope)(y), (each.conj() * pilots[1]).real.sum((1, 2)))
    with pytest.raises(RuntimeError, match="second derivative inside vmap"):
        torch.vmap(torch.func.grad(lambda p, y: torch.func.grad(loss)(p, y).abs().sum()))(pilots, y)


def test_vmap_serves_an_ensemble_and_each_samples_gradient_of_the_weights():
    detector, (y, pilots, gains, noise) = NETWORKS["learned_amp"](), given(2)
    tunings = 0.1 * torch.randn(2, 1, 5)

    def loss(tuning, y):
        arguments = y, pilots[0], gains[0], noise
        return torch.func.functional_call(detector, {"tuning": tuning}, arguments).activity.sum()

    assert_close(
        torch.vmap(loss, (0, None))(tunings, y), torch.stack([loss(t, y) for t in tunings])
    )
    each = torch.stack([torch.func.grad(loss)(tunings[0], block) for block in y])
    assert_close(torch.vmap(torch.func.grad(loss), (None, 0))(tunings[0], y), each)
