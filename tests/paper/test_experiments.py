from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ptxdesign.paper import figures, trials
from ptxdesign.paper.excitation import solver_run
from ptxdesign.paper.store import Run


def test_instances_follow_the_papers_recipe():
    clean = trials.instance(0, 0, 4000, 3, 5)
    assert len(clean.profile) == 5
    assert_allclose(np.linalg.norm(clean.F, axis=1), 1, atol=1e-12)
    noisy = trials.instance(0, 0, 4000, 3, 5, snr_db=10)
    signal = np.einsum("pmn,np->m", noisy.F, noisy.G)
    assert np.sum((noisy.d - signal) ** 2) / np.sum(signal**2) == pytest.approx(0.1, rel=0.1)


def test_easy_cells_recover_everything():
    rows = trials.noiseless_cell({"M": 40, "P": 1, "seed": 0, "trials": 2, "lambdas": 40})
    rows += trials.noisy_cell({"K": 1, "snr_db": 30, "seed": 0, "trials": 2})
    assert len(rows) == 14 and {row["recovered"] for row in rows} == {1.0}


def test_a_run_resumes_and_writes_three_formats(files):
    run = Run(Path("out"), False, 0, 1, None)
    task = {
        "inputs": {"coils": str(files / "maps.nii"), "target": str(files / "img.npy")},
        "solver": "lsmp",
        "seed": 0,
        "counts": [1, 17],
    }
    (first,) = run.results(solver_run, [task], "")
    assert first["errors"][1]["error_l2"] < first["errors"][0]["error_l2"]
    (files / "maps.nii").unlink()
    assert run.results(solver_run, [task], "") == [first]
    run.save("errors", first["errors"], figures.curves(first["errors"], "K", "error_l2"))
    assert {path.name for path in Path("out").glob("[!.]*")} == {"cache", "errors.csv", "errors.pdf", "errors.png"}
