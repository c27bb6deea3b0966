"""`python -m nsdp_jax`."""

import sys

from ._cli import main

sys.exit(main())
