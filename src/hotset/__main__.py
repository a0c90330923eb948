"""`python -m hotset`."""

import sys

from hotset.cli import main

sys.exit(main())
