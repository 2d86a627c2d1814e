import os
import subprocess
import sys
from pathlib import Path

import pytest

LIMIT = Path("/proc/sys/vm/max_map_count")


@pytest.mark.skipif(
    not LIMIT.exists() or int(LIMIT.read_text()) > 2**18, reason="no low limit on memory maps"
)
def test_fits_of_many_shapes_do_not_run_out_of_memory_maps():
    script = Path(__file__).with_name("near_the_map_limit.py")
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, env=environment)
    assert run.stdout.split() == ["converged"] * 4, run.stderr
