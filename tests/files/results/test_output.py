from pathlib import Path

import pytest

QUICK = "design --coils maps.nii --target img.npy --K 3 --solver lsmp"


PULSE = "--pulse spokes --flip-deg 10 --slice-mm 5 --b1-units nT/V"


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError(28, "No space left on device")])
def test_a_failed_run_leaves_earlier_results_whole(files, run, monkeypatch, failure):
    run(QUICK, "--no-report --out out")
    before = contents("out")

    def fail(*_):
        raise failure

    monkeypatch.setattr("ptxdesign.jobs.saving._write_report", fail)
    for out in ("--out out", ""):
        run(QUICK, "--K 2", out, status=130 if failure is KeyboardInterrupt else 2)
    assert contents("out") == before and not Path("ptxdesign-001").exists()


def test_a_new_design_takes_the_old_pulse_away_and_nothing_else(files, run):
    run(QUICK, PULSE, "--no-report --out out")
    Path("out/notes.txt").write_text("mine")
    run(QUICK, "--no-report --out out")
    assert set(contents("out")) == {"design.npz", "summary.json", "notes.txt", ".ptxdesign-files.json"}
