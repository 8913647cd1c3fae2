"""`python -m rmpc` is the command `rmpc`."""

from rmpc.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
