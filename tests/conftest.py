import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from hippo_bids.cli.environment import forbid_telemetry

forbid_telemetry()
settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real scans."""
    folder = os.environ.get("HIPPO_BIDS_TEST_DATA")
    if not folder:
        pytest.skip("HIPPO_BIDS_TEST_DATA does not name the folder of real scans")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def hippo_bids():
    """Run the real command and check its exit status, and that it shows no traceback."""

    def run(*arguments, status=0):
        command = [sys.executable, "-m", "hippo_bids", *map(str, arguments)]
        result = subprocess.run(command, capture_output=True, text=True, timeout=600)
        result.output = result.stdout + result.stderr
        assert result.returncode == status, result.output
        assert "Traceback" not in result.output, result.output
        return result

    return run
