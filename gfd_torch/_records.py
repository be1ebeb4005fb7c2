"""Named tuples that can gain attributes, while programs go on unpacking the fields they had."""

from typing import Any, ClassVar, Self


class WithExtras:
    """A base for such a tuple, before its NamedTuple. Each extra is None unless it is given."""

    _extras: ClassVar[tuple[str, ...]] = ()

    def __new__(cls, *fields: Any, **named: Any) -> Self:
        extras = {name: named.pop(name) for name in cls._extras if name in named}
        made = super().__new__(cls, *fields, **named)
        vars(made).update({name: value for name, value in extras.items() if value is not None})
        return made

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | vars(self) | changes)  # type: ignore[attr-defined]
