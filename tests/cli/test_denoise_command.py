from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

QUICK = "--level 1 --shifts 2"


def noisy(channels, dtype):
    """A flat picture at half the range, with noise of a twentieth of it."""
    samples = np.random.default_rng(0).normal(0.5, 0.05, (21, 30, channels))
    return (samples * np.iinfo(dtype).max).astype(dtype).squeeze()


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize(("colours", "alpha"), [(1, 0), (1, 1), (3, 0), (3, 1)])
def test_an_image_keeps_its_size_depth_and_alpha(command, suffix, dtype, colours, alpha):
    given = noisy(colours + alpha, dtype)
    if suffix == ".png":
        imagecodecs.imwrite("in.png", given)
    else:
        model = "rgb" if colours == 3 else "minisblack"
        tifffile.imwrite("in.tif", given, photometric=model, extrasamples=[2] * alpha)
    assert command(f"denoise in{suffix} -o out{suffix} {QUICK}").code == 0
    found = imagecodecs.imread(f"out{suffix}")
    assert (found.shape, found.dtype) == (given.shape, given.dtype)
    found, given = np.atleast_3d(found, given)
    assert found[..., :colours].std() < 0.7 * given[..., :colours].std()
    np.testing.assert_array_equal(found[..., colours:], given[..., colours:])


@pytest.mark.parametrize(("name", "mode"), [("a.jpg", "RGB"), ("a.png", "P"), ("a.tif", "P")])
def test_jpeg_and_palette_images_come_back_in_colour(command, name, mode):
    Image.fromarray(noisy(3, np.uint8)).convert(mode).save(name)
    assert command(f"denoise {name} -o out_{name} {QUICK}").code == 0
    with Image.open(f"out_{name}") as found:
        assert (found.mode, found.size) == ("RGB", (30, 21))
        assert np.mean(found) == pytest.approx(127, abs=3)


def test_a_format_that_would_lose_depth_is_refused(command):
    imagecodecs.imwrite("in.png", noisy(1, np.uint16))
    assert "cannot hold uint16" in command("denoise in.png -o out.jpg").err


def test_an_array_keeps_its_type(command):
    np.save("in.npy", noisy(1, np.int16))
    assert command(f"denoise in.npy -o out.npy {QUICK}").code == 0
    assert np.load("out.npy").dtype == np.int16
    assert np.load("out.npy").std() < 0.7 * np.load("in.npy").std()


def test_a_table_keeps_its_other_columns_as_text(command):
    values = noisy(1, np.uint8)[0]
    lines = ["id;volts;note", *(f"{i:03};{v},0;=A{i}" for i, v in enumerate(values))]
    Path("in.csv").write_text("\n".join(lines))
    assert "Set --column" in command("denoise in.csv -o out.csv").err
    assert command(f"denoise in.csv --column volts --sigma 13 -o out.csv {QUICK}").code == 0
    found = [line.split(";") for line in Path("out.csv").read_text().splitlines()]
    assert [row[::2] for row in found] == [line.split(";")[::2] for line in lines]
    assert np.std([float(row[1].replace(",", ".")) for row in found[1:]]) < 0.9 * values.std()
