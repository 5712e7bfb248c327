"""Sequences are written by pypulseq, by pypulseqpp or as literal text, and read by our own parser."""

from pathlib import Path

import numpy as np
import pypulseq as pp
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import cases
from oracles import GAMMA
from outside import ppp, read_outside
from ptxdesign import InputError, load_pulse, physics, simulate
from ptxdesign.files.pulses import read_pulse

WEIGHTS = np.array([1, 0.5j, -0.25 + 0.1j])
OLD = """[VERSION]
major 1
minor {minor}
revision 1

[BLOCKS]
1 0 1 0 0 0 0{extension}
2 1 0 1 0 2 0{extension}
3 0 0 0 0 0 1{extension}

[RF]
1 250 1 2 100 0 0.5

[GRADIENTS]
2 40000 3 10

[TRAP]
1 100000 50 100 50 20

[ADC]
1 64 10000 20 0 0

[DELAYS]
1 300

[SHAPES]

shape_id 1
num_samples 200
1
0
0
197

shape_id 2
num_samples 200
0
0
198

shape_id 3
num_samples 3
0.5
0.25
-0.5
"""


def ptx(scale=1.0, use="excitation", **more):
    return ppp.make_ptx_pulse(np.outer(WEIGHTS, np.full(20, 100.0 * scale)), dwell=1e-5, use=use, **more)


def read(*blocks, field_t=None):
    sequence = ppp.Sequence()
    for events in blocks:
        sequence.add_block(*events)
    sequence.write("a.seq")
    pulse, notes = read_pulse(Path("a.seq"), None, None, field_t)
    return pulse, " ".join(notes)


def cycles(pulse):
    return pulse.rf.sum(0) * pulse.dt


@pytest.mark.parametrize(("minor", "extension"), [(2, ""), (3, " 0")])
def test_versions_without_block_durations(minor, extension):
    Path("old.seq").write_text(OLD.format(minor=minor, extension=extension))
    pulse = load_pulse("old.seq")
    assert pulse.duration == pytest.approx(600e-6, abs=1e-12)
    assert_allclose(cycles(pulse), 0.05 * np.exp(0.5j), rtol=1e-9)
    assert_allclose(pulse.gradient.sum(0) * pulse.dt * GAMMA / 1000, [15, 0, 0.4 * (0.5 + 0.75 + 0.25)], rtol=1e-6)


@pytest.mark.parametrize("as_141", [False, True])
def test_gradients_of_every_kind_are_those_of_pypulseq(as_141):
    ramp = 4e4 * np.sin(np.pi * (np.arange(30) + 0.5) / 30)
    sequence = pp.Sequence()
    sequence.add_block(
        pp.make_sinc_pulse(0.3, duration=4e-4, delay=1e-4, use="excitation"),
        pp.make_trapezoid("x", amplitude=2e5, rise_time=5e-5, flat_time=1e-4, fall_time=8e-5, delay=3e-5),
        pp.make_extended_trapezoid("y", amplitudes=np.array([0, -1e5, 3e4, 0]), times=np.array([0, 4, 9, 20]) * 1e-5),
        pp.make_arbitrary_grad("z", ramp, first=0, last=0, delay=2e-5),
    )
    sequence.write("a.seq", v141_compat=as_141)
    pulse = load_pulse("a.seq")
    times = (np.arange(len(pulse.rf)) + 0.5) * pulse.dt
    expected = np.column_stack([axis(times) for axis in sequence.get_gradients()])
    assert_allclose(pulse.gradient * GAMMA / 1000, expected, atol=2100 if as_141 else 1)  # 1.4 has no edge values
    assert_allclose([pulse.peak_gradient, pulse.peak_slew], [2e8 / GAMMA, 4e9 / GAMMA], rtol=1e-6)
    assert_allclose(2 * np.pi * cycles(pulse), 0.3, rtol=1e-5)


def test_offsets_in_ppm_need_the_field():
    blocks = [[ptx(freq_ppm=-3.4, phase_ppm=0.002, delay=1e-4)]]
    with pytest.raises(InputError, match=r"freq_ppm.*--field-t"):
        read(*blocks)
    megahertz = GAMMA * 7 / 1e6
    in_hz = read([ptx(freq_offset=-3.4 * megahertz, phase_offset=0.002 * megahertz, delay=1e-4)])[0]
    assert_allclose(read(*blocks, field_t=7)[0].rf, in_hz.rf, atol=1e-3)
    maps, settings = np.ones((3, 4, 1, 3), complex), {"channel_axis": 3, "voxel_mm": 4, "b1_units": "relative"}
    on_fat = simulate("a.seq", maps, b0=np.full((3, 4), -3.4 * megahertz), b0_units="Hz", field_t=7, **settings)
    assert_allclose(on_fat.flip_deg, 360 * 0.02 * abs(WEIGHTS.sum()), rtol=1e-3)


def test_a_fast_frequency_offset_loses_nothing():
    pulse = read([ptx(freq_offset=3e4)])[0]
    longitudinal = physics.bloch(pulse.rf, pulse.gradient, pulse.dt, np.eye(3)[:1], np.zeros((1, 3)), 3e4)[1]
    assert_allclose(np.arccos(longitudinal), 2 * np.pi * 0.02, rtol=1e-3)


@pytest.mark.parametrize(("pause", "with_adc"), [(1e-3, True), (2e-2, True), (1e-2, False)])
def test_dummy_repetitions_do_not_add_up(pause, with_adc):
    blip, adc = ppp.make_trapezoid("x", area=5), ppp.make_adc(32, dwell=2e-5)
    kt_points = [[ptx()], [blip], [ptx()]]
    dummy = [*kt_points, [ppp.make_delay(pause)]]
    pulse, notes = read(*dummy, *dummy, *kt_points, *[[adc]] * with_adc)
    assert_allclose(cycles(pulse), 0.04 * WEIGHTS, atol=1e-6)
    assert "left out 2 more" in notes and "dummy" in notes and "2 RF events" in notes


def test_preparations_are_passed_over():
    fat, adc = ppp.make_block_pulse(1.5, duration=1e-3, use="saturation"), ppp.make_adc(32, dwell=2e-5)
    pulse, notes = read([fat], [adc], [ptx(9, "inversion")], [ppp.make_delay(0.9)], [fat], [ptx()], [adc])
    assert_allclose(cycles(pulse), 0.02 * WEIGHTS, atol=1e-6)
    assert "2 RF event(s) on fewer than 3 channels" in notes and pulse.use == "excitation"


def test_shims_and_rotations():
    turn = Rotation.from_euler("xyz", [20, -50, 70], degrees=True)
    shimmed = [ppp.make_block_pulse(0.2 * np.pi, duration=2e-4, use="excitation"), ppp.make_rf_shim(WEIGHTS)]
    pulse = read(shimmed, [ppp.make_trapezoid("y", area=50), ppp.make_rotation(turn)])[0]
    assert_allclose(cycles(pulse), 0.1 * WEIGHTS, atol=1e-5)
    assert_allclose(pulse.gradient.sum(0) * pulse.dt * GAMMA / 1000, turn.apply([0, 50, 0]), atol=1e-3)


def test_a_file_cut_anywhere_is_refused():
    text = OLD.format(minor=3, extension=" 0")
    for length in range(1, len(text) - len("-0.5\n") + 1):
        Path("cut.seq").write_text(text[:length])
        with pytest.raises(InputError, match=r"cut\.seq"):
            load_pulse("cut.seq")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("minor 3", "minor 6", "Pulseq 1.6"),
        ("100 0 0.5", "100 0 0.5 4 5", "dialect"),
        ("[BLOCKS]", "[DEFINITIONS]\nRequiredExtensions WAVE\n\n[BLOCKS]", "extension WAVE"),
    ],
)
def test_sound_files_that_are_not_read_are_not_called_damaged(old, new, cause):
    Path("a.seq").write_text(OLD.format(minor=3, extension=" 0").replace(old, new))
    with pytest.raises(InputError, match=cause) as caught:
        load_pulse("a.seq")
    assert "damaged" not in str(caught.value)


@cases.needs_shared
def test_the_published_sequence():
    path = next((cases.SHARED / "data" / "pulseq-ptx-sample").glob("*.seq"))
    sequence = read_outside(path)
    event, pulse = sequence.get_block(1).rf, load_pulse(path)
    dwell = event.t[1] - event.t[0]
    assert_allclose(cycles(pulse), ppp.split_ptx_pulse(event).sum(1) * dwell, atol=1e-7)
