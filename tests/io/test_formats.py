import json
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io

import jmsf
from experiments.paper.printed import TABLE_2
from jmsf import io

from references import SA4, adjoint, gaussian

SAVED = Path(__file__).parent / "version_1"


def assert_same_bank(found, bank):
    assert jax.tree.structure(found) == jax.tree.structure(bank)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, bank)), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".json", ".mat", ".csv", ".tsv", ".txt"])
@pytest.mark.parametrize("shape", [(3,), (1, 2, 2), (2, 2, 2), (5, 3, 2, 2)])
@pytest.mark.parametrize("complex_", [False, True])
def test_polynomials_load_back_exactly(tmp_path, suffix, shape, complex_):
    data = gaussian(np.random.default_rng(0), shape, complex_)
    io.save(tmp_path / f"P{suffix}", data)
    np.testing.assert_array_equal(io.load(tmp_path / f"P{suffix}"), data, strict=True)


@pytest.mark.parametrize("suffix", [".npz", ".json", ".mat"])
@pytest.mark.parametrize("name", ["ghm", "bih52s", "db2"])
def test_banks_load_back_exactly(tmp_path, suffix, name):
    io.save_bank(tmp_path / f"bank{suffix}", name)
    assert_same_bank(io.load_bank(tmp_path / f"bank{suffix}"), jmsf.bank(name))


def test_files_of_format_version_1_open():
    for suffix in (".npz", ".json", ".mat"):
        bank = io.load_bank(SAVED / f"bank{suffix}")
        np.testing.assert_allclose(bank.lowpass, SA4, atol=1e-15)
        assert (bank.name, bank.prefilter.name) == ("sa4", "haar")
    for suffix in (".npz", ".json", ".mat", ".csv"):
        factor = io.load(SAVED / f"solution{suffix}")
        np.testing.assert_allclose(jmsf.product_filter(factor), TABLE_2, atol=1e-14)


def test_matlab_files_have_the_lag_last_and_variables_by_name(tmp_path):
    path = tmp_path / "work.mat"
    scipy.io.savemat(path, {"lags": np.moveaxis(TABLE_2, 0, -1), "rate": 1000})
    np.testing.assert_array_equal(io.load(path, variable="lags"), TABLE_2)
    with pytest.raises(ValueError, match=r"'lags', 'rate'.*Choose one"):
        io.load(path)


def test_two_sided_coefficients_are_recognized(tmp_path):
    np.save(tmp_path / "P.npy", np.concatenate([adjoint(TABLE_2[:0:-1]), TABLE_2]))
    np.testing.assert_array_equal(io.load_product_filter(tmp_path / "P.npy"), TABLE_2)


def npy_header(shape):
    def write(path):
        with path.open("wb") as file:
            header = {"descr": "<f8", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)

    return write


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("P.npy", None, "no such file"),
        ("P.csv", b"", "empty"),
        ("P.xlsx", b"PK", "Save it as CSV"),
        ("P.npy", b"\x01\x02\x03", "not in NumPy's format"),
        ("P.npy", lambda path: np.save(path, np.array([{}])), "pickled"),
        ("P.npy", npy_header((2**20, 2**10, 4, 4)), "Too large"),
        ("P.npz", b"PK\x03\x04 cut off", "damaged"),
        ("P.mat", b"MATLAB 7.3 MAT-file" + bytes(200), "v7.3"),
        ("P.json", b"[[1, 2], [3]]", "rectangular"),
        ("P.json", b'{"P": [2, 1], "P": [3, 1]}', "same key twice"),
        ("P.json", json.dumps({"P": [2, 1], "format_version": 99}).encode(), "Upgrade"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, name, content, cause):
    path = tmp_path / name
    if content is not None:
        content(path) if callable(content) else path.write_bytes(content)
    with pytest.raises(ValueError, match=f"{name}.*{cause}"):
        io.load(path)


def test_a_different_file_is_replaced_only_on_request(tmp_path):
    path = tmp_path / "P.json"
    io.save(path, [2, 1])
    io.save(path, [2, 1])
    with pytest.raises(ValueError, match="already exists"):
        io.save(path, [3, 1])
    assert io.load(path).tolist() == [2, 1]
    io.save(path, [3, 1], overwrite=True)
    assert io.load(path).tolist() == [3, 1]
    assert list(tmp_path.iterdir()) == [path]


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(file, *_, **__):
        file.write(b"half")
        raise OSError("No space left on device")

    io.save(tmp_path / "P.npy", [2, 1])
    monkeypatch.setattr(np, "save", disk_full)
    with pytest.raises(OSError, match="No space"):
        io.save(tmp_path / "P.npy", [3, 1], overwrite=True)
    assert [io.load(path).tolist() for path in tmp_path.iterdir()] == [[2, 1]]
