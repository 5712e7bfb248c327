import json
from pathlib import Path

import numpy as np
import pytest

import cases
from hidden_site import PHANTOM, Site

MAPS = "--coils maps.nii --b1-units nT/V"


@pytest.fixture(autouse=True)
def _maps(_in_scratch_folder):
    cases.nifti("maps.nii", PHANTOM.values, PHANTOM.affine)


def test_from_maps_to_a_scanner_file_and_no_further_than_the_evidence(run):
    assert "channel order" in run("calibrate", MAPS, "--out test --width single").output
    assert {"pulse.npz", "pulse.ini", "test_pulse.png", "test_pulse.html"} < {
        path.name for path in Path("test").iterdir()
    }
    np.save("<b>flip.npy", Site("SLA", (1, 2, 3, 4, 0)).measure("test/pulse.ini", b0=False))
    printed = run("calibrate test/pulse.ini --measured <b>flip.npy --out test", MAPS).output
    assert "Axes      SLA" in printed and "Channels  1,2,3,4,0" in printed and "Rotation  not known" in printed
    assert 'gradient_axes = "SLA"' in Path("test/scanner.toml").read_text() and Path("test/pulse.ini").exists()
    page = Path("test/calibration.html").read_text()
    assert "Runner-up" in page and "&lt;b&gt;flip.npy" in page and "data:image/png" in page

    again = "calibrate test/pulse.ini --no-report --out test"
    assert "this is an input" in run(again, MAPS, "--scanner test/scanner.toml", status=2).output
    assert "No setting fits" in run(again, MAPS, status=3).output  # the test pulse is anything but even
    assert not Path("test/scanner.toml").exists() and not json.loads(Path("test/calibration.json").read_text())["fits"]


def test_what_is_refused(run):
    assert "needs the pulse" in run("calibrate --measured flip.npy", MAPS, status=2).output
    assert "at most 60°" in run("calibrate --flip-deg 90", MAPS, status=2).output
    Path("design.npz").touch()
    assert "holds a design" in run("calibrate --out .", MAPS, status=2).output
