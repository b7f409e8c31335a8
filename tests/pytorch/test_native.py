"""The transforms and the trainable banks, which run in PyTorch's own operations."""

import jax
import numpy as np
import pytest
import pywt
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import jmsf
import jmsf.torch as front
from jmsf.backends import on_torch, tensors
from jmsf.transforms.boundary import MODES

from references import SA4


def flat(tree):
    return torch.cat([leaf.ravel() for leaf in jax.tree.leaves(tree)])


def bent(tree):
    return jax.tree.map(lambda x: x + x**2 / 4, tree)


def assert_as_in_jax(function, *points):
    """`function(jmsf, *arrays)` has the same values, and the same gradient by each array."""
    given = [torch.tensor(x, requires_grad=True) for x in points]
    found = jax.tree.leaves(function(front, *given))
    sum((y.abs() ** 2).sum() for y in found).backward()
    with jax.enable_x64(True):

        def total(*arrays):
            leaves = jax.tree.leaves(function(jmsf, *arrays))
            return sum((y * y.conj()).real.sum() for y in leaves), leaves

        slopes, true = jax.jit(jax.grad(total, range(len(points)), has_aux=True))(*points)
    for ours, theirs in zip(
        [*found, *(x.grad.conj() for x in given)], [*true, *slopes], strict=True
    ):
        size = 1 + abs(np.asarray(theirs)).max()
        np.testing.assert_allclose(ours.numpy(force=True), theirs, rtol=0, atol=1e-11 * size)


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.mark.parametrize("mode", MODES)
def test_each_mode_agrees_with_jax_also_in_the_gradient_of_the_bank(mode):
    def there_and_back(jmsf, x, t):
        bank = jmsf.bank("sa4", t=t)
        coeffs = jmsf.wavedec2(x, bank, mode, 2, axes=(2, 0))
        return coeffs, jmsf.waverec2(bent(coeffs), bank)

    assert_as_in_jax(there_and_back, noise(13, 2, 150), np.array(6.0))


def thresholded(jmsf, x, sigma, **options):
    return jmsf.threshold(jmsf.wavedec2(x, "ghm", level=1), "ghm", sigma, value=1, **options)


def packed(jmsf, x):
    array, slices = jmsf.coeffs_to_array(jmsf.wavedec2(x, "db2", level=2), padding=3)
    return array, jmsf.waverec2(jmsf.array_to_coeffs(array**2, slices, "wavedec2"), "db2")


CALLS = {
    "odd filters, folded": lambda jmsf, x: jmsf.waverec2(
        bent(jmsf.wavedec2(x[:, 1:], "cl", "nonexpansive", 2)), "cl"
    ),
    "scalar, folded": lambda jmsf, x: jmsf.wavedec(x[:, 3:], "bior4.4", "nonexpansive", 2),
    "volume": lambda jmsf, x: jmsf.wavedecn(x.reshape(4, 8, 8), "ghm", ["zero", "smooth", 1], 1),
    "complex": lambda jmsf, x: jmsf.idwt(*bent(jmsf.dwt(x + 1j * x.T, "db3")), "db3"),
    "a missing band": lambda jmsf, x: jmsf.idwt2((None, (x, None, 2 * x)), "sa4"),
    "stationary": lambda jmsf, x: jmsf.iswt2(bent(jmsf.swt2(x, "ghm", 2, norm=True)), "ghm"),
    "packets": lambda jmsf, x: jmsf.from_packets(bent(jmsf.packets(x, "sa4", 2)), "sa4"),
    "packing": packed,
    "vector threshold": lambda jmsf, x: thresholded(jmsf, x, abs(x[0, 0]) + 0.3, rule="soft"),
    "scalar threshold": lambda jmsf, x: thresholded(jmsf, x, 0.5, kind="scalar"),
    "a bank of one's own": lambda jmsf, x: jmsf.dwt(
        x, jmsf.FilterBank(x[:4, :4].reshape(4, 2, 2), x[4:6, :4].reshape(2, 2, 2))
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_other_functions_agree_with_jax_and_need_no_values(name, compilations):
    on_meta = CALLS[name](front, torch.empty(16, 16, device="meta", requires_grad=True))
    flat(on_meta).abs().sum().backward()
    assert flat(on_meta).shape == flat(CALLS[name](front, torch.randn(16, 16))).shape
    assert flat(on_meta).is_meta and not compilations
    assert_as_in_jax(CALLS[name], noise(16, 16))


@pytest.mark.parametrize(
    "make",
    [
        lambda design: design.Lattice("ghm", taps=6),
        lambda design: design.Lifting("cl", symmetric=True),
        lambda design: design.Lifting("bior4.4", 3, 2, symmetric=True, balanced=True),
    ],
)
def test_the_modules_agree_with_jaxs(make):
    module, mode = make(front.design).double(), "nonexpansive"
    names, shapes = zip(*((k, v.shape) for k, v in module.named_parameters()), strict=True)
    with jax.enable_x64(True):
        structure = jax.tree.structure(original := make(jmsf.design))
    mode = mode if getattr(original, "symmetric", False) else "reflect"

    def transformed(library, x, *values):
        if library is front:
            bank = torch.func.functional_call(module, dict(zip(names, values, strict=True)))
        else:
            bank = jax.tree.unflatten(structure, values)()
        return library.waverec(bent(library.wavedec(x, bank, mode, 2)), bank)

    assert_as_in_jax(transformed, noise(3, 37), *(noise(*shape) / 5 for shape in shapes))


@pytest.mark.parametrize("axis", [0, 1])
def test_a_nan_reaches_no_further_than_in_pywavelets(axis):
    x = noise(200, 200)
    x[90, 120] = np.nan
    found = front.dwt(torch.tensor(x), "db2", axis=axis)
    np.testing.assert_allclose(torch.stack(found), pywt.dwt(x, "db2", axis=axis), atol=1e-13)


class Network(torch.nn.Module):
    def __init__(self, bank, mode="symmetric"):
        super().__init__()
        self.bank, self.mode, self.turn = bank, mode, front.Postfactor(0.3)

    def forward(self, x):
        bank = self.bank()
        coeffs = front.threshold(front.wavedec2(x, bank, self.mode, 1), bank, 0.1, rule="soft")
        coeffs[0] = coeffs[0].tanh()
        y = front.waverec2(coeffs, bank)
        return front.packets(y, "db2")[..., 0, :] * self.turn(bank.lowpass)[1, 0, 0]


@pytest.fixture(params=["Lattice", "Lifting"])
def network(request):
    lifted = request.param == "Lifting"
    bank = front.Lifting("sa4", 2, 1, symmetric=True) if lifted else front.Lattice("sa4")
    for parameter in bank.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    return Network(bank, "nonexpansive" if lifted else "symmetric").double()


def images(count=3):
    return torch.randn(count, 8, 12, dtype=torch.float64)


def gradients(function, network, x):
    return torch.autograd.grad(function(x).square().sum(), [*network.parameters()])


def test_a_network_is_made_and_trained_without_xla_also_on_the_meta_device(compilations):
    for device in ("cpu", "meta"):
        for bank in (front.Lattice("db3"), front.Lifting("sa4")):
            network, x = Network(bank).to(device), images().float().to(device)
            network.turn = torch.nn.Identity()
            assert all(slope.device.type == device for slope in gradients(network, network, x))
    assert not compilations


def test_it_runs_on_a_device_without_double_precision(monkeypatch):
    class NoDouble(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
            result = operation(*arguments, **(keywords or {}))
            assert not any(getattr(x, "dtype", 0) == torch.float64 for x in jax.tree.leaves(result))
            return result

    network = Network(front.Lifting("sa4", symmetric=True), "nonexpansive").to("meta")
    monkeypatch.setattr(tensors, "_WITH_DOUBLE", ())
    with NoDouble():
        network(torch.empty(3, 8, 12, device="meta")).sum().backward()


@pytest.mark.filterwarnings("ignore")
def test_it_compiles_as_one_graph(network):
    backend = "aot_eager" if isinstance(network.bank, front.Lattice) else "eager"
    compiled = torch.compile(network, backend=backend, fullgraph=True, dynamic=True)
    for x in (images(), images(5)):
        torch.testing.assert_close(compiled(x), network(x))
        torch.testing.assert_close(gradients(compiled, network, x), gradients(network, network, x))


@pytest.mark.filterwarnings("ignore")
def test_what_the_compiler_cannot_take_only_breaks_its_graph():
    def function(x):
        coeffs = front.wavedec(x.sin(), pywt.Wavelet("db2"), level=1)
        return front.factorize(front.product_filter(coeffs[0][:2])).factor + 1, coeffs

    x = torch.randn(9, dtype=torch.float64)
    found = torch.compile(function, backend="aot_eager")(x)
    torch.testing.assert_close(flat(found), flat(function(x)))


@pytest.mark.filterwarnings("ignore")
def test_an_export_takes_any_batch(network, tmp_path):
    program = torch.export.export(network, (images(),), dynamic_shapes=[{0: torch.export.Dim("b")}])
    torch.export.save(program, tmp_path / "network.pt2")
    loaded, x = torch.export.load(tmp_path / "network.pt2").module(), images(7)
    torch.testing.assert_close(loaded(x), network(x))


@pytest.mark.filterwarnings("ignore")
def test_a_trace_follows_its_input_and_refuses_another_shape(network):
    x, example = images(), images()
    torch.testing.assert_close(make_fx(network)(example)(x), network(x))
    torch.testing.assert_close(torch.jit.trace(network, example)(x), network(x))
    traced = torch.jit.trace(lambda x: front.dwt(x, "haar")[0], torch.zeros(2, 8))
    with pytest.raises(RuntimeError, match="size"):
        traced(torch.zeros(4, 4))


@pytest.mark.filterwarnings("ignore")
def test_torch_func(network):
    x, weights = images(), dict(network.named_parameters())

    def loss(weights, x):
        return torch.func.functional_call(network, weights, x).square().sum()

    each = torch.func.vmap(torch.func.grad(loss), (None, 0))(weights, x)
    expected = gradients(network, network, x[1])
    torch.testing.assert_close([slopes[1] for slopes in each.values()], list(expected))
    ones = {name: torch.ones_like(weight) for name, weight in weights.items()}
    change = torch.func.jvp(lambda weights: loss(weights, x[1]), (weights,), (ones,))[1]
    torch.testing.assert_close(change, flat(expected).sum())
    coeffs = torch.func.vmap(lambda x: front.wavedec2(x, "sa4", level=1))(x)
    torch.testing.assert_close(front.waverec2(coeffs, "sa4"), x)


@pytest.mark.filterwarnings("ignore")
def test_forward_mode_sees_a_banks_change():
    low, x, dual = torch.tensor(SA4), torch.randn(8).double(), torch.autograd.forward_ad
    with dual.dual_level():
        bank = front.FilterBank(
            dual.make_dual(low, low), low, prefilter=front.bank("sa4").prefilter
        )
        value, change = dual.unpack_dual(front.dwt(x, bank)[0])
    torch.testing.assert_close(change, value)


def test_the_checks_of_values_hold_for_tensors():
    x, lattice = torch.randn(32), front.Lattice("db2")
    with pytest.raises(ValueError, match="nonexpansive"):
        front.wavedec(x, lattice(), "nonexpansive")
    with pytest.raises(ValueError, match="not negative"):
        front.threshold(front.wavedec(x, "haar"), "haar", torch.tensor(-1.0, requires_grad=True))
    with pytest.raises(ValueError, match="other filters"):
        front.waverec(front.wavedec(x, front.bank("sa4", t=3.0)), front.bank("sa4", t=4.0))
    torch.nn.init.constant_(lattice.angles, torch.nan)
    with pytest.raises(ValueError, match="NaN"):
        lattice()


def test_other_kinds_of_data_and_of_arguments():
    bank, x = front.Lattice("db2")(), torch.arange(48).reshape(6, 8) % 5
    expected = pywt.wavedec2(x.numpy(), "db2", level=1, axes=(1, 0))[1][0]
    for data in (x, x.tolist(), x.numpy()):
        found = front.wavedec2(data, bank, level=torch.tensor(1), axes=torch.tensor([1, 0]))
        np.testing.assert_allclose(found[1][0].detach(), expected, atol=1e-5)
    assert front.dwt(torch.ones(0, 8), "sa4")[0].shape == (0, 6)
    assert front.iswt2(front.swt2(torch.ones(0, 8, 8), "sa4", 1), "sa4").shape == (0, 8, 8)
    assert front.Bauer(torch.tensor(20)) == front.Bauer(20)


def test_a_large_batch_goes_in_groups_and_its_bands_can_be_written_to():
    x = torch.randn(5, 500, 501, dtype=torch.float64, requires_grad=True)
    coeffs = front.wavedec2(x, "db2", level=1)
    np.testing.assert_allclose(coeffs[0].detach(), pywt.dwt2(x.detach(), "db2")[0], atol=1e-13)
    torch.testing.assert_close(front.waverec2(coeffs, "db2"), x)
    front.dwt(x[0, 0, :8], "haar")[0].mul_(2**0.5).sum().backward()
    assert x.grad.sum() == pytest.approx(8)


def test_the_bridge_can_still_be_chosen(compilations):
    x = torch.randn(64, requires_grad=True)
    with front.executor("xla"):
        found = front.packets(x, front.Lattice("sa4")())
    assert compilations
    torch.testing.assert_close(found, front.packets(x, "sa4"))


def test_forked_workers_transform_after_their_parent_has_used_xla(python):
    script = """
import torch, jmsf.torch as jmsf
with jmsf.executor("xla"):
    jmsf.dwt(torch.ones(8), "haar")
lattice = jmsf.Lattice("db2").requires_grad_(False)
def corner(_):
    return jmsf.wavedec2(torch.ones(3, 256, 256), lattice(), level=2)[0][0, 0, 0]
loader = torch.utils.data.DataLoader(range(100), collate_fn=corner, num_workers=1, timeout=60)
print(round(float(sum(loader))))
"""
    assert python("-W", "ignore", "-c", script).communicate()[0] == "400\n"


@pytest.mark.parametrize("mode", ["symmetric", "nonexpansive"])
def test_a_batch_of_banks_agrees_with_jax(mode):
    def there_and_back(jmsf, x, t):
        banks = jmsf.bank(jmsf.bank("sa4", t=t)[1:], prefilter="symmetric")
        coeffs = jmsf.wavedec(x, banks, mode, 2, axis=0)
        shrunk = jmsf.threshold(coeffs, banks, 0.2, rule="soft")
        return coeffs, jmsf.waverec(shrunk, banks), jmsf.packets(x[:, 0], banks, 2)

    assert_as_in_jax(there_and_back, noise(32, 3), np.array([4.0, 5, 6, 7]))


def test_a_fixed_batch_of_banks_transforms_tensors_and_a_trained_one_is_measured():
    t, x = torch.tensor([5.0, 7], dtype=torch.float64), torch.tensor(noise(2, 32))
    banks = front.bank("sa4", t=t)
    for bank, signal, bands in zip(banks, x, front.swt(x, banks, 1)[0][1], strict=True):
        torch.testing.assert_close(bands, front.swt(signal, bank, 1)[0][1])
    trained = front.complete(front.bank("sa4", t=t.requires_grad_()).lowpass)
    assert "a batch of shape (2,)" in repr(trained) and len(trained[torch.tensor([1])]) == 1
    defects = front.analysis.orthogonality_defect(trained)
    assert defects.shape == (2,) and defects.max() < 1e-14
    (slope,) = torch.autograd.grad(front.analysis.coding_gain(trained).sum(), t)
    gains = [front.analysis.coding_gain(front.bank("sa4", t=t.detach() + h)) for h in (1e-6, -1e-6)]
    torch.testing.assert_close(slope, (gains[0] - gains[1]) / 2e-6, rtol=1e-5, atol=0)


def test_autocast_and_coarse_products_round_neither_pass():
    def loss(lattice, x):
        return front.wavedec(x, lattice(), level=1)[1].square().mean()

    lattice, exact, x = front.Lattice("sa4"), front.Lattice("sa4").double(), torch.randn(4, 64)
    (true,) = torch.autograd.grad(loss(exact, x.double()), exact.angles)
    torch.set_float32_matmul_precision("medium")
    try:
        for function in loss, torch.compile(loss, backend="aot_eager"):
            with torch.autocast("cpu", dtype=torch.bfloat16):
                value = function(lattice, x)
            (found,) = torch.autograd.grad(value, lattice.angles)
            assert abs(found - true).max() < 1e-4 * abs(true).max()
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("axis", [0, 1])
def test_a_nan_that_cannot_be_seen_as_on_a_gpu_reaches_no_further(axis, monkeypatch):
    monkeypatch.setattr(on_torch, "is_readable", lambda _: False)
    x = np.random.default_rng(0).normal(size=(90, 70))
    x[40, 30] = np.nan
    for ours, theirs in zip(
        front.dwt(torch.tensor(x), "db8", axis=axis), pywt.dwt(x, "db8", axis=axis), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)
