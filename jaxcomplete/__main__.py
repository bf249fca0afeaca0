"""`python -m jaxcomplete` is the `jaxcomplete` command."""

import sys

from jaxcomplete.cli import main

if __name__ == "__main__":
    sys.exit(main())
