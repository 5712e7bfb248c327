from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ptxdesign import InputError, load_pulse
from ptxdesign.files.pulses import describe_pulse

VOLTS = np.array([[0, 10], [40, 20], [30, 5], [8, 0]]) * np.exp(1j * np.array([0.5, -2]))
GRADIENT = np.array([[0, 0, 1], [0.5, 0, 2], [0, -1, 1], [0, 0, 0]])


def ini(*keys, scale=1, gradient=GRADIENT, samples=4, peak=40, first=0):
    lines = [
        "; a lab's pulse",
        "[pTXPulse]",
        "NUsedChannels = 2",
        f"MaxAbsRF = {peak}\t# volts",
        f"Samples = {samples}",
    ]
    lines += ["NominalFlipAngle = -1", *keys]
    if gradient is not None:
        lines += ["[Gradient]\t# Gx Gy Gz", *(f"G[{n}]=\t{x}\t{y}\t{z}" for n, (x, y, z) in enumerate(gradient, first))]
    for channel, volts in enumerate(VOLTS.T):
        lines += [f"[pTXPulse_ch{channel}]"]
        lines += [f"RF[{n}] = {abs(v) * scale} {np.angle(v)}" for n, v in enumerate(volts, first)]
    Path("a.ini").write_text("\r\n".join(lines))
    return "a.ini"


@pytest.mark.parametrize(
    "form", [{}, {"scale": 1 / 40}, {"scale": 1 / 200, "peak": 200}, {"peak": 50}, {"first": 1}], ids=str
)
def test_published_magnitudes(form):
    pulse = load_pulse(ini("Oversampling = 1 #none", "RotMat = 1;0;0,0;1;0,0;0;1", **form))
    assert_allclose(pulse.rf, VOLTS, atol=1e-12)
    assert pulse.gradient.tolist() == GRADIENT.tolist() and pulse.dt == 1e-5 and pulse.flip_deg is None
    assert (pulse.peak_gradient, pulse.peak_slew) == pytest.approx((2, 100), rel=1e-12)


@pytest.mark.parametrize(
    ("keys", "rows", "samples", "dt_us"),
    [
        (["TimeStep = 5"], 4, 4, 5),
        (["GradRasterTime = 20"], 4, 4, 20),
        (["Oversampling = 2"], 2, 2, 5),
        (["Oversampling = 2"], 2, 4, 5),
        (["Oversampling = 2", "GradRasterTime = 4"], 2, 4, 2),
        (["TimeStep = 2", "GradRasterTime = 4", "GradientSamples = 2"], 2, 4, 2),
    ],
)
def test_time_steps(keys, rows, samples, dt_us):
    pulse = load_pulse(ini(*keys, gradient=GRADIENT[:rows], samples=samples))
    assert pulse.dt == pytest.approx(dt_us / 1e6, rel=1e-12)
    assert pulse.gradient.tolist() == np.repeat(GRADIENT[:rows], 4 // rows, axis=0).tolist()


def test_a_pulse_without_gradients():
    assert not load_pulse(ini(gradient=None)).gradient.any()


@pytest.mark.parametrize(
    ("keys", "form", "cause"),
    [
        (["RotMat = 0;1;0,1;0;0,0;0;-1"], {}, "RotMat"),
        (["Oversampling = 2"], {}, "Oversampling"),
        (["Oversampling = 2", "TimeStep = 4"], {"gradient": GRADIENT[:2]}, "TimeStep"),
        (["TimeStep = 1e-5"], {}, "TimeStep"),
        (["TimeStep = 2,5"], {}, "decimal point"),
        ([], {"peak": 20}, "MaxAbsRF"),
    ],
)
def test_doubtful_keys_are_refused_by_name(keys, form, cause):
    with pytest.raises(InputError, match=cause) as caught:
        load_pulse(ini(*keys, **form))
    assert "damaged" not in str(caught.value)


def test_a_file_that_lacks_lines_is_damaged():
    lines = Path(ini()).read_text().splitlines()
    for count in range(2, len(lines)):
        Path("cut.ini").write_text("\n".join(lines[:count]))
        with pytest.raises(InputError, match="truncated or damaged"):
            load_pulse("cut.ini")


def test_description():
    text = "\n".join(describe_pulse(Path(ini(scale=1 / 200, peak=200))))
    assert "2 channel(s)" in text and "RF 40 V" in text and "0.04 ms" in text and "shares of MaxAbsRF" in text
