"""Code that was written for PyWavelets gives its answers."""

import itertools

import jax
import numpy as np
import pytest
import pywt

import jmsf

pytestmark = pytest.mark.filterwarnings("ignore:Level value")

CASES = itertools.cycle([("sym4", 37), ("bior3.5", 5), ("coif2", 2), ("rbio2.2", 3)])


def signal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def assert_agrees(call):
    found, expected = (jax.tree.leaves(call(library)) for library in (jmsf, pywt))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12 * max(np.abs(theirs).max(), 1), rtol=0)


@pytest.mark.parametrize(("mode", "case"), list(zip(pywt.Modes.modes * 2, CASES, strict=False)))
def test_every_mode(mode, case):
    name, length = case
    coeffs = pywt.wavedec(signal(length), name, mode, 2)
    assert_agrees(lambda m: m.wavedec(data=signal(length), wavelet=name, mode=mode, level=2))
    assert_agrees(lambda m: m.waverec(coeffs, wavelet=name, mode=mode))


def test_every_name():
    for name in pywt.wavelist(kind="discrete"):
        np.testing.assert_array_equal(jmsf.bank(name).synthesis[:, 1, 0], pywt.Wavelet(name).rec_hi)


@pytest.mark.twin_in_ci
def test_single_levels_with_a_mode_for_each_axis():
    x, modes = signal(9, 2, 12), ("antireflect", "periodization")
    cA, (cH, _, cD) = pywt.dwt2(x, "db3", modes, (2, 0))
    assert_agrees(lambda m: m.dwt2(x, "db3", modes, (2, 0)))
    assert_agrees(lambda m: m.idwt2((cA, (cH, None, cD)), "db3", modes, (2, 0)))
    assert_agrees(lambda m: m.dwt(x, "db21", axis=0))
    assert_agrees(lambda m: m.idwt(None, cD, "db2", axis=0))
    assert jmsf.wavedec(x, "haar", "per").origin.mode == "periodization"


def test_bands_can_be_assigned_and_left_out():
    def edited(library):
        coeffs = library.wavedec(signal(150), "db4", level=3)
        coeffs[0] = np.zeros_like(coeffs[0])
        coeffs[2:] = (2 * band for band in coeffs[2:])
        coeffs[-1] = None
        return library.waverec(coeffs, "db4"), library.waverec([None, *coeffs[1:]], "db4")

    assert_agrees(edited)


@pytest.mark.parametrize("options", [{}, {"trim_approx": True, "norm": True}])
@pytest.mark.twin_in_ci
def test_stationary_transforms(options):
    x, norm = signal(8, 3, 24), options.get("norm", False)
    assert_agrees(lambda m: m.swt(x, "sym4", **options))
    assert_agrees(lambda m: m.swt2(x, "db2", 1, 1, axes=(2, 0), **options))
    for suffix, coeffs in (
        ("", pywt.swt(x[0, 0], "db2", **options)),
        ("2", pywt.swt2(x[:, 0], "db2", 2, **options)),
    ):
        edited = jax.tree.map(np.sin, coeffs)
        assert_agrees(lambda m, c=edited, s=suffix: getattr(m, f"iswt{s}")(c, "db2", norm))


@pytest.mark.twin_in_ci
def test_a_stationary_multiwavelet_transform_holds_the_decimated_one():
    x = signal(32)
    ((cA, _), (_, cD)) = coeffs = jax.jit(lambda x: jmsf.swt(x, "sa4", 2))(x)
    decimated = jmsf.wavedec(x, "sa4", "periodization", 2)
    np.testing.assert_allclose(cA.reshape(-1, 2)[::4].ravel(), decimated[0], atol=1e-14)
    np.testing.assert_allclose(cD.reshape(-1, 2)[::2].ravel(), decimated[2], atol=1e-14)
    np.testing.assert_allclose(jmsf.iswt(coeffs, "sa4"), x, atol=1e-13)
    with pytest.raises(ValueError, match="multiple of 2 x 2"):
        jmsf.swt(x[:20], "sa4", 2)


@pytest.mark.parametrize(
    "bank", ["ghm", "donovan3", jmsf.bank("cl", prefilter="repeated_row")], ids=range(3)
)
def test_a_stationary_round_trip_is_the_identity_and_so_is_its_derivative(bank):
    x = signal(12, 24)
    restored, pull_back = jax.vjp(lambda x: jmsf.iswt2(jmsf.swt2(x, bank, 1), bank), x)
    np.testing.assert_allclose([restored, pull_back(x)[0]], [x, x], atol=1e-12)


@pytest.mark.parametrize(("suffix", "axes"), [("", None), ("2", None), ("n", (0, 2))])
def test_packing(suffix, axes):
    x = signal(*{"": (21,), "2": (13, 18), "n": (13, 2, 9)}[suffix])
    coeffs = getattr(pywt, f"wavedec{suffix}")(
        x, "db2", level=2, **({"axes": axes} if axes else {})
    )
    (array, slices), expected = (m.coeffs_to_array(coeffs, -1, axes) for m in (jmsf, pywt))
    np.testing.assert_array_equal(array, expected[0])
    assert slices == expected[1]
    assert_agrees(lambda m: m.array_to_coeffs(expected[0], slices, f"wavedec{suffix}"))


@pytest.mark.parametrize(("shape", "axes"), [((904, 584), (0, 1)), ((70, 88, 88), (2, 1))])
@pytest.mark.twin_in_ci
def test_a_stationary_transform_in_strips(shape, axes):
    x = np.random.default_rng(0).normal(size=shape)
    assert_agrees(lambda m: m.swt2(x, "db2", 2, axes=axes))
    restored = jmsf.iswt2(jmsf.swt2(x, "ghm", 2, axes=axes), "ghm", axes=axes)
    np.testing.assert_allclose(restored, x, atol=1e-12)


def test_without_details_every_axis_is_rebuilt():
    coarse = [np.random.default_rng(0).normal(size=(5, 6)), {}, {}]
    np.testing.assert_allclose(
        jmsf.waverecn(coarse, "db2"), pywt.waverecn(coarse, "db2"), atol=1e-14
    )


@pytest.mark.twin_in_ci
def test_each_axis_may_have_its_own_bank_and_mode():
    x, axes = np.random.default_rng(0).normal(size=(24, 3, 32)), (2, 0)
    banks, modes = ("db3", pywt.Wavelet("bior2.2")), ("smooth", "periodization")
    for ours, theirs in (
        (jmsf.wavedecn(x, banks, modes, 2, axes), pywt.wavedecn(x, banks, modes, 2, axes)),
        (jmsf.swt2(x, banks, 2, axes=axes), pywt.swt2(x, banks, 2, axes=axes)),
    ):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-13), ours, theirs)
    banks, modes = ["ghm", "sa4"], ["zero", "nonexpansive"]
    coeffs = jmsf.wavedecn(x, banks, modes, 2, axes)
    apart = jmsf.wavedec(jmsf.wavedec(x, "ghm", "zero", 2)[0], "sa4", "nonexpansive", 2, axis=0)
    np.testing.assert_allclose(coeffs[0], apart[0], atol=1e-13)
    np.testing.assert_allclose(jmsf.waverecn(coeffs, banks, modes, axes)[..., :32], x, atol=1e-13)
    np.testing.assert_allclose(
        jmsf.iswt2(jmsf.swt2(x, banks, 2, axes=axes), banks, axes=axes), x, atol=1e-13
    )
