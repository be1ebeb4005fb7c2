"""The `gfd` command."""
