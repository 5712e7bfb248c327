from pathlib import Path

import cases


def test_inspect(files, run, case):
    cases.nifti(files / "lps.nii", case.values, case.moved(flip=(-1, -1, 1)).affine)
    said = run("inspect lps.nii --plot channels.png").stdout
    assert (
        "4 channels on 14 x 16 x 1 voxels of 12 x 12 x 12 mm, LPS" in said and f"FOX: {case.mask.sum()} voxels" in said
    )
    assert Path("channels.png").stat().st_size > 10_000
    assert "needs --voxel-mm" in run("inspect", cases.npy(files / "m.npy", case.values)).stdout
    assert f"a mask of {case.mask.sum()} voxels" in run("inspect", cases.npy(files / "mask.npy", case.mask)).stdout
    unclear = run("inspect", cases.npz(files / "two.npz", a=case.values, b=case.values), status=2)
    assert "b: 14 x 16 x 1 x 4 complex64" in unclear.stdout and "FILE:NAME" in unclear.stderr
