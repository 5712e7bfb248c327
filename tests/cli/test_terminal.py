import subprocess
import sys
from pathlib import Path

import pytest

QUICK = "design --coils maps.nii --K 1 --solver mp --no-report --out out"


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("words", [QUICK, "--help"])
def test_a_full_standard_output_gets_one_message_and_costs_no_results(files, words):
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "ptxdesign", *words.split()]
        result = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    (message,) = result.stderr.splitlines()
    assert result.returncode == 2 and "No space left" in message
    assert Path("out/summary.json").exists() == (words == QUICK)
