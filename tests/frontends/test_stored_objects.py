"""Pickles and exports that `experiments/stored_objects.py` made with each release."""

from pathlib import Path

import pytest

from experiments import stored_objects

FOLDERS = sorted((Path(__file__).parent / "stored").iterdir())


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_they_load_and_give_todays_results(folder):
    stored_objects.check(folder)


def test_a_pickle_may_be_the_first_to_import_the_package(run_python):
    run_python("-c", r"import pickle; pickle.loads(b'cjmsf.execution.fronts\nreturning_numpy\n.')")
