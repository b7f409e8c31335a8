"""Files that are valid but unusual are kept whole, and those that contradict themselves refused."""

import json
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

QUICK = "--level 1 --shifts 1 --json"
NOISE = np.random.default_rng(0).normal(size=(24, 32))
GREY = (100 + 9 * NOISE).astype(np.uint8)


def losses(command, given, output):
    run = command(f"denoise {given} -o {output} {QUICK}")
    assert run.code == 0, run.err
    return " ".join(json.loads(run.out)["not_kept"])


def write_png(width, height, depth, rows, **more):
    chunks = {"IHDR": struct.pack(">IIBBBBB", width, height, depth, 0, 0, 0, 0), **more}
    chunks |= {"IDAT": zlib.compress(rows), "IEND": b""}
    named = [name.encode() + body for name, body in chunks.items()]
    framed = (struct.pack(">I", len(x) - 4) + x + struct.pack(">I", zlib.crc32(x)) for x in named)
    Path("in.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))


def test_pngs(command):
    write_png(32, 240, 8, b"".join(b"\0" + row.tobytes() for row in GREY))
    assert command(f"denoise in.png -o out.png {QUICK}").code == 1
    write_png(2, 32, 4, b"\0\x5f" * 32, tRNS=b"\0\x0f")
    losses(command, "in.png", "out.tif")
    assert tifffile.imread("out.tif")[0, :, 1].tolist() == [255, 0]
    (info := PngImagePlugin.PngInfo()).add_itxt("XML:com.adobe.xmp", "x" * 2**21, zip=True)
    Image.fromarray(GREY).save("in.png", pnginfo=info)
    assert not losses(command, "in.png", "out.png")
    Path("in.png").write_bytes(Path("in.png").read_bytes()[:-20])
    assert "cut off" in command(f"denoise in.png -o other.png {QUICK}").err


def test_what_a_tiff_loses_is_listed(command):
    with tifffile.TiffWriter("in.tif") as file:
        for k in range(2):
            file.write(GREY, metadata=None, description=f"{k}", software="Scope", compression="lzw")
        file.write(GREY[::2, ::2], subfiletype=1, metadata=None)
    lost = losses(command, "in.tif", "out.tif")
    assert "overviews" in lost and "first one's tags" in lost
    with tifffile.TiffFile("out.tif") as file:
        assert (len(file.pages), file.pages[0].software, file.pages[0].compression) == (
            2,
            "Scope",
            5,
        )


@pytest.mark.parametrize(
    "description",
    [
        '{"shape": [2, 5, 24, 32], "truncated": true}',
        '{"truncated": true, "shape": [2, 5, 24, 32]}',  # as older versions of tifffile write it
        '{"axes": "TZYX", "truncated": true, "shape": [2, 5, 24, 32]}',
    ],
)
def test_a_stack_that_lists_only_its_first_page_keeps_its_axes(command, description):
    tifffile.imwrite("in.tif", np.tile(GREY, (2, 5, 1, 1)), truncate=True)
    tifffile.tiffcomment("in.tif", description)
    assert not losses(command, "in.tif", "stack.tif")
    assert tifffile.imread("stack.tif").shape == (2, 5, 24, 32)


def test_jpegs(command):
    tifffile.imwrite("in.tif", GREY, resolution=(1e5, 1e5), resolutionunit="CENTIMETER")
    losses(command, "in.tif", "in.jpg")
    with Image.open("in.jpg") as image:
        assert image.info["dpi"] == (254000, 254000)
    assert command("denoise in.jpg -o same.jpg --sigma 0").code == 0
    assert Path("same.jpg").read_bytes() == Path("in.jpg").read_bytes()
    Path("in.jpg").write_bytes(imagecodecs.jpeg8_encode(GREY.astype("u2") * 16, bitspersample=12))
    assert "over 8 bits is not supported" in command("denoise in.jpg -o out.tif").err


def write_wav(header, samples):
    body = b"WAVEfmt " + struct.pack("<I", len(header)) + header
    body += b"data" + struct.pack("<I", samples.nbytes) + samples.tobytes()
    Path("in.wav").write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)


@pytest.mark.parametrize(
    "fields", [(2, 8000, 32000, 2, 16), (0, 8000, 32000, 4, 16), (2, 8000, 16000, 4, 16)]
)
def test_a_wav_that_contradicts_itself(command, fields):
    write_wav(struct.pack("<HHIIHH", 1, *fields), (1000 * NOISE).astype("<i2"))
    assert "contradicts itself" in command("denoise in.wav -o out.wav").err


def test_a_wav_keeps_its_padding_empty(command):
    samples = (1e5 * NOISE).astype("<i4").ravel() << 8
    write_wav(struct.pack("<HHIIHHHHIH14x", 0xFFFE, 1, 8000, 32000, 4, 32, 22, 24, 4, 1), samples)
    assert command(f"denoise in.wav -o out.wav {QUICK}").code == 0
    found = np.frombuffer(Path("out.wav").read_bytes()[68:], "<i4")
    assert not (found & 255).any() and 0 < found.std() < samples.std()


@pytest.mark.parametrize("dtype", ["f2", ">f4", np.longdouble])
def test_an_array_keeps_its_type_and_is_clipped_to_it(command, dtype):
    np.save("in.npy", (65504 * np.sign(np.sin(np.arange(1, 400) / 9))).astype(dtype))
    assert command(f"denoise in.npy -o out.npy --sigma 4000 {QUICK}").code == 0
    assert np.load("out.npy").dtype == dtype and np.isfinite(np.load("out.npy")).all()


def test_nothing_changes_when_nothing_is_removed(command):
    np.save("in.npy", 17 * 10**17 + np.arange(99))
    Path("in.csv").write_text("v\n" + "1.5\n2.25\n" * 20)
    for suffix in ("npy", "csv"):
        assert command(f"denoise in.{suffix} -o out.{suffix} --sigma 0").code == 0
        assert Path(f"out.{suffix}").read_bytes() == Path(f"in.{suffix}").read_bytes()


def test_max_is_a_name_unless_it_is_the_largest(command):
    rows = "name,score\n" + "".join(
        f"{['Ann', 'Bo', 'Cy', 'Di'][k % 4]},{k * k % 17}.5\n" for k in range(20)
    )
    Path("in.csv").write_text(rows + "Max,3.5\n")
    assert (
        "summary"
        not in json.loads(command(f"denoise in.csv -o out.csv {QUICK}").out)["passed_over"]
    )
    Path("in.csv").write_text(rows + "Max,16.5\n")
    assert "--rows :21" in command("denoise in.csv -o other.csv").err


@pytest.mark.parametrize(
    ("line", "content", "cause"),
    [
        ("denoise a.csv --column 2 -o b.csv", "1,0.5,0.25\n2,0.7,0.5\n" * 6 + "nan\n", "Line 13"),
        ("factorize a.txt", "# name: P\n# type: matrix\n# rows: 1\n# columns: 2|\n 5 2", "Line 4"),
        ("show a.json", '{"lowpass": [0.7e308, 0.7], "highpass": [0.7, -0.7]}', "overflows"),
        ("factorize a.json", '{"P": {"real": [5, 2], "imag": [0]}}', "rectangular"),
        (
            "factorize a.txt",
            "P = [5, 2]\n" + "# a comment\n" * 5000 + "print(P)",
            "closing bracket",
        ),
    ],
    ids=range(5),
)
def test_a_message_is_ours_and_names_the_cause(command, line, content, cause):
    Path(line.split()[1]).write_text(content)
    assert cause in command(line).err


def test_a_json_object_is_like_a_struct(command):
    Path("a.json").write_text('{"model": {"P": [5, 2]}, "note": "x"}')
    assert json.loads(command("factorize a.json --json").out)["factor"] == pytest.approx([2, 1])
