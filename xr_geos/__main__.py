"""`python -m xr_geos`: the command, where its script is not on the path."""

import sys

from xr_geos.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
