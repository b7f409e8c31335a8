"""For each function that can be exported: a call of it, valid input, and a batch for a GPU."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jmsf
from experiments import pipeline
from jmsf import analysis, design, factorization, statespace
from jmsf.design import losses
from tests import references
from tests.gpu.compiler import target
from tests.references import product, sa4_family


class Workload(NamedTuple):
    function: Callable
    make: Callable  # from the size of a batch to the one array that the function takes
    batch: int
    trips: int = 32  # the most that a loop may make, far fewer than the batch
    columns: int = 0  # of a companion matrix, over which a gradient's Schur form may loop too

    def data(self, batch, dtype):
        array = self.make(batch)
        return array.astype(np.result_type(dtype, 1j) if np.iscomplexobj(array) else dtype)

    def shape(self, batch, dtype):
        one = self.data(1, dtype)
        return jax.ShapeDtypeStruct((batch, *one.shape[1:]), one.dtype)

    def value(self, x):
        return jax.tree.leaves(self.function(x))

    def gradient(self, x):
        def total(x):
            leaves = [y for y in self.value(x) if jnp.issubdtype(y.dtype, jnp.inexact)]
            return sum(jnp.sin(y.real).sum() for y in leaves)

        return [jax.grad(total)(x)]


def factors(r, n):
    """Their zeros are far from the circle, so that single precision keeps most of its digits."""
    damping = 0.5 ** np.arange(n + 1)[:, None, None]
    return lambda batch: references.stable_batch(0, batch, r, n) * damping


def products(r, n):
    return lambda batch: product(factors(r, n)(batch))


def spectra(r, frequencies=256):
    def make(batch):
        samples = np.fft.fft(factors(r, 2)(batch), frequencies, axis=1)
        return samples @ references.adjoint(samples)

    return make


def bands(batch):
    return np.asarray(factorization.banded_toeplitz(products(2, 3)(batch), 500))


def band_factors(batch):
    return np.asarray(factorization.banded_cholesky(bands(batch)))


def family(batch):
    return sa4_family(np.linspace(5, 9, batch))


def family_factors(batch):
    return np.stack([references.canonical(H) for H in family(batch)])


def noise(*shape):
    return lambda batch: np.random.default_rng(0).normal(size=(batch, *shape))


def solved_by(solver):
    return lambda P: jmsf.factorize(P, solver, throw=False).factor


def sharded(P):
    devices = [jax.default_device.value or target()]
    return jmsf.factorize_sharded(P, jmsf.Doubling(), devices=devices, throw=False).factor


def with_zero_at_pi(P):
    """The product filter times `2 + z + 1 / z`."""
    before = jnp.concatenate([P[:, 1:2].mT, P], axis=1)
    padded = jnp.pad(P, ((0, 0), (0, 2), (0, 0), (0, 0)))
    return before + 2 * padded[:, :-1] + padded[:, 1:]


def for_each_bank(function):
    def of_lowpass(lowpass):
        sa4 = jax.tree.map(lambda x: x.astype(lowpass.dtype), jmsf.bank("sa4"))
        return function(eqx.tree_at(lambda bank: bank.lowpass, sa4, lowpass))

    return jax.vmap(of_lowpass)


def of_filters(function, batch=4096):
    return Workload(for_each_bank(function), lambda count: family(count) + 0.01, batch)


def of_products(function, r=2, n=3, batch=100_000, **limits):
    return Workload(function, products(r, n), batch, columns=n * r * (r > 1), **limits)


def of_bands(function, make=band_factors):
    return Workload(function, make, 4096, trips=500)


def changed(coefficients):
    """So that a compiler cannot cancel a transform against its inverse."""
    return jax.tree.map(jnp.tanh, coefficients)


def transforms():
    """In one, two and three dimensions."""
    sizes = ("", (4096,), 4096), ("2", (256, 256), 256), ("n", (32, 32, 32), 256)
    for suffix, shape, batch in sizes:
        where = {"axes": (-3, -2, -1)} if suffix == "n" else {}
        for forward, inverse, options in (
            ("wavedec", "waverec", {"level": 2}),
            ("dwt", "idwt", {}),
            ("swt", "iswt", {"level": 1 if suffix == "n" else 2}),
        ):
            there = functools.partial(
                getattr(jmsf, forward + suffix), bank="sa4", **options, **where
            )
            back = functools.partial(getattr(jmsf, inverse + suffix), bank="sa4", **where)

            def round_trip(x, there=there, back=back, spread=inverse + suffix == "idwt"):
                return back(*changed(there(x))) if spread else back(changed(there(x)))

            yield forward + suffix, Workload(there, noise(*shape), batch)
            yield inverse + suffix, Workload(round_trip, noise(*shape), batch)


def of_images(function, batch=256):
    return Workload(function, noise(256, 256), batch)


def decomposed(x):
    return jmsf.wavedec2(x, "sa4", level=2)


def right_side(L):
    return L[:, :, 1].reshape(len(L), -1, 2)


def of_systems(function, n=4, batch=100_000):
    """Of a stable `A`, a `B` with two inputs, and the identities of those two sizes."""

    def call(both):
        return function(both[..., :n], both[..., n:], *(np.eye(k, dtype=int) for k in (n, 2)))

    return Workload(call, lambda count: noise(n, n + 2)(count) / (2 * n), batch, trips=64)


def of_pipeline(solver, postfactor):
    """Each row has the parameter of a product filter, and then the signal for its bank."""

    def make(count):
        return np.c_[np.linspace(5, 9, count), noise(256)(count) / 16]

    loss = pipeline.whole(solver, postfactor)
    return Workload(lambda rows: loss(rows[:, 0], rows[:, 1:]), make, 4096, trips=500)


def adapted(correlation):
    """The best loss for one signal. Its filter would show the optimum's flat directions."""
    family = design.HalfBand("haar", 6)
    loss = losses.coding_gain(
        1, autocorrelation=correlation ** np.arange(6, dtype=correlation.dtype)
    )
    return design.optimize_product_filter(
        family, family.start.astype(correlation.dtype), loss, family.solver
    ).loss


def responses(model):
    return model.spectrum(64), model.impulse_response(16)


OMEGA, PLANE = np.linspace(0, np.pi, 64, dtype=np.float32), (-2, -1)
SA4_RECIPE = losses.symmetry() + losses.sum_rules() + 0.1 * losses.smoothness()
AT_PI = jmsf.Structured([(np.pi, 2, (1, 1))])

# A name in brackets is a further route of the same function.
WORKLOADS = {
    "factorize": of_products(solved_by(jmsf.Auto())),
    "factorize (r = 4, n = 8)": of_products(solved_by(jmsf.Auto()), 4, 8, 4096),
    "factorize (r = 16, n = 8)": of_products(solved_by(jmsf.Auto()), 16, 8, 512),
    "factorize (r = 2, n = 300)": of_products(solved_by(jmsf.Auto()), 2, 300, 256),
    "factorize (r = 1, n = 100)": of_products(solved_by(jmsf.Auto()), 1, 100, 4096),
    "factorize (r = 1, n = 600)": of_products(solved_by(jmsf.Auto()), 1, 600, 512),
    "factorize (Bauer)": of_products(solved_by(jmsf.Bauer(1000)), batch=4096, trips=500),
    "factorize (Bauer, r = 4, n = 8)": of_products(
        solved_by(jmsf.Bauer(1000)), 4, 8, 4096, trips=500
    ),
    "factorize (Doubling)": of_products(solved_by(jmsf.Doubling())),
    "factorize (Schur)": of_products(solved_by(jmsf.Schur())),
    "factorize (Wilson)": of_products(solved_by(jmsf.Wilson()), batch=4096),
    "factorize (Structured)": of_products(
        lambda P: solved_by(AT_PI)(with_zero_at_pi(P)), n=2, batch=4096
    ),
    "factorize_sharded": of_products(sharded),
    "factorize_spectrum": Workload(
        lambda S: jmsf.factorize_spectrum(S, throw=False).transfer, spectra(4), 2000
    ),
    "granger": Workload(functools.partial(jmsf.granger, throw=False), spectra(8), 256),
    "granger (conditional)": Workload(
        functools.partial(jmsf.granger, conditional=True, throw=False), spectra(3), 1024
    ),
    "nearest_product_filter": Workload(jmsf.nearest_product_filter, factors(2, 3), 4096),
    "is_half_band": of_products(jmsf.is_half_band),
    "product_filter": Workload(jmsf.product_filter, factors(4, 8), 100_000),
    "residual": of_products(lambda P: jmsf.residual(P, P), 4, 8),
    "evaluate": of_products(lambda H: jmsf.evaluate(H, OMEGA)),
    "evaluate_product": of_products(lambda P: jmsf.evaluate_product(P, OMEGA)),
    "from_autocovariance": of_products(jmsf.from_autocovariance),
    "from_two_sided": of_products(
        lambda P: jmsf.from_two_sided(jnp.concatenate([P[:, :0:-1].mT, P], axis=1))
    ),
    "from_spectrum": Workload(lambda S: jmsf.from_spectrum(S, 2), spectra(4), 2000),
    "cross_spectrum": Workload(lambda x: jmsf.cross_spectrum(x, 256), noise(8, 10_000), 256),
    "cross_spectrum (cleaned)": Workload(
        lambda x: jmsf.cross_spectrum(x, fs=250, detrend="linear", line=50), noise(8, 10_000), 64
    ),
    "estimate_sigma (signals)": Workload(
        lambda x: jmsf.estimate_sigma(x, axes=-1), noise(10_000), 1024
    ),
    "bank": Workload(
        jax.vmap(lambda t: jmsf.bank("sa4", t=t)), lambda n: np.linspace(5, 9, n), 4096
    ),
    "complete": Workload(jmsf.complete, family, 100_000),
    "complete (r = 3)": Workload(jmsf.complete, lambda n: references.lattices(n, 3, 2), 4096),
    **{
        f"complete (the pipeline, by {solver} and {postfactor})": of_pipeline(solver, postfactor)
        for solver in ("Bauer", "Structured")
        for postfactor in ("closed form", "descent")
    },
    **dict(transforms()),
    "packets": of_images(lambda x: jmsf.packets(x, "sa4", 2, PLANE)),
    "from_packets": of_images(
        lambda x: jmsf.from_packets(changed(jmsf.packets(x, "sa4", 2, PLANE)), "sa4", PLANE)
    ),
    "coeffs_to_array": of_images(lambda x: jmsf.coeffs_to_array(decomposed(x))[0]),
    "array_to_coeffs": of_images(
        lambda x: jmsf.array_to_coeffs(*jmsf.coeffs_to_array(decomposed(x)))
    ),
    "denoise": of_images(lambda x: jmsf.denoise(x, 0.5, axes=PLANE), 64),
    "threshold": of_images(lambda x: jmsf.threshold(decomposed(x), "sa4", 0.5, rule="soft")),
    "estimate_sigma": of_images(lambda x: jmsf.estimate_sigma(x, axes=PLANE)),
    "noise_covariances": of_filters(lambda bank: jmsf.noise_covariances(bank, 3)),
    "psnr": of_images(lambda x: jmsf.psnr(x, jnp.tanh(x))),
    "factorization.bauer_rows": of_products(
        lambda P: factorization.bauer_rows(P, 500), batch=4096, trips=500
    ),
    "factorization.banded_toeplitz": of_products(
        lambda P: factorization.banded_toeplitz(P, 500), batch=4096
    ),
    "factorization.dense_toeplitz": of_products(
        lambda P: factorization.dense_toeplitz(P, 50), batch=4096
    ),
    "factorization.banded_cholesky": of_bands(factorization.banded_cholesky, bands),
    "factorization.banded_solve": of_bands(lambda L: factorization.banded_solve(L, right_side(L))),
    "factorization.banded_solve_triangular": of_bands(
        lambda L: factorization.banded_solve_triangular(L, right_side(L))
    ),
    "factorization.banded_logdet": of_bands(factorization.banded_logdet),
    "factorization.banded_inverse": of_bands(factorization.banded_inverse),
    "factorization.to_lapack": of_bands(factorization.to_lapack, bands),
    "factorization.from_lapack": Workload(
        lambda ab: factorization.from_lapack(ab, 2), noise(7, 1000), 4096
    ),
    "statespace.riccati": of_systems(functools.partial(statespace.riccati, throw=False)),
    "statespace.solve_discrete_are": of_systems(statespace.solve_discrete_are, 20, 4096),
    "statespace.solve_discrete_lyapunov": of_systems(
        lambda A, B, Q, R: statespace.solve_discrete_lyapunov(A, Q)
    ),
    "statespace.factorize": of_systems(
        lambda A, B, Q, R: responses(statespace.factorize(A, B, Q[:2], R)), batch=4096
    ),
    "statespace.from_arma": of_systems(
        lambda A, B, Q, R: statespace.from_arma(A[:, None], A[:, None].mT, Q)
    ),
    "analysis.coding_gain": of_filters(analysis.coding_gain),
    "analysis.frequency_response": of_filters(
        lambda bank: analysis.frequency_response(bank, OMEGA)
    ),
    **{
        f"design.{name}": Workload(getattr(design, name), family_factors, 100_000)
        for name in ("apply_angle", "closed_form_angle", "approximate_sa4", "exact_sa4")
    },
    "design.optimize_postfactor": Workload(
        lambda H: design.optimize_postfactor(H, SA4_RECIPE).lowpass, family_factors, 1024
    ),
    "design.optimize_product_filter": Workload(
        jax.vmap(adapted), lambda n: np.linspace(0.5, 0.9, n), 512
    ),
    "design.filter_errors": Workload(lambda H: design.filter_errors(H, H**2), family, 100_000),
    "losses.distance": of_filters(lambda bank: losses.distance("sa4")(bank)),
    "losses.rate_distortion": of_filters(
        lambda bank: losses.rate_distortion(noise(64)(64).cumsum(0), level=2)(bank), 256
    ),
    **{
        f"losses.{name}": of_filters(lambda bank, name=name: getattr(losses, name)()(bank))
        for name in (
            "symmetry",
            "sum_rules",
            "balancing",
            "gmp",
            "stopband_energy",
            "coding_gain",
            "smoothness",
        )
    },
}
