"""The `gfd` command."""

from pathlib import Path

# A wheel carries the configs inside the package; a checkout has them beside it.
_PACKAGE = Path(__file__).parents[1]
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
# What the library raises for a user's mistake. The command prints these as one line.
USER_ERRORS = (ValueError, TypeError, OSError, ImportError, MemoryError)
