"""`python -m torch_cmawm`."""

import sys

from torch_cmawm.cli import main

if __name__ == "__main__":
    sys.exit(main())
