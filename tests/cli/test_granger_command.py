import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile


def chain(samples=20_000):
    """The first channel drives the second, and that the third. Each link is log(2) at once."""
    x = np.random.default_rng(0).normal(size=(3, samples))
    x[1, 1:] += x[0, :-1]
    x[2, 1:] += x[1, :-1]
    return x


def links(run):
    assert run.code == 0, run.err
    return {(link["source"], link["target"]): link for link in json.loads(run.out)["links"]}


def test_a_table_gives_named_links_an_array_and_a_figure(command):
    table = np.c_[np.arange(20_000) / 250, chain().T]
    np.savetxt("in.csv", table, "%.5f", ",", header="time,Fz,Cz,$Pz$", comments="")
    found = links(command("granger in.csv --fs 250 --segment 32 -o G.npy --plot G.svg --json"))
    assert found["Fz", "Cz"]["mean"] == pytest.approx(np.log(2), abs=0.03)
    assert found["Cz", "Fz"]["mean"] < 0.01 and found["Fz", "Cz"]["error"] < 1e-6
    G = np.load("G.npy")
    assert G.shape == (65, 3, 3) and G[:, 1, 0].max() == found["Fz", "Cz"]["peak"]
    assert all(text in Path("G.svg").read_text() for text in ("Fz to Cz", "frequency (Hz)"))
    summary = command("granger in.csv --segment 32 --column Fz --column 3").out
    assert summary.splitlines()[1].startswith("  Fz -> Cz  mean 0.")


def test_the_conditional_form_drops_an_indirect_link(command):
    np.save("in.npy", chain().T)
    pairwise = links(command("granger in.npy --segment 32 --json"))
    conditional = links(command("granger in.npy --segment 32 --json --conditional"))
    assert conditional["1", "3"]["mean"] < 0.01 < 0.3 < pairwise["1", "3"]["mean"]


def test_trials_and_sounds(command):
    x = chain()[:2]
    scipy.io.savemat("in.mat", {"eeg": x.reshape(2, 50, 400).swapaxes(1, 2)})
    np.save("in.npy", x)
    scipy.io.wavfile.write("in.wav", 8000, (3000 * x.T).astype(np.int16))
    from_axis = links(command("granger in.mat --segment 32 --json -o G.mat"))
    assert from_axis == links(command("granger in.npy --segment 32 --trials 50 --json"))
    assert scipy.io.loadmat("G.mat")["causality"].shape == (2, 2, 65)
    assert command("granger in.wav --segment 32 -o G.npz").code == 0
    assert np.load("G.npz")["frequencies"][-1] == 4000


@pytest.mark.parametrize(
    ("x", "flags", "cause"),
    [
        (chain(500)[:1], "", "two or more channels"),
        (chain(500), "--trials 7", "not 7 trials"),
        (chain(500)[[0, 1, 1]], "", "--keep-going"),
        (np.ones((500, 2, 9)), "", "--trial-axis"),
        (chain(500), "--column 4", "none is '4'"),
    ],
    ids=range(5),
)
def test_what_cannot_be_measured_is_refused_and_nothing_is_written(command, x, flags, cause):
    np.save("in.npy", x)
    assert cause in command(f"granger in.npy -o G.npy --plot G.png {flags}").err
    assert [path.name for path in Path().iterdir()] == ["in.npy"]
