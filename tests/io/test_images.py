"""An image that is read and written again keeps what its file says about it."""

import struct

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps, PngImagePlugin

from jmsf.io.images import formats

RGB = np.random.default_rng(0).integers(100, size=(20, 30, 3)).astype(np.uint8)


@pytest.fixture
def copy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(source, target):
        picture = formats.converted(formats.read_picture(tmp_path / source), tmp_path / target)
        formats.write_picture(tmp_path / target, picture, True)
        return "; ".join(picture.changes)

    return run


@pytest.mark.parametrize("target", ["b.png", "b.jpg", "b.tif"])
@pytest.mark.parametrize("source", ["a.png", "a.jpg", "a.tif"])
def test_orientation_and_resolution_cross_formats(copy, source, target):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(RGB).save(source, exif=exif, dpi=(300, 150))
    copy(source, target)
    with Image.open(target) as found:
        assert tuple(map(float, found.info["dpi"])) == pytest.approx((300, 150), abs=0.1)
        assert ImageOps.exif_transpose(found).size == (20, 30)


def test_gamma_and_text_are_kept_or_reported(copy):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", struct.pack(">I", 50000))
    chunks.add_text("Title", "north")
    Image.fromarray(RGB[..., 0].astype(np.uint16)).save("a.png", pnginfo=chunks, dpi=(254, 254))
    assert copy("a.png", "b.png") == ""
    assert Image.open("b.png").info == {"gamma": 0.5, "Title": "north", "dpi": (254, 254)}
    assert "gamma" in copy("a.png", "b.tif")


@pytest.mark.parametrize(
    "kind",
    [
        {"imagej": True, "metadata": {"axes": "ZCYX", "unit": "um", "Labels": list("abcdef")}},
        {"imagej": True, "truncate": True, "metadata": {"axes": "TCYX"}},
        {"ome": True, "metadata": {"axes": "TZYX", "PhysicalSizeX": 0.25}},
        {"photometric": "minisblack", "planarconfig": "separate", "compression": "zlib"},
        {"photometric": "miniswhite", "byteorder": ">", "extratags": [(315, "s", 0, "lab", True)]},
    ],
)
def test_a_stack_keeps_its_axes_and_pixel_size(copy, kind):
    stack = np.arange(3600, dtype=np.uint16).reshape(3, 2, 20, 30)
    tifffile.imwrite("a.tif", stack, resolution=(5, 4), **kind)
    assert copy("a.tif", "b.tif") == ""
    with tifffile.TiffFile("a.tif") as a, tifffile.TiffFile("b.tif") as b:
        np.testing.assert_array_equal(b.asarray(), stack)
        assert a.series[0].axes == b.series[0].axes
        assert (a.imagej_metadata, a.ome_metadata) == (b.imagej_metadata, b.ome_metadata)
        for tag in 262, 282, 283, 296, 315:
            assert a.pages[0].tags.valueof(tag) == b.pages[0].tags.valueof(tag)


def test_premultiplied_alpha_stays_so(copy):
    tifffile.imwrite("a.tif", np.dstack([RGB, RGB[..., 0] + 100]), extrasamples=["assocalpha"])
    copy("a.tif", "b.tif")
    np.testing.assert_array_equal(Image.open("b.tif"), Image.open("a.tif"))
    with pytest.raises(ValueError, match="premultiplied"):
        copy("a.tif", "b.png")


@pytest.mark.parametrize("target", ["b.tif", "b.png"])
def test_four_bits_in_which_zero_is_white(copy, target):
    grey = RGB[..., 0] % 16
    tifffile.imwrite(
        "a.tif", grey[:, ::2] << 4 | grey[:, 1::2], photometric="miniswhite", metadata=None
    )
    with tifffile.TiffFile("a.tif", mode="r+") as file:  # not every version can pack bits itself
        file.pages[0].tags["ImageWidth"].overwrite(30)
        file.pages[0].tags["BitsPerSample"].overwrite(4)
    assert "4-bit" in copy("a.tif", target)
    np.testing.assert_array_equal(Image.open(target), 255 - 17 * grey)


def test_pages_written_one_by_one_are_a_stack(copy):
    with tifffile.TiffWriter("a.tif") as writer:
        for page in range(3):
            writer.write(RGB + page)
    copy("a.tif", "b.tif")
    np.testing.assert_array_equal(tifffile.imread("b.tif"), [RGB, RGB + 1, RGB + 2])


def test_the_pixel_limit_is_ours_and_not_pillows(copy, monkeypatch):
    Image.fromarray(RGB).save("a.png")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert copy("a.png", "b.png") == ""
    monkeypatch.setattr(formats.png_jpeg, "MAX_PIXELS", 599)
    with pytest.raises(ValueError, match="Too large"):
        copy("a.png", "b.png")
