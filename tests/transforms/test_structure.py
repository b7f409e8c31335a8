import jax
import numpy as np
import pytest

import jmsf

pytestmark = pytest.mark.any_executor

X = np.arange(32.0) ** 2
BANKS = [jmsf.bank("sa4", t=t) for t in (3.0, 7.0)]


def test_structures_compare_the_same_before_and_after_jit():
    a, b = (jmsf.wavedec(X, bank, level=1) for bank in BANKS)
    single = jmsf.wavedec(X, jax.tree.map(lambda x: x.astype("f"), BANKS[0]), level=1)
    kept = [*map(jax.tree.structure, (a, b, single))]
    for function in (lambda c: 0, lambda c: c[0].sum(), lambda c: c):
        jax.jit(function)(a)
        for first, other, rounded in (kept, map(jax.tree.structure, (a, b, single))):
            assert first != other and first == rounded


def test_a_trace_is_shared_between_banks_only_if_it_never_saw_their_values():
    traces = []
    inverse = jax.jit(lambda c, bank: traces.append(0) or jmsf.waverec(c, bank))
    handed_on, fixed = jax.jit(lambda c: c), jax.jit(lambda c: jmsf.waverec(c, BANKS[0]))
    for bank in BANKS:
        coeffs = jmsf.wavedec(X, bank, level=1)
        np.testing.assert_allclose(inverse(handed_on(coeffs), bank), X, atol=1e-11)
        np.testing.assert_allclose(jmsf.waverec(handed_on(coeffs), bank), X, atol=1e-11)
    assert len(traces) == 1
    fixed(jmsf.wavedec(X, BANKS[0], level=1))
    with pytest.raises(ValueError, match="other filters"):
        fixed(coeffs)
