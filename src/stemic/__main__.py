import sys

from stemic.cli import main

sys.exit(main())
