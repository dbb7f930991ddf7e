import sys

from mckendrick.cli.main import main

sys.exit(main())
