"""`python -m gfd_torch`, which is the same as `gfd`."""

import sys

from gfd_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
