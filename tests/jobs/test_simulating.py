import json
from pathlib import Path

import numpy as np
import pytest

import ptxdesign

QUICK = "design --coils maps.nii --target img.npy --K 3 --solver lsmp"


PULSE = "--pulse spokes --flip-deg 10 --slice-mm 5 --b1-units nT/V"


def test_flags_override_the_scanner_file_and_simulate_checks_limits(files, run):
    Path("site.toml").write_text("max_grad = 12\nmax_slew = 60\n")
    assert "SAR was not checked" in run(QUICK, PULSE, "--scanner site.toml --max-slew 90 --out out --no-report").stdout
    pulse = ptxdesign.load_pulse("out/pulse.npz")
    assert 11 < np.abs(pulse.gradient).max() <= 12 and 85 < pulse.peak_slew <= 90
    play = "simulate out/pulse.ini --coils maps.nii --target img.npy --b1-units nT/V --out out"
    run(play)
    played, designed = (json.loads(Path(f"out/{name}.json").read_text()) for name in ("simulation", "summary"))
    assert played["played_nrmse"] == pytest.approx(designed["pulse"]["played_nrmse"], abs=1e-5)
    assert np.nanmean(np.load("out/simulation.npz")["flip_deg_0"]) == pytest.approx(played["mean_flip_deg"], rel=1e-9)
    assert Path("out/simulation_slice_profile.png").is_file()
    assert "slew rate" in run(play, "--scanner site.toml --no-report", status=3).stderr
