"""The release number, kept here so that any part of the package can import it."""

__version__ = "0.2.0"
