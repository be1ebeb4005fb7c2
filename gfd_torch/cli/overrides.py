"""What a user types, in the grammar that Hydra reads."""

import codecs
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

_PATH_KEYS = ("output_dir", "ckpt_path", "scenario.pilots", "name")
_GROUPS = ("scenario", "model", "trainer", "experiment")
_WIDE_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def prepare(words: Sequence[str]) -> list[str]:
    """Expands `--config FILE` into overrides that the other words win over, and quotes paths."""
    from_files: list[str] = []
    flags, typed = [], []
    remaining = iter(words)
    for word in remaining:
        if word == "--config" or word.startswith("--config="):
            from_files += _flatten(_read_yaml(Path(word.partition("=")[2] or next(remaining, ""))))
        elif word.startswith("-") or "=" not in word:
            flags.append(word)
        else:
            typed.append(_quote_paths(word))
    # Hydra wants its overrides in one run, and the last for a key wins.
    return [*from_files, *typed, *flags]


def _quote(text: str) -> str:
    return "'" + re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + ("\\'" if m[2] else ""), text) + "'"


def _quote_paths(word: str) -> str:
    """Hydra's grammar has no accents or brackets outside quotes, and paths do."""
    key, _, value = word.partition("=")
    if key in _PATH_KEYS and value not in ("null", "") and value[0] not in "'\"":
        return f"{key}={_quote(value)}"
    if key.endswith("detectors") and re.fullmatch(r"\[[^\[\]{}'\"]+\]", value):
        return f"{key}=[{','.join(_quote(item.strip()) for item in value[1:-1].split(','))}]"
    return word


def _read_yaml(path: Path) -> Mapping[str, Any]:
    if not path.is_file() or path.stat().st_size > 2**24:
        raise ValueError(
            f"Expected --config to name a YAML file of under 16 MiB, but got {str(path)!r}."
        )
    raw = path.read_bytes()
    encoding = next((name for mark, name in _WIDE_MARKS if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding).replace("\xa0", " ").rstrip("\x1a")
        content = OmegaConf.to_container(OmegaConf.create(text))
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not in UTF-8. Save it again with that encoding.") from None
    except (yaml.YAMLError, AssertionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        raise ValueError(
            f"{path} is not valid YAML{where}: {getattr(error, 'problem', error)}."
        ) from None
    if not isinstance(content, dict):
        raise ValueError(f"Expected {path} to hold `key: value` lines.")
    return {str(key): value for key, value in content.items()}


def _flatten(content: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for name, value in content.items():
        key = f"{prefix}{name}"
        if isinstance(value, dict):
            yield from _flatten(value, f"{key}.")
        elif key in _GROUPS:
            yield f"{key}={'null' if value is None else value}"
        else:
            open_ended = key.startswith(("sweep.only.", "trainer."))
            yield f"{'++' * open_ended}{key}={_literal(value)}"


def _literal(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_literal, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_literal(item)}" for key, item in value.items()) + "}"
    return _quote(value) if isinstance(value, str) else "null" if value is None else str(value)
