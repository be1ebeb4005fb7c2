"""`gfd fit` and `gfd evaluate`, under Hydra."""

import difflib
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from functools import partial, update_wrapper
from typing import Any, NamedTuple

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from gfd_torch.cli import CONFIGS, USER_ERRORS
from gfd_torch.cli.overrides import OPEN_SECTIONS, prepare, swept_keys

# Keys that may change between two starts of one run, and so do not name its folder.
_FREE_KEYS = (
    *("trainer", "patience", "ckpt_path", "test_blocks", "data.workers"),
    *("batch_size", "false_alarm_rate", "measures"),
)


class _Failed(BaseException):
    """Carries a task's error past Hydra, which would add lines of its own to it."""


class _Launch(NamedTuple):
    command: str
    argv: list[str]
    process: int
    swept: list[str]


def run(command: str, words: Sequence[str]) -> None:
    original = sys.argv
    overrides = prepare(command, words)
    launch = _Launch(command, original, os.getpid(), swept_keys(overrides))
    task = update_wrapper(partial(_task, launch), _task)
    sys.argv = [f"gfd {command}", *overrides]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise to us, and we print one line
    try:
        hydra.main(str(CONFIGS), command, version_base="1.3")(task)()
    except _Failed as failed:
        raise failed.args[0] from None
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise ValueError(_one_line(command, error)) from None
    finally:
        sys.argv = original


def _task(launch: _Launch, composed: DictConfig) -> None:
    sys.argv = launch.argv  # Lightning starts the other ranks by running this command again
    try:
        _dispatch(launch, composed)
    except USER_ERRORS as error:
        if os.getpid() == launch.process:
            raise _Failed(error) from error
        # In a cluster's job, Hydra brings an ordinary error home, and the launcher prints it.
        print(f"gfd: {error}", file=sys.stderr)
        raise ValueError(str(error)) from None


def _dispatch(launch: _Launch, composed: DictConfig) -> None:
    config = _whole_numbers(OmegaConf.to_container(composed, resolve=True, throw_on_missing=True))
    usual = _usual(launch.command)
    if isinstance(config.get("data"), str):  # as an experiment file may have it
        config["data"] = usual["data"] | {"source": config["data"]}
    _fill_in(config, usual)
    _check_keys(launch.command, config)
    has_data = config["data"]["source"] is not None
    typed = [word for word in HydraConfig.get().overrides.task if word.startswith("scenario")]
    if typed and has_data:
        raise ValueError(f"`data` takes the place of the scenario, so {typed[0]} has no effect.")
    if HydraConfig.get().mode == RunMode.MULTIRUN:
        _keep_job_apart(launch, config)
    from gfd_torch.cli import runners

    if launch.command == "fit":
        return runners.train(config)
    if has_data and config["detectors"] == usual["detectors"]:
        config["detectors"] = ["covariance_ml", "joint_ml"]
        print("Comparing the detectors that need no priors. For others, set `detectors`.")
    runners.evaluate(config)


def _keep_job_apart(launch: _Launch, config: dict[str, Any]) -> None:
    from gfd_torch._fingerprint import fingerprint

    hydra_config = HydraConfig.get()
    if launch.command == "fit" and (
        config["trainer"]["devices"] != 1 or config["trainer"]["num_nodes"] != 1
    ):
        raise ValueError("--multirun with several devices would hang. Use one device for each job.")
    swept = {*launch.swept, *(key.lstrip("+") for key in hydra_config.sweeper.get("params") or {})}
    own = [
        word
        for word in hydra_config.overrides.task
        if (key := word.partition("=")[0].lstrip("+~")) in swept and key.startswith(_FREE_KEYS)
    ]
    if config["output_dir"]:
        config["output_dir"] = os.path.join(str(config["output_dir"]), str(hydra_config.job.num))
    elif own:
        config["name"] = f"{config['name']}-{fingerprint(own)}"


def _load(name: str) -> Any:
    return OmegaConf.to_container(OmegaConf.load(CONFIGS / f"{name}.yaml"))


def _usual(command: str) -> dict[str, Any]:
    """The command's keys with their defaults. Of its groups, only the scenario is filled in."""
    content = _load(command)
    groups = [key for item in content.pop("defaults") if isinstance(item, dict) for key in item]
    content["data"] = _load("own_data")["data"] | content.get("data", {})
    return dict.fromkeys(groups) | content | {"scenario": _load("scenario/paper")}


def _fill_in(config: dict[str, Any], defaults: Mapping[str, Any]) -> None:
    """A user's own copy of a config lacks the keys that later releases added."""
    for key, default in defaults.items():
        if isinstance(config.setdefault(key, default), dict) and isinstance(default, dict):
            _fill_in(config[key], default)
        elif config[key] is None and isinstance(default, dict):
            config[key] = default


def _whole_numbers(value: Any) -> Any:
    """So that realizations=2e3 works, and 200.0 names the same run as 200."""
    if isinstance(value, dict):
        return {key: _whole_numbers(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_whole_numbers, value))
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return int(value) if is_whole else value


def _keys(config: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in config.items():
        yield f"{prefix}{key}"
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")


def _known_keys(command: str) -> list[str]:
    return list(_keys(_usual(command)))


def _check_keys(command: str, config: Mapping[str, Any]) -> None:
    """Hydra merges an experiment file's keys unchecked, so a misspelt one would be ignored."""
    known, given = _known_keys(command), list(_keys(config))
    for key in given:
        if key not in known and not key.startswith(("model.", *OPEN_SECTIONS)):
            raise ValueError(_unknown(command, key))
    for key in known:
        if key not in given and key != "experiment":
            raise ValueError(f"The config lacks `{key}`. Set the keys of a section one by one.")


def _unknown(command: str, key: str) -> str:
    known = _known_keys(command)
    if command == "fit":
        known += _keys({"trainer": _load("trainer/cpu")})
    close = [name for name in known if name.endswith(f".{key}")]
    close += difflib.get_close_matches(key, known, 1)
    hint = f"Did you mean `{close[0]}`?" if close else f"`gfd {command} --help` lists them."
    if ".signal." in key:
        hint += f" For an argument of your own signal model, write +{key}=..."
    elif key.startswith(OPEN_SECTIONS):
        hint = f"To add it, write +{key}=..."
    return f"`gfd {command}` has no key `{key}`. {hint}"


def _one_line(command: str, error: Exception) -> str:
    text = str(error).strip()
    if options := getattr(error, "options", None):
        missing = getattr(error, "missing_cfg_file", "")
        return f"There is no {missing}. Choose from {', '.join(options)}."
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
