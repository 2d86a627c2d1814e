"""The library's version, where any module can import it."""

import time

__version__ = "0.1.0"
#: A source file changed after this moment may differ from the code that is running.
IMPORTED_AT = time.time()
