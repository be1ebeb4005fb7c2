"""Named tuples that can gain attributes, while programs go on unpacking the fields they had."""

from typing import Any, Self


class WithExtras:
    """A base for such a tuple, before its NamedTuple. Any further keyword becomes an attribute,
    unless it is None."""

    def __new__(cls, *fields: Any, **named: Any) -> Self:
        unpacked = {name: named.pop(name) for name in cls._fields if name in named}  # type: ignore[attr-defined]
        made = super().__new__(cls, *fields, **unpacked)
        vars(made).update({name: value for name, value in named.items() if value is not None})
        return made

    def as_dict(self) -> dict[str, Any]:
        """Every field by name: those that it unpacks to, and the further ones that it has."""
        return self._asdict() | vars(self)  # type: ignore[attr-defined]

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self.as_dict() | changes)
