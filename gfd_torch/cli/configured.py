"""`gfd fit` and `gfd evaluate`, under Hydra."""

import difflib
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from functools import partial, update_wrapper
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from gfd_torch.cli import USER_ERRORS
from gfd_torch.cli.overrides import prepare

# A wheel carries the configs inside the package; a checkout has them beside it.
_PACKAGE = Path(__file__).parents[1]
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


class _Failed(BaseException):
    """Carries a task's error past Hydra, which would add lines of its own to it."""


def run(command: str, words: Sequence[str]) -> None:
    original = sys.argv
    task = update_wrapper(partial(_task, command, original), _task)
    sys.argv = [f"gfd {command}", *prepare(words)]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise to us, and we print one line
    try:
        hydra.main(str(CONFIGS), command, version_base="1.3")(task)()
    except _Failed as failed:
        raise failed.args[0] from None
    except (
        HydraException,
        MissingConfigException,
        OmegaConfBaseException,
        yaml.YAMLError,
    ) as error:
        raise ValueError(_one_line(command, error)) from None
    finally:
        sys.argv = original


def _task(command: str, argv: list[str], composed: DictConfig) -> None:
    sys.argv = argv  # Lightning starts the other ranks by running this command again
    try:
        _dispatch(command, composed)
    except USER_ERRORS as error:
        raise _Failed(error) from error


def _dispatch(command: str, composed: DictConfig) -> None:
    config = _whole_numbers(OmegaConf.to_container(composed, resolve=True, throw_on_missing=True))
    _check_keys(command, config)
    if HydraConfig.get().mode == RunMode.MULTIRUN:
        if command == "fit" and (
            config["trainer"]["devices"] != 1 or config["trainer"]["num_nodes"] != 1
        ):
            raise ValueError(
                "--multirun with several devices would hang. Use one device for each job."
            )
        if config["output_dir"]:
            config["output_dir"] = os.path.join(
                str(config["output_dir"]), str(HydraConfig.get().job.num)
            )
    (_fit if command == "fit" else _evaluate)(config)


def _evaluate(config: dict[str, Any]) -> None:
    from gfd_torch.evaluation.peers import launched_peers
    from gfd_torch.evaluation.study import evaluate

    with launched_peers() as peers:
        evaluate(config, peers)


def _fit(config: dict[str, Any]) -> None:
    from gfd_torch._checks import require_integer
    from gfd_torch.evaluation.runs import fingerprint
    from gfd_torch.evaluation.study import evaluate
    from gfd_torch.training.fit import fit

    blocks = require_integer("test_blocks", config["test_blocks"], 0)
    if not (path := fit(config)):
        return
    if blocks:
        # Training further gives another detector, whose table needs a folder of its own.
        folder = path.parent / f"test-{fingerprint([path.read_bytes().hex(), blocks])}"
        evaluate(
            _base("evaluate")
            | {key: config[key] for key in ("scenario", "seed")}
            | {"realizations": blocks, "output_dir": str(folder)}
            | {"detectors": [{"name": str(path), "label": config["name"]}, "joint_ml", "joint_map"]}
        )
    print(f"Exported detector: {path}")


def _base(name: str) -> dict[str, Any]:
    content: Any = OmegaConf.to_container(OmegaConf.load(CONFIGS / f"{name}.yaml"))
    groups = [key for item in content.pop("defaults", []) if isinstance(item, dict) for key in item]
    return dict.fromkeys(groups) | content


def _whole_numbers(value: Any) -> Any:
    """So that realizations=2e3 works, and 200.0 names the same run as 200."""
    if isinstance(value, dict):
        return {key: _whole_numbers(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_whole_numbers, value))
    return (
        int(value)
        if isinstance(value, float) and value.is_integer() and abs(value) < 2**53
        else value
    )


def _keys(config: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in config.items():
        yield f"{prefix}{key}"
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")


def _known_keys(command: str) -> list[str]:
    return list(_keys(_base(command) | {"scenario": _base("scenario/paper")}))


def _check_keys(command: str, config: Mapping[str, Any]) -> None:
    """Hydra merges an experiment file's keys unchecked, so a misspelt one would be ignored."""
    known, given = _known_keys(command), list(_keys(config))
    for key in given:
        if key not in known and not key.startswith(("model.", "trainer.", "sweep.only.")):
            raise ValueError(_unknown(command, key))
    for key in known:
        if key not in given and key != "experiment":
            raise ValueError(f"The config lacks `{key}`. Set the keys of a section one by one.")


def _unknown(command: str, key: str) -> str:
    known = _known_keys(command)
    close = [name for name in known if name.endswith(f".{key}")] or difflib.get_close_matches(
        key, known, 1
    )
    hint = f"Did you mean `{close[0]}`?" if close else f"`gfd {command} --help` lists them."
    if key.startswith(("trainer.", "sweep.only")):
        hint = f"To add it, write +{key}=..."
    return f"`gfd {command}` has no key `{key}`. {hint}"


def _one_line(command: str, error: Exception) -> str:
    text = str(error).strip()
    if options := getattr(error, "options", None):
        return (
            f"There is no {getattr(error, 'missing_cfg_file', '')}. Choose from "
            f"{', '.join(options)}."
        )
    if "In 'experiment/" in text and "Could not override" in text:
        return (
            f"That experiment is not for `gfd {command}`. Its first lines say which command "
            "runs it."
        )
    if unknown := re.search(r"Could not override '([^'@]+)", text):
        return _unknown(command, unknown[1])
    cause = f" {str(error.__cause__).splitlines()[0]}" if str(error.__cause__ or "") else ""
    return (
        f"The config cannot be read: {text.split('See https')[0][:300]}{cause}. Write "
        "key=value, and lists as [a,b]."
    )
