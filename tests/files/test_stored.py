import zlib

import pytest

from ptxdesign import InputError
from ptxdesign.files.stored import Damaged, reading


@pytest.mark.parametrize(
    ("error", "damaged"),
    [(Damaged("short"), True), (zlib.error("short"), True), (KeyError("short"), False), (ValueError("short"), False)],
)
def test_only_proven_damage_is_called_so(error, damaged):
    with pytest.raises(InputError, match=r"a\.seq: this Pulseq file .*short") as caught, reading("a.seq", "Pulseq"):
        raise error
    assert ("damaged" in str(caught.value)) == damaged
