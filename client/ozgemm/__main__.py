import sys

from ozgemm.cli.main import main

sys.exit(main())
