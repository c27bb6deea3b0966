"""`python -m nsdp_jax`."""

import sys

from ._api.cli import main

sys.exit(main())
