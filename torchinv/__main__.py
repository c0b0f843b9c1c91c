"""`python -m torchinv`."""

import sys

from torchinv.cli import main

if __name__ == "__main__":
    sys.exit(main())
