import sys

from factorjax.cli import main

sys.exit(main())
