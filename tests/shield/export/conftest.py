import os
import shutil

import pytest


@pytest.fixture(scope="session")
def cc():
    if not shutil.which("cc"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("there is no C compiler, cc")
