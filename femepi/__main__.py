"""`python -m femepi` is the `femepi` command."""

from femepi._command.main import main

if __name__ == "__main__":
    main()
