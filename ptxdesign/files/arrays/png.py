"""A picture as a target, mask or weight map: black is 0 and full brightness is 1."""

from pathlib import Path

import numpy as np

from ptxdesign.files.stored import Stored, Variable, require_size


def open_png(path: Path) -> Stored:
    """The array is upright: its first axis runs left to right, and its second from bottom to top."""
    from PIL import Image, ImageOps

    with path.open("rb") as file:
        size = np.frombuffer(file.read(24), ">u4", 2, 16)
    require_size(path, (int(size[0]), int(size[1]), 4))
    with Image.open(path) as opened:
        image = ImageOps.exif_transpose(opened) or opened
        if image.mode.startswith("I"):
            values = np.asarray(image) / 65535
        else:
            pixels = np.asarray(image.convert("RGBA"))
            brightness, opacity = pixels[..., :3].max(-1) / 255, pixels[..., 3] / 255
            black_ink_on_nothing = not (brightness * opacity).any() and not opacity.all()
            values = opacity if black_ink_on_nothing else brightness * opacity
    return Stored(str(path), "PNG", {"": Variable.of(str(path), values[::-1].T)})
