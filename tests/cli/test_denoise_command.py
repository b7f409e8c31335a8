import json
import struct
import wave
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import scipy.io.wavfile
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


def test_several_columns_go_to_tabs_and_the_summary_says_what_was_read(command):
    rows = "".join(f'{a},"x, y",{b}\n' for a, b in noisy(2, np.uint8)[0])
    Path("in.csv").write_text(f"a,note,b\n{rows}Total,,1\n")
    run = command(f"denoise in.csv --column a --column b --sigma 13 -o out.tsv {QUICK}")
    assert "UTF-8 text, 3 columns between commas" in run.out
    assert "heading line 1; summary line 32" in run.out
    found = np.loadtxt("out.tsv", delimiter="\t", skiprows=1, usecols=(0, 2), max_rows=30)
    assert (found.std(axis=0) < 0.9 * noisy(2, np.uint8)[0].std(axis=0)).all()


def test_every_band_and_only_the_given_axis_is_denoised(command):
    bands = noisy(4, np.uint16) * np.float32([1, 1, 1, 1e-3])
    tifffile.imwrite("in.tif", bands, photometric="minisblack", planarconfig="contig")
    assert command(f"denoise in.tif -o out.tif {QUICK}").code == 0
    assert (tifffile.imread("out.tif").std(axis=(0, 1)) < 0.7 * bands.std(axis=(0, 1))).all()

    np.save("in.npy", noisy(1, np.int16) * (np.arange(21)[:, None] % 2))
    assert command(f"denoise in.npy --axes 1 --sigma 1600 -o out.npy {QUICK}").code == 0
    assert not np.load("out.npy")[::2].any()


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_a_sound_keeps_its_format(command, width):
    level = 2 ** (8 * width - 1)
    samples = np.random.default_rng(0).normal(-0.5, 0.05, (30, 2)) * level + level * (width == 1)
    with wave.open("in.wav", "wb") as file:
        file.setparams((2, width, 8000, 0, "NONE", ""))
        file.writeframes(samples.astype("<i4").reshape(-1, 1).view("u1")[:, :width].tobytes())
    assert command(f"denoise in.wav -o out.wav --sigma {level / 20} {QUICK}").code == 0
    assert Path("out.wav").read_bytes()[:44] == Path("in.wav").read_bytes()[:44]
    given, found = (scipy.io.wavfile.read(name)[1] for name in ("in.wav", "out.wav"))
    assert found.std() < 0.9 * given.std()
    assert found.mean() == pytest.approx(given.mean(), rel=0.02)


def test_a_long_run_reports_its_progress(command, monkeypatch):
    monkeypatch.setattr("jmsf.denoising.tiles._TILE_SAMPLES", 100)
    monkeypatch.setattr("jmsf.core.progress._QUIET_SECONDS", 0)
    np.save("in.npy", noisy(1, np.int16).ravel())
    assert "100% done: tile 7 of 7" in command(f"denoise in.npy -o out.npy {QUICK}").err


@pytest.mark.parametrize(("dtype", "mark"), [("f4", "-9999"), ("f4", "nan"), ("u2", "0")])
def test_nodata_stays_and_does_not_bleed(command, dtype, mark):
    rng = np.random.default_rng(0)
    height = (500 + np.arange(96) + 10 * rng.normal(size=(96, 96))).astype(dtype)
    missing = (np.add.outer(np.arange(96), np.arange(96)) < 70) | (rng.random((96, 96)) < 0.03)
    height[missing] = float(mark)
    tifffile.imwrite("in.tif", height, extratags=[(42113, "s", 0, mark)])
    summary = json.loads(command("denoise in.tif -o out.tif --shifts 2 --json").out)
    found = tifffile.imread("out.tif")
    np.testing.assert_array_equal(found[missing], height[missing])
    assert summary["sigma"] == pytest.approx(10, rel=0.1)
    assert abs(found - (500 + np.arange(96)))[~missing].max() < 20


@pytest.mark.parametrize("form", ["RF64", "RIFX", "piped", "piped with no size"])
def test_other_forms_of_wav_give_the_plain_ones_samples(command, form):
    samples, order = noisy(2, np.int16)[0], ">" if form == "RIFX" else "<"
    scipy.io.wavfile.write("plain.wav", 8000, samples)
    size = {"RIFX": samples.nbytes, "piped with no size": 0}.get(form, 2**32 - 1)
    head = struct.pack(f"{order}4sI4s", form[:4].replace("pipe", "RIFF").encode(), size, b"WAVE")
    if form == "RF64":
        head += struct.pack("<4sIQQQI", b"ds64", 28, 0, samples.nbytes, len(samples), 0)
    head += struct.pack(
        f"{order}4sIHHIIHH4sI", b"fmt ", 16, 1, 2, 8000, 32000, 4, 16, b"data", size
    )
    tail = b"LIST\0\0\0\0" * (form == "RF64")
    Path("in.wav").write_bytes(head + samples.astype(f"{order}i2").tobytes() + tail)
    for name in ("plain", "in"):
        assert command(f"denoise {name}.wav -o {name}_out.wav {QUICK}").code == 0
    expected = scipy.io.wavfile.read("plain_out.wav")[1].astype(f"{order}i2")
    assert Path("in_out.wav").read_bytes() == head + expected.tobytes() + tail


def test_a_sound_that_was_cut_off_is_refused(command):
    scipy.io.wavfile.write("in.wav", 8000, noisy(2, np.int16)[0])
    Path("in.wav").write_bytes(Path("in.wav").read_bytes()[:-8])
    assert "cut off" in command("denoise in.wav -o out.wav").err
