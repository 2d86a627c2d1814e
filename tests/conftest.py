import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(scope="session")
def real_data():
    """The folder of third-party data files."""
    folder = os.environ.get("FACTORJAX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("FACTORJAX_DATA does not name a folder with the third-party data")
    return Path(folder)
