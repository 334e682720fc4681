import sys

from jchb.cli import main

sys.exit(main())
