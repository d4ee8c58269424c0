"""The `femepi` command: arguments, progress and exit status."""
