"""Letting a package's imports be its only list of names."""

from collections.abc import Mapping
from typing import Any


def exported_names(namespace: Mapping[str, Any]) -> list[str]:
    """The library's classes and functions that a package has imported."""
    return sorted(
        name
        for name, value in namespace.items()
        if not name.startswith("_")
        and callable(value)
        and getattr(value, "__module__", __name__) != __name__
    )


def by_name(namespace: Mapping[str, Any]) -> dict[str, Any]:
    """The classes that declare a `name` of their own."""
    classes = [value for value in namespace.values() if isinstance(value, type)]
    return {cls.__dict__["name"]: cls for cls in classes if cls.__dict__.get("name")}
