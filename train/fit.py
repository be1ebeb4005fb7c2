"""The same as `gfd fit`."""

import sys

from gfd_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
