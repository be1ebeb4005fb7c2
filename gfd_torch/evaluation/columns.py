"""How a measured column of a study's results is named and shown."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Column:
    """
    Attributes:
        name: Its key in a row.
        label: For an axis or a LaTeX header. Braces in a built-in one take a row's values.
        scale: "log" for a rate that may be small, "linear", "db" for a value in decibels, or
            "power" for a ratio that is stored as it is and drawn in decibels.
        bounds: The columns of its 95% interval, if it has one.
        heading: For the printed table. None leaves it out of that.
        cure: What to do if a study has no value for it.
    """

    name: str
    label: str
    scale: str = "log"
    bounds: tuple[str, str] | None = None
    heading: str | None = None
    cure: str = ""

    @property
    def names(self) -> tuple[str, ...]:
        """Its own, and those of its `bounds`."""
        return self.name, *(self.bounds or ())


def bounds_of(name: str) -> tuple[str, str]:
    return f"{name}_low", f"{name}_high"
