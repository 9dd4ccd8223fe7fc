"""Cuts a quadrilateral out of a picture."""

from PIL import Image

from spaam_core.data.arrays import Floats


def clear(size: tuple[int, int]) -> Image.Image:
    return Image.new("RGBA", size)


def warp(picture: Image.Image, corners_px: Floats, size: tuple[int, int]) -> Image.Image:
    """Pixel (0, 0) of the picture covers from 0 to 1.

    Between the corners it is bilinear, which is right to a pixel for anything up to a city wide.
    """
    # "RGBa" is premultiplied. Pillow would convert the whole of an "RGBA" picture to it for every cut.
    quad = corners_px.ravel().tolist()
    return picture.transform(size, Image.Transform.QUAD, quad, Image.Resampling.BILINEAR).convert("RGBA")
