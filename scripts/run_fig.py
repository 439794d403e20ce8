"""Make the paper's figures, or those named: `python scripts/run_fig.py --help`."""

import sys

from xlsim.study.cli import main

if __name__ == "__main__":
    sys.argv.insert(1, "fig")
    sys.exit(main())
