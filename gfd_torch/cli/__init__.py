"""The `gfd` command."""

# What the library raises for a user's mistake. The command prints these as one line.
USER_ERRORS = (ValueError, TypeError, OSError, ImportError, MemoryError)
