import sys

import h5py
import numpy as np
import pytest
import scipy.io

import jmsf

P = np.arange(12.0).reshape(3, 2, 2) ** 2


def test_struct_fields_and_cell_arrays(tmp_path):
    cell = np.empty((1, 3), object)
    cell[0, :] = list(P)
    content = {"s": {"inner": {"P": np.moveaxis(P, 0, -1)}, "n": 2}, "blocks": cell}
    scipy.io.savemat(tmp_path / "a.mat", content)
    for variable in "s.inner.P", "blocks", None:
        np.testing.assert_array_equal(jmsf.io.load(tmp_path / "a.mat", variable=variable), P)


@pytest.mark.parametrize("vectors", ["row", "column"])
def test_a_scalar_bank_in_vectors(tmp_path, vectors):
    db2 = jmsf.bank("db2")
    filters = {"lowpass": np.ravel(db2.lowpass), "highpass": np.ravel(db2.highpass)}
    scipy.io.savemat(tmp_path / "a.mat", filters, oned_as=vectors)
    np.testing.assert_array_equal(jmsf.io.load_bank(tmp_path / "a.mat").highpass, db2.highpass)


def test_version_7_3(tmp_path, monkeypatch):
    path, stored = tmp_path / "a.mat", np.moveaxis(P, 0, -1).T
    with h5py.File(path, "w", userblock_size=512) as file:
        file["s/P"] = stored
        file["Z"] = np.rec.fromarrays([stored, -stored], names="real,imag")
        blocks = [file.create_dataset(f"#refs#/{k}", data=b.T).ref for k, b in enumerate(P)]
        file["C"] = np.array(blocks, h5py.ref_dtype)[:, None]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for variable, expected in ("s.P", P), ("Z", P - 1j * P), ("C", P):
        np.testing.assert_array_equal(jmsf.io.load(path, variable=variable), expected)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match=r"jmsf\[hdf5\]"):
        jmsf.io.load(path)


def test_a_shape_that_matlab_would_change_gives_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="drops a last axis"):
        jmsf.io.save(tmp_path / "a.mat", P[:, None])
