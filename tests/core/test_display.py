import copy
import json
import pickle

import jax
import numpy as np
import pytest

import jmsf
import jmsf.numpy
from jmsf.design import losses

from references import SA4, product, stable_batch

SPECTRUM = abs(np.fft.fft([2, 1], 64)) ** 2
RESULTS = {
    "solution": lambda front: front.factorize(product(SA4)),
    "batch": lambda front: front.factorize(product(stable_batch(0, 50, 3, 9))),
    "long": lambda front: front.factorize(np.eye(1, 3000)[0]),
    "empty": lambda front: front.factorize(np.zeros((0, 2, 1, 1))),
    "spectrum": lambda front: front.factorize_spectrum(SPECTRUM),
    "bank": lambda front: front.bank("photo2"),
    "wide bank": lambda front: front.bank("alpert20"),
    "prefilter": lambda front: front.bank("ghm").prefilter,
    "signal": lambda front: front.wavedec(np.arange(5000.0), "sa4", level=3),
    "volume": lambda front: front.wavedecn(np.ones((8, 8, 8)), "haar"),
    "lattice": lambda front: front.design.Lattice("sa4", 8),
    "lifting": lambda front: front.design.Lifting("sa4"),
    "postfactor": lambda front: front.design.Postfactor(1.0),
    "design": lambda front: front.design.BankDesign(front.bank("db2"), np.array(1.0), np.ones(9)),
    "turned": lambda front: front.design.PostfactorDesign(
        SA4, *[np.eye(2)] * 2, *[np.ones(())] * 2
    ),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_prints_in_a_few_lines_whatever_its_leaves_are(name):
    result = RESULTS[name](jmsf)
    assert repr(result) == repr(RESULTS[name](jmsf.numpy))
    texts = [repr(result), repr(jax.tree.map(lambda _: None, result))]
    texts.append(repr(jax.eval_shape(lambda x: texts.append(repr(x)) or x, result)))
    texts.append(repr(jax.tree.map(lambda x: np.stack([x, x]), result)))
    assert "traced" in texts[2] and "traced" not in texts[0]
    for text in texts:
        assert len(lines := text.splitlines()) <= 12 and max(map(len, lines)) <= 120, text


def test_a_batch_counts_its_statuses():
    P = np.array([[[5, 2], [1, 2]], [[np.nan, 1], [2, 1]]])[..., None, None]
    text = repr(jmsf.factorize(P, throw=False))
    assert text.startswith("Solution of 4 problems: 2 SUCCESS, 1 INDEFINITE, 1 NOT_FINITE\n")
    assert "at index (0, 1)" in text and "inf" not in text
    assert "rank  " in repr(jmsf.factorize(np.ones((1, 2, 2))))
    assert repr(jmsf.factorize_spectrum(-SPECTRUM, throw=False)).count("INDEFINITE") == 1


def test_a_quiet_channel_is_not_taken_for_rounding():
    assert "1e-20" in repr(jmsf.factorize(np.diag([1, 1e-40])[None]))


@pytest.mark.parametrize(
    ("name", "kind"),
    [("db4", ", orthogonal"), ("bior4.4", ", biorthogonal"), ("sa4_approximate", "by 0.012")],
)
def test_a_bank_says_whether_it_reconstructs(name, kind):
    assert repr(jmsf.bank(name)).splitlines()[0].endswith(kind)


def test_coefficients_show_their_values_and_their_gaps():
    coeffs = jmsf.wavedec([1, 1, 3, 3], "haar", level=2)
    coeffs[2] = None
    assert [line.split()[-1] for line in repr(coeffs).splitlines()[1:]] == ["[4]", "[-2]", "None"]


def test_a_loss_prints_as_it_was_written():
    loss = losses.symmetry() + 0.1 * (losses.sum_rules(2) + losses.distance(target=SA4))
    written = "symmetry() + 0.1 * (sum_rules(2) + distance(target=<float64 of shape (4, 2, 2)>))"
    assert repr(loss) == repr(pickle.loads(pickle.dumps(loss))) == written


def test_a_summary_is_still_a_dictionary():
    summary = jmsf.analysis.summarize("ghm")
    assert "\n  approximation_order    2\n" in repr(summary)
    assert (
        json.loads(json.dumps(summary))["r"] == 2
        and pytest.approx(summary["sobolev_exponent"]) == 1.5
    )
    assert copy.deepcopy(summary) == jax.tree.map(lambda x: x, summary) == dict(summary)
