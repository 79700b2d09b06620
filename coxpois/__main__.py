"""`python -m coxpois` is the `coxpois` command."""

from coxpois.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
