"""What a user types, in the grammar that Hydra reads."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf

OPEN_SECTIONS = (
    *("trainer.", "sweep.", "measures.", "data.source."),
    *("data.variables.", "data.axes.", "data.options."),
    *("scenario.signal.", "data.signal."),
    *("loss.", "optimizer."),
)
_PATH_KEYS = (
    *("name", "output_dir", "ckpt_path", "model.name", "loss", "optimizer"),
    *("scenario.pilots", "scenario.fading.function", "scenario.signal.model"),
    *("data.source", "data.signal.model"),
)
_GROUPS = ("scenario", "model", "trainer", "experiment")
_HIDDEN = "\ue000{"  # a character for private use


def prepare(command: str, words: Sequence[str]) -> list[str]:
    """Expands `--config FILE` into overrides that the other words win over, and quotes paths."""
    from_files: list[str] = []
    flags, typed = [], []
    remaining = iter(words)
    for word in remaining:
        if word == "--config" or word.startswith("--config="):
            content = _read_yaml(Path(word.partition("=")[2] or next(remaining, "")))
            from_files += (line.replace(_HIDDEN, "${") for line in _flatten(content))
        elif word.startswith("-") or "=" not in word:
            flags.append(word)
        else:
            typed.append(word)
    overrides = [_keep_labels(_short_form(word)) for word in (*from_files, *typed)]
    if command == "fit":
        overrides = _own_model(overrides)
    multirun = "--multirun" in flags or "-m" in flags
    # Hydra wants its overrides in one run, and the last for a key wins.
    return [*(_quote_paths(word, multirun) for word in overrides), *flags]


def swept_keys(overrides: Sequence[str]) -> list[str]:
    """Those that --multirun gives several values."""
    with suppress(HydraException):  # Hydra reports it when its turn comes
        words = [word for word in overrides if "=" in word and not word.startswith("-")]
        parsed = OverridesParser.create().parse_overrides(words)
        return [override.key_or_group for override in parsed if override.is_sweep_override()]
    return []


def _short_form(word: str) -> str:
    """data=FILE stands for data.source=FILE, and keys of the user's choice need no plus sign."""
    key, _, value = word.partition("=")
    if key.lstrip("+") == "data" and (not value.startswith("{") or "_target_" in value):
        return f"data.source={value}"
    chosen = "data.variables.", "data.axes.", "data.options.", "sweep.", "measures."
    return f"++{word}" if f"{key}.".startswith(chosen) else word


def _keep_labels(word: str) -> str:
    """In a label, ${ starts mathematics, which OmegaConf would take for an interpolation."""
    quoted = r"""label\s*:\s*(['"])(?:\\.|(?!\1).)*\1"""
    return re.sub(quoted, lambda label: re.sub(r"(?<!\\)\$\{", r"\\${", label[0]), word)


def _own_model(overrides: list[str]) -> list[str]:
    """model=mine.py:Net and model._target_=… start from no built-in model's keys."""
    rewritten, chosen = [], []
    for word in overrides:
        key, _, value = word.partition("=")
        if key.lstrip("+") == "model._target_" or (key == "model" and re.search(r":|\.py$", value)):
            chosen = ["model=own"]
            word = f"model.name={value}" if key == "model" else f"model._target_={value}"
        rewritten.append(word)
    if not chosen:
        return overrides
    return chosen + [re.sub(r"^\+*(model\.(?!name=))", r"++\1", word) for word in rewritten]


def _quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _quote_paths(word: str, multirun: bool) -> str:
    """Hydra's grammar has no accents or brackets outside quotes, and paths do."""
    key, _, value = word.partition("=")
    is_path = key in _PATH_KEYS or key.startswith(("++data.variables.", "++measures."))
    if is_path and value not in ("null", "") and value[0] not in "'\"" and "_target_" not in value:
        return f"{key}={','.join(map(_quote, value.split(',') if multirun else [value]))}"
    if key.endswith(("detectors", "measures")) and re.fullmatch(r"\[[^\[\]{}'\"]+\]", value):
        return f"{key}=[{','.join(_quote(item.strip()) for item in value[1:-1].split(','))}]"
    return word


def _read_yaml(path: Path) -> Mapping[str, Any]:
    if not path.is_file() or path.stat().st_size > 2**24:
        raise ValueError(
            f"Expected --config to name a YAML file of under 16 MiB, but got {str(path)!r}."
        )
    raw = path.read_bytes()
    try:
        text = raw.decode(json.detect_encoding(raw)).replace("\xa0", " ").rstrip("\x1a")
        # OmegaConf refuses a ${ that is no interpolation, so it is hidden while the file is read.
        content = OmegaConf.to_container(OmegaConf.create(text.replace("${", _HIDDEN)))
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not in UTF-8. Save it again with that encoding.") from None
    except (yaml.YAMLError, AssertionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        raise ValueError(
            f"{path} is not valid YAML{where}: {getattr(error, 'problem', error)}."
        ) from None
    if not isinstance(content, dict) or not content:
        raise ValueError(f"{path} sets nothing. Expected it to hold `key: value` lines.")
    return {str(key): value for key, value in content.items()}


def _flatten(content: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for name, value in content.items():
        key = f"{prefix}{name}"
        if key == "data" and isinstance(value, dict) and "_target_" in value:
            yield f"data={_literal(value)}"
        elif isinstance(value, dict):
            yield from _flatten(value, f"{key}.")
        elif key in ("scenario", "model", "trainer") and value is None:
            raise ValueError(f"The section `{key}` is empty. Indent its keys, or leave it out.")
        elif key in _GROUPS:
            yield f"{key}={'null' if value is None else value}"
        else:
            open_ended = key.startswith(OPEN_SECTIONS)
            yield f"{'++' * open_ended}{key}={_literal(value)}"


def _literal(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_literal, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_literal(item)}" for key, item in value.items()) + "}"
    return _quote(value) if isinstance(value, str) else "null" if value is None else str(value)
