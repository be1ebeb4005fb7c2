import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import gfd_torch as gfd
from gfd_torch.detectors import plausibility

CELL = gfd.Scenario(
    interferer_density=0,
    snr_db=-5,
    activity=gfd.IndependentPrior(0.1),
    num_devices=60,
    pilot_length=16,
    num_antennas=24,
)
SPIKES, SCATTERING = gfd.ImpulsiveNoise(0.02, 150), gfd.LocalScattering(10)


def named(y, *rest, **options):
    with warnings.catch_warnings(action="ignore"):
        findings = gfd.check_data(y, *rest, **options)
    return [next((n for n in ("Beams", "ImpulsiveNoise") if n in text), text) for text in findings]


@pytest.mark.parametrize("fitted", [True, False])
@pytest.mark.parametrize(
    ("changes", "models"),
    [
        ({"fading": gfd.CorrelatedFading(0.7)}, ["Beams"]),
        ({"fading": gfd.LocalScattering(10, rows=4)}, ["Beams"]),
        ({"fading": SCATTERING, "layout": gfd.CellFree(2, 100)}, ["Beams"]),
        ({"signal": SPIKES}, ["ImpulsiveNoise"]),
        ({"signal": SPIKES, "fading": SCATTERING}, ["Beams", "ImpulsiveNoise"]),
    ],
)
def test_the_model_that_would_help_is_named(changes, models, fitted, monkeypatch):
    if not fitted:  # as for a large network
        monkeypatch.setattr(plausibility, "_CHEAP_SWEEP", 0)
    scenario = replace(CELL, **changes)
    arguments, several = scenario.sample(5)[:4], {"cooperative": scenario.cooperative}
    assert named(*arguments, **several) == models
    cures = [getattr(gfd, name)() for name in models]
    assert named(*arguments, **several, signal=cures) == []
    assert named(*arguments, **several, signal=cures[:1]) == models[1:]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"snr_db": 50, "activity": gfd.FixedCountPrior(1)},
        {"snr_db": None, "interferer_density": 1e-3, "shadowing_db": 8},
        {"num_antennas": 4, "pilot_length": 40},
        {"num_antennas": 128, "pilot_length": 3},
        {"fading": gfd.CorrelatedFading(0.1)},
    ],
)
def test_right_blocks_are_not_accused(changes):
    batch = replace(CELL, **changes).sample(20)
    for blocks in (*(slice(k, k + 1) for k in range(5)), *(slice(k, k + 5) for k in (5, 10, 15))):
        found = named(*(part[blocks] for part in batch[:3]), batch.noise_power)
        assert not {"Beams", "ImpulsiveNoise"} & {*found}


def test_antennas_of_unequal_gain_have_no_spikes():
    batch = CELL.sample(5)
    gains = torch.ones(24).index_fill(0, torch.tensor([3, 10, 17]), 5)
    assert "ImpulsiveNoise" not in named(batch.y * gains, batch.pilots, None, batch.noise_power)


def test_a_wrong_unit_is_still_named_beside_the_model():
    y, pilots, gains, noise, _ = replace(CELL, fading=SCATTERING).sample(5)
    first, second = named(y, pilots, gains / 1000, noise)
    assert "multiply it by 1000" in first
    assert second == "Beams"
    assert named(y, pilots, gains / 1000, noise, signal=gfd.Beams()) == [first]


def test_a_study_of_a_scenario_says_so_once_unless_it_has_the_model():
    def notes(**changes):
        scenario, sweep = replace(CELL, **changes), {"pilot_length": [12, 16]}
        results = gfd.compare(["joint_ml"], scenario, sweep=sweep, realizations=2, progress=False)
        return [note for note in results.notes if "Beams" in note]

    def one_direction(rng, count, antennas):
        return np.exp(2j * np.pi * rng.random((count, 1)) * np.arange(antennas))

    assert len(notes(fading=SCATTERING)) == len(notes(fading=one_direction)) == 1
    assert notes(fading=SCATTERING, signal=gfd.Beams(4)) == []


def test_a_study_of_your_own_blocks_warns():
    batch = replace(CELL, signal=SPIKES).sample(6)
    with pytest.warns(gfd.DataWarning, match="ImpulsiveNoise"):
        gfd.compare(["joint_ml"], batch, progress=False)
