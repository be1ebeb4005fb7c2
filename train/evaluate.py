"""The same as `gfd evaluate`."""

import sys

from gfd_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
