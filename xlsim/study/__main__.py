"""`python -m xlsim.study` is the `xlsim` command."""

from xlsim.study.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
