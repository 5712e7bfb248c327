from dataclasses import replace

import pytest

from ptxdesign import InputError, Scanner, load_scanner


def written(path, data):
    path.write_bytes(data)
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_scanner_file_encodings(encoding, tmp_path):
    text = '# réglages, 10 µs\r\nmax_grad = 72.5\r\ngradient_axes = "LAI"\r\nchannel_order = [1, 0]\r\n'
    assert load_scanner(written(tmp_path / "s.toml", text.encode(encoding))) == Scanner(
        max_grad=72.5, gradient_axes="LAI", channel_order=(1, 0)
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("max_slwe = 1", "Did you mean 'max_slew'"),
        ('max_grad = "40"', "Give a number"),
        ("max_grad = 40,5", "decimal point"),
        ("max_sar = nan", "Give a number"),
        ('gradient_axes = "LRI"', "one each"),
        ("channel_order = [1, 2]", "counting from 0"),
        ("gradient_delay_us = [1, 2]", "three axes"),
        ("gradient_delay_us = nan", "three axes"),
        ('cp_phases_deg = [0, "45"]', "each channel's phase"),
        ("max_volts = 1e-300", "no scanner has"),
        ("rf_dead_time_us = 1e30", "no scanner has"),
        ("[limits]", "no sections"),
    ],
)
def test_bad_scanner_files(line, cause, tmp_path):
    with pytest.raises(InputError, match=f"s.toml: .*{cause}"):
        load_scanner(written(tmp_path / "s.toml", line.encode()))


def test_a_file_states_only_its_own_keys(tmp_path):
    site = load_scanner(written(tmp_path / "s.toml", b'max_volts = 90\ngradient_axes = "RAS"\n'))
    assert site.stated == {"max_volts": 90, "gradient_axes": "RAS"}
    assert set(replace(site, max_grad=50).stated) == {"max_grad", "max_volts", "gradient_axes"}
    recorded = Scanner(gradient_axes="LAI", channel_order=(1, 0))
    assert site.over(recorded) == Scanner(max_volts=90, channel_order=(1, 0))
    assert Scanner().over(recorded) == Scanner()
