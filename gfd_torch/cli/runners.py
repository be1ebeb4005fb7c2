"""`gfd evaluate` and `gfd fit`: a config in, one call out, and its result printed."""

import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from gfd_torch._checks import require_choice, require_integer
from gfd_torch._fingerprint import fingerprint
from gfd_torch.cli import objects
from gfd_torch.cli.reports import redraw
from gfd_torch.methods import DetectorError
from gfd_torch.reporting.results import Results, write_panels
from gfd_torch.runs import RunFolder
from gfd_torch.simulation import Scenario
from gfd_torch.sources import Mixture
from gfd_torch.sources.opening import open_source
from gfd_torch.sources.simulated import Simulated
from gfd_torch.studies.budget import USUAL_BLOCKS
from gfd_torch.studies.compare import compare
from gfd_torch.studies.processes import launched_group
from gfd_torch.training.fit import fit

_PASSED_ON = (
    *("realizations", "cooperative_realizations", "target_errors", "tuning_share", "seed"),
    *("false_alarm_rate", "channels", "budget", "rare", "genie"),
    *("batch_size", "device", "precision"),
)


def evaluate(config: dict[str, Any]) -> None:
    require_choice("measure", config["measure"], ("errors", "interference"))
    sweep, only = objects.sweep_from(config["sweep"]), config["sweep"]["only"]
    source, runs = objects.source_from(config), objects.CommandFolder(config)
    if config["measure"] == "interference":
        return _measure_interference(config, source, sweep, runs)
    if int(os.environ.get("SLURM_PROCID", 0)) == 1 and "WORLD_SIZE" not in os.environ:
        warnings.warn(
            "srun started several tasks, and each runs the whole study. To share its blocks, start "
            "it with torchrun.",
            stacklevel=2,
        )
    detectors = objects.detectors_from(config["detectors"], config["extra_detectors"])
    settings = {key: config[key] for key in _PASSED_ON}
    settings["measures"] = objects.measures_from(config["measures"])
    run = partial(_compare, detectors, source, only=only, **settings)
    if not (each := config["sweeps"]):
        run(sweep=sweep, output_dir=runs)
        return
    if sweep or not all(
        isinstance(one, dict) and one.keys() == {"field", "values"} for one in each
    ):
        raise ValueError("`sweeps` is a list of {field: ..., values: [...]}, in place of `sweep`.")
    named = {key: value for key, value in config.items() if key not in ("batch_size", "device")}
    root = Path(str(config["output_dir"] or f"outputs/{config['name']}-{fingerprint(named)}"))
    studies = []
    for one in each:
        folder = objects.CommandFolder(config, root / str(one["field"]))
        studies.append(run(sweep={one["field"]: one["values"]}, output_dir=folder))
    if launched_group().rank == 0:
        print("All the sweeps:", *write_panels(studies, root))


def train(config: dict[str, Any]) -> None:
    blocks = require_integer("test_blocks", config["test_blocks"], 0)
    source: Any = objects.source_from(config)
    runs = objects.CommandFolder(config)
    network, options = objects.network_from(config["model"])
    sizes = ("batch_size", "steps_per_epoch", "validation_blocks", "workers", "soft_labels")
    detector = fit(
        network,
        source,
        options=options,
        output_dir=runs,
        **{key: config[key] for key in ("patience", "seed", "precision", "ckpt_path")},
        **{key: config["data"][key] for key in sizes},
        **config["optimiser"],
        **objects.training_from(config),
    )
    group, path = launched_group(), runs.path / "detector.npz"
    # A network says who is active, and a table under PilotChoice needs their pilots too.
    has_table = blocks and detector.signal_model.choices == 1
    if has_table and all(detector.training_record.get("held_out", {}).values()):
        # Training further gives another detector, whose table needs a folder of its own.
        name = group.from_leader(lambda: f"test-{fingerprint([path.read_bytes().hex(), blocks])}")
        if isinstance(source, Mixture):  # the table is on the config's own scenario
            source = Simulated(objects.scenario_from(config["scenario"]))
            detector = detector.adapted(source.priors())
        opened = open_source(source, config["seed"], 1.25 * blocks)
        rivals = {"joint_ml": "joint_ml"}
        with suppress(ValueError):  # the user's blocks may come with no priors
            _ = opened.activity_prior(), opened.interference_prior()
            rivals |= {"joint_map": "joint_map"} if opened.known_gains else {}
        label = str(config["name"])
        _compare(
            {f"{label} (trained)" if label in rivals else label: detector} | rivals,
            opened,
            realizations=blocks,
            seed=config["seed"],
            output_dir=objects.CommandFolder(config, runs.path / name),
        )
    if group.rank == 0:
        if (curve := runs.path / "learning_curve.png").exists():
            print(f"Learning curve: {curve}")
        print(f"Exported detector: {path}")


def _compare(detectors: Mapping[str, Any], source: Any, **settings: Any) -> Results:
    try:
        results = compare(detectors, source, **settings)
    except DetectorError as error:
        if error.results and error.results.rows:
            _show(error.results, error.results.folder, error.results.saved_plots)
        raise
    _show(results, results.folder, results.saved_plots)
    return results


def _show(table: Results | str, folder: Path | None, plots: list[Path]) -> None:
    if launched_group().rank == 0 and folder:
        print(f"{table}\n\nTables: {folder / 'results.csv'}\nPlots:  {', '.join(map(str, plots))}")


def _measure_interference(
    config: Mapping[str, Any], source: Any, sweep: Any, runs: RunFolder
) -> None:
    from gfd_torch.studies.interference import measure_interference

    if int(os.environ.get("WORLD_SIZE", 1)) > 1:
        raise ValueError("measure=interference runs in one process. Start it without torchrun.")
    if not isinstance(source, Scenario):
        raise ValueError("measure=interference simulates a scenario, so leave `data` out.")
    blocks = USUAL_BLOCKS if config["realizations"] is None else config["realizations"]
    folder, table = measure_interference(source, sweep, blocks, config["seed"], runs)
    _show(table, folder, redraw(folder))
