"""`jmsf.torch`. These tests run under `make test-torch`."""

import copy
import doctest
import gc
import io
import pickle
import time
import weakref

import jax
import numpy as np
import pytest
import pywt
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call
from torch.fx.experimental.proxy_tensor import make_fx

import jmsf
import jmsf.numpy
import jmsf.torch as front
from experiments import stored_objects

from pages import PAGES, ROOT, assert_prints, blocks
from references import SA4, paraunitarity_defect, product, stable_batch, stable_factor
from released import assert_kept, released_in


def variable(values):
    return torch.tensor(np.asarray(values), requires_grad=True)


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64, requires_grad=True)


def factor_of(H, solver=None):
    return front.factorize(front.product_filter(H), solver).factor


@pytest.mark.parametrize("complex_", [False, True])
def test_the_gradient_of_a_factor(complex_):
    H = stable_factor(np.random.default_rng(0), 2, 1, complex_)
    assert gradcheck(factor_of, variable(H))


def test_the_gradient_through_structured():
    def factor(G):
        H = torch.nn.functional.pad(G, (0, 1)) + torch.nn.functional.pad(G, (1, 0))
        return factor_of(H, front.Structured([(np.pi, 1)]))

    assert gradcheck(factor, variable([2.0, 0.5]))


def test_the_gradient_of_granger_causality():
    def causality(H):
        T = torch.fft.fft(H, 32, dim=0)
        return front.granger(T @ T.mH)

    assert gradcheck(causality, variable(stable_batch(0, 1, 2, 1)[0]), fast_mode=True)


MODULES = {
    "Lattice": lambda: front.Lattice("sa4", taps=6),
    "Lifting": lambda: front.Lifting("sa4", 2, 1, balanced=True),
}
TRANSFORMS = {
    "wavedec2": lambda x, bank: jax.tree.leaves(front.wavedec2(x, bank, "periodization", 1)),
    "packets": lambda x, bank: [front.packets(x, bank, 2)],
}


@pytest.mark.parametrize("module", MODULES)
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_gradients_by_the_data_and_by_a_modules_parameters(module, transform):
    bank = MODULES[module]().double()
    shapes = {name: parameter.shape for name, parameter in bank.named_parameters()}

    def bands(x, *values):
        filters = functional_call(bank, dict(zip(shapes, values, strict=True)))
        return torch.cat([band.ravel() for band in TRANSFORMS[transform](x, filters)])

    assert gradcheck(bands, [noise(4, 8), *(noise(*shape) for shape in shapes.values())])


def test_a_postfactor_has_its_matrix_and_its_gradient():
    module = front.Postfactor(0.3, reflect=True).double()
    np.testing.assert_allclose(
        module(torch.tensor(SA4)).detach(), SA4 @ module.matrix.detach().numpy()
    )
    turned = lambda H, angles: functional_call(module, {"angles": angles}, H)  # noqa: E731
    assert gradcheck(turned, [variable(SA4), noise(1)])


def test_second_derivatives_are_right():
    assert gradgradcheck(lambda P: front.factorize(P, front.Doubling()).factor, variable([5.0, 2]))
    assert gradgradcheck(lambda H: front.evaluate(H, [1.0]) ** 2, variable([1 + 2j, 3j]))


@pytest.mark.filterwarnings("ignore")
def test_forward_mode_and_torch_func_have_the_closed_form():
    def first_tap(P):
        return front.factorize(P).factor[0]

    def closed(P):
        return ((P[0] + 2 * P[1]).sqrt() + (P[0] - 2 * P[1]).sqrt()) / 2

    P, func = torch.tensor([[5.0, 2], [3, -1]], dtype=torch.float64), torch.func
    for transform in (func.grad, func.jacrev, func.jacfwd, func.hessian):
        torch.testing.assert_close(transform(first_tap)(P[0]), transform(closed)(P[0]))
    for inner in (lambda f: f, func.grad):
        torch.testing.assert_close(func.vmap(inner(first_tap))(P), func.vmap(inner(closed))(P))
    H = variable([1 + 2j, 3j])
    assert gradcheck(lambda H: front.evaluate(H, [1.0]), H, check_forward_ad=True)
    with pytest.raises(ValueError, match="no rule for vmap"):
        func.vmap(front.determinant_zeros)(torch.tensor(SA4)[None])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "record",
    [
        torch.jit.trace,
        lambda model, P: make_fx(model)(P),
        lambda model, P: torch.export.export(model, (P,)),
        lambda model, P: model(P.to("meta")),
    ],
)
def test_what_would_freeze_its_result_is_refused(record):
    class Model(torch.nn.Module):
        def forward(self, P):
            return front.factorize(P).factor

    with pytest.raises(RuntimeError, match="factorize runs in JAX"):
        record(Model(), torch.tensor([5.0, 2]))


def test_what_is_saved_for_a_gradient_is_freed_with_it():
    def held():
        gc.collect()
        return sum(array.nbytes for array in jax.live_arrays())

    def falls_to(level):  # XLA's threads let go of a call's arrays a moment after it ends
        return any(held() <= level or time.sleep(0.05) for _ in range(100))

    H = noise(2000, 3, 2, 2)
    front.product_filter(H).sum().backward()
    before, saved = held(), []

    def pack(tensor):
        saved.append(weakref.ref(copy := tensor.detach().clone()))
        return copy

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        loss = front.product_filter(H).sum()
    assert falls_to(before) and len(saved) > 1
    loss.backward()
    assert falls_to(before) and not any(tensor() is not None for tensor in saved)


def test_a_tensor_on_a_device_that_jax_lacks_goes_through_the_cpu():
    class Elsewhere(torch.Tensor):
        def __dlpack_device__(self):
            return 8, 0

    for library in (front, jmsf.numpy):
        P = torch.tensor([5.0, 2]).as_subclass(Elsewhere)
        np.testing.assert_allclose(library.factorize(P).factor, [2, 1], rtol=1e-6)


def test_the_numpy_front_takes_conjugated_and_bfloat16_tensors():
    for P in (torch.tensor([5, 2j]).conj(), torch.tensor([5, 2]).bfloat16()):
        np.testing.assert_allclose(
            jmsf.numpy.factorize(P).factor, [2, np.conj(P[1].item()) / 2], rtol=1e-6
        )


def test_a_riccati_equation_has_its_gradient():
    assert gradcheck(lambda q: front.statespace.riccati(2, 1, q, 1).gain, variable(3.0))


def test_any_layout_of_a_tensor_will_do():
    H = stable_factor(np.random.default_rng(1), 2, 2, True)
    P = variable(product(H).conj().transpose(2, 1, 0).copy())
    found = front.factorize(P.permute(2, 1, 0).conj().expand(3, -1, -1, -1))
    np.testing.assert_allclose(found.factor.detach(), [H] * 3, atol=1e-13)
    assert found.ok.tolist() == [True] * 3
    (found.factor.abs() ** 2).sum().backward()
    np.testing.assert_allclose(P.grad[:, :, 0], 3 * np.eye(2), atol=1e-12)


def test_writing_to_an_input_or_a_result_changes_nothing_else():
    leaf = variable([[[5.0]], [[2]]])
    P = leaf * 1
    H = front.factorize(P, front.Doubling()).factor
    loss = H[0, 0, 0] * 1
    with torch.no_grad():
        P.zero_()
        assert H.ravel().tolist() == pytest.approx([2, 1])
        H.zero_()
    loss.backward()
    np.testing.assert_allclose(leaf.grad.ravel(), [1 / 3, -1 / 3])
    x = torch.ones(4)
    front.wavedec(x, "haar", level=0)[0].zero_()
    front.bank("sa4").lowpass.zero_()
    assert x.all() and front.bank("sa4").analysis.any()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_results_keep_the_dtype(dtype):
    x = torch.randn(64).to(dtype).requires_grad_()
    coeffs = front.wavedec(x, "db2", level=2)
    expected = pywt.wavedec(x.detach().double().numpy(), "db2", level=2)
    for band, true in zip(coeffs, expected, strict=True):
        assert band.dtype == dtype
        np.testing.assert_allclose(band.detach().double(), true, atol=9 * torch.finfo(dtype).eps)
    front.waverec(coeffs, "db2").sum().backward()
    np.testing.assert_allclose(x.grad.double(), 1, atol=9 * torch.finfo(dtype).eps)
    found = front.factorize(torch.tensor([5, 2], dtype=dtype))
    assert (found.factor.dtype, found.status.dtype) == (dtype, torch.int32)


@pytest.mark.parametrize("name", MODULES)
def test_a_module_is_an_ordinary_one(name):
    trained, fresh = MODULES[name](), MODULES[name]()
    for parameter in trained.parameters():
        torch.nn.init.normal_(parameter, std=0.2)
    torch.save(trained.state_dict(), file := io.BytesIO())
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for same in (fresh, copy.deepcopy(trained), pickle.loads(pickle.dumps(trained))):
        assert torch.equal(same().lowpass, trained().lowpass)
    with torch.no_grad():
        assert not trained().lowpass.requires_grad
    with torch.autocast("cpu", torch.bfloat16):
        bands = front.packets(torch.nn.Linear(8, 8)(torch.ones(8)), trained())
    bands.sum().backward()
    assert bands.dtype == torch.bfloat16 and next(trained.parameters()).grad.any()
    assert trained.to(torch.float64)().lowpass.dtype == torch.float64
    assert front.analysis.reconstruction_defect(trained.half()()) < 1e-6


def test_a_lattice_stays_orthogonal_through_long_training():
    lattice, target = front.Lattice("sa4", taps=8), torch.randn(8, 2, 2)
    optimizer = torch.optim.Adam(lattice.parameters(), 0.01)
    losses = []
    for _ in range(1000):
        optimizer.zero_grad()
        losses.append(((lattice().lowpass - target) ** 2).sum())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] - 1
    assert paraunitarity_defect(lattice().analysis.detach().double().numpy()) < 1e-6


def test_losses_give_gradients_and_a_trained_bank_can_be_saved(tmp_path):
    lattice = front.Lattice("sa4")
    (2 * front.design.losses.coding_gain(2))(lattice()).backward()
    assert lattice.angles.grad.any()
    front.io.save_bank(tmp_path / "bank.json", lattice())
    np.testing.assert_allclose(jmsf.io.load_bank(tmp_path / "bank.json").lowpass, SA4, atol=1e-7)


def test_what_has_no_gradient_says_so():
    with pytest.raises(ValueError, match="determinant_zeros has no derivative"):
        front.determinant_zeros(variable(SA4))
    with pytest.raises(jmsf.FactorizationError, match="indefinite"):
        front.factorize(variable([1.0, 2]))
    with pytest.raises(ValueError, match="NaN"):
        front.minimum_phase(variable([1.0, np.nan]))
    assert front.circle_zeros(variable([2.0, 1]))[0].multiplicity == 1


def test_banded_systems_have_gradients_and_a_breakdown_raises_with_them_on():
    parts = front.factorization

    def likelihood(band, b):
        L = parts.banded_cholesky(band)
        return parts.banded_logdet(L) + parts.banded_solve(L, b).sum()

    band = jmsf.numpy.factorization.banded_toeplitz(product(stable_batch(0, 1, 2, 1))[0], 3)
    assert gradcheck(likelihood, (variable(band), variable(np.arange(6.0))))
    with pytest.raises(ValueError, match="block row 1"):
        parts.banded_cholesky(parts.banded_toeplitz(variable([1.0, 2]), 4))
    with pytest.raises(ValueError, match="block row 1"):
        parts.bauer_rows(variable([1.0, 2]), 4)


def test_plain_jmsf_points_here():
    with pytest.raises(ValueError, match=r"jmsf\.torch"):
        jmsf.factorize(variable([5.0, 2]))
    with pytest.raises(ValueError, match=r"jmsf\.torch"):
        jmsf.wavedec(np.ones(8, "f"), front.Lattice("sa4")())


def test_the_example_in_its_docstring():
    example = doctest.DocTestParser().get_doctest(front.__doc__, {}, "jmsf.torch", None, 0)
    assert doctest.DocTestRunner().run(example) == (0, 4)


def test_the_code_in_the_manual_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for page in PAGES:
        names = {}
        for _, code, shown in blocks(page, with_torch=True):
            exec(code, names)
            assert_prints(capsys.readouterr().out, shown or "")
    assert (tmp_path / "trained.json").exists()


@pytest.mark.parametrize("name", released_in("jmsf.torch"))
def test_a_released_name_keeps_its_arguments_and_members(name):
    assert_kept("jmsf.torch", name)


@pytest.mark.parametrize("release", ["54b098d", "4ea4bef"])
def test_what_a_release_saved_still_loads(release):
    with jax.enable_x64(True):  # for the checks, which use plain jmsf
        stored_objects.check_with_torch(ROOT / "tests" / "frontends" / "stored" / release)


def test_a_banded_likelihood_and_its_backward_pass_compile_nothing(compilations):
    parts, P = front.factorization, variable([5.0, 2, 0.5])
    L = parts.banded_cholesky(parts.from_lapack(parts.to_lapack(parts.banded_toeplitz(P, 300))))
    x = parts.banded_solve_triangular(L, torch.ones(300, dtype=P.dtype))
    (parts.banded_logdet(L) + x @ x).backward()
    # Scaling P by s adds 300 log s to the first term, and divides the second by s.
    assert torch.isclose(P.grad @ P, 300 - x @ x) and not compilations
