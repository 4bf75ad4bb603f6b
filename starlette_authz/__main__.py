"""`python -m starlette_authz` is `starlette-authz`."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
