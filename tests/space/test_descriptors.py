"""Descriptors of choices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from botorch.exceptions import InputDataWarning

from botorch_ext import Categorical, Optimizer, Ordinal, Real, minimize
from botorch_ext.space.descriptors import compress

NAMES = [f"L{i}" for i in range(12)]
RNG = np.random.default_rng(0)
SIZE = RNG.permutation(12) / 11
# Hundreds of columns that follow the size, on wild scales, with gaps, text and a constant.
MESSY = (
    pd.DataFrame(
        (SIZE[:, None] + 0.1 * RNG.standard_normal((12, 300))) * 10 ** RNG.uniform(-9, 9, 300),
        NAMES,
    )
    .mask(RNG.random((12, 300)) < 0.05)
    .assign(smiles="CC", charge=0.0, empty=np.nan, huge=np.inf)
)


def test_a_messy_table_gives_what_lies_behind_it():
    columns = compress(Categorical(NAMES, MESSY).descriptors)
    assert abs(np.corrcoef(columns[:, 0], SIZE)[0, 1]) > 0.99
    assert (
        np.ptp(columns, axis=0).max() == pytest.approx(1)
        and (np.ptp(columns[:, 1:], axis=0) < 0.3).all()
    )


@pytest.mark.parametrize(
    "given",
    [
        MESSY[::-1],
        MESSY.to_numpy(),
        MESSY.reset_index(drop=True),
        MESSY.reset_index()[::-1],
        MESSY.to_dict("index"),
        {name: list(row) for name, row in MESSY.iterrows()} | {"another": [0] * 304},
    ],
)
def test_every_form_is_read_alike(given):
    variable = pickle.loads(pickle.dumps(Categorical(NAMES, descriptors=given)))
    np.testing.assert_allclose(
        compress(variable.descriptors), compress(Categorical(NAMES, MESSY).descriptors)
    )


@pytest.mark.parametrize(
    ("given", "why"),
    [
        (MESSY[1:], "no row for .'L0'"),
        (MESSY.rename("new {}".format), "none of the choices"),
        (pd.concat([MESSY, MESSY[:1]]), "two rows"),
        (SIZE[1:], "a row for each"),
        ([[1.0] * i for i in range(12)], "differ in length"),
        (["text"] * 12, "no numbers"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(given, why):
    with pytest.raises(ValueError, match=why):
        Categorical(NAMES, given)


SOLVENTS = pd.DataFrame({"name": ["Ethanol", "Water", "Ether"], "permittivity": [24, 80, 4]})


@pytest.mark.parametrize(
    "given",
    [
        SOLVENTS,
        SOLVENTS.set_index("name"),
        SOLVENTS.set_index("name")["permittivity"],
        SOLVENTS.to_dict("records"),
        SOLVENTS.to_numpy(),
        SOLVENTS.astype(str),
        SOLVENTS.reindex([0, 7, 1, 2, 8]),
        SOLVENTS.assign(kind=["polar", "water", "plain"])[["kind", "name", "permittivity"]],
        dict(SOLVENTS.to_numpy()),
    ],
)
def test_names_in_another_case_are_matched_by_name_with_a_warning(given):
    with pytest.warns(InputDataWarning, match="'Water' as 'water'"):
        variable = Categorical(["water", "ether", "ethanol"], given)
    assert variable.descriptors[:, -1].tolist() == [80, 4, 24]


@pytest.mark.parametrize("given", [SOLVENTS, SOLVENTS[["permittivity"]][::-1], SOLVENTS.to_numpy()])
def test_a_table_that_names_no_choice_is_never_read_by_position_silently(given):
    with pytest.warns(InputDataWarning, match="taken to be in their order"):
        Categorical(["H2O", "Et2O", "EtOH"], given)


def test_numeric_choices_are_found_in_a_column():
    table = pd.DataFrame({"mesh": [200, 16, 45], "gap": [0.074, 1.19, 0.354]})
    with pytest.warns(InputDataWarning, match="column of the numbers"):
        assert Categorical([16, 45, 200], table).descriptors[:, 1].tolist() == [1.19, 0.354, 0.074]


def test_dates_and_numbers_as_text_are_numbers_and_a_unit_gets_a_warning():
    days = pd.to_datetime(["2024-01-01", "2024-01-03", "2024-01-02"])
    table = pd.DataFrame({"made": days, "charge": ["−1", " 2", "3 e"]}, index=list("abc"))
    with pytest.warns(InputDataWarning, match="'3 e'"):
        descriptors = Categorical(list("abc"), table).descriptors
    assert np.diff(descriptors[:, 0]).tolist() == [2 * 86400e9, -86400e9]
    np.testing.assert_equal(descriptors[:, 1], [-1, 2, np.nan])


def test_an_ordinal_takes_none():
    with pytest.raises(ValueError, match="use `Categorical`"):
        Ordinal(NAMES, SIZE)


def test_a_choice_that_was_never_tried_is_predicted_from_alike_ones():
    errors = []
    for descriptors in (None, MESSY):
        optimizer = Optimizer({"ligand": Categorical(NAMES, descriptors)}, maximize=True)
        points = [{"ligand": name} for name in NAMES]
        optimizer.tell(points[:8], np.sin(3 * SIZE[:8]))
        errors.append(
            abs(optimizer.predict(points[8:])[0][:, 0].numpy() - np.sin(3 * SIZE[8:])).max()
        )
    assert errors[1] < errors[0] / 3


def test_a_run_may_resume_with_other_descriptors_and_fewer_choices(tmp_path):
    def run(budget, choices, descriptors):
        space = {"ligand": Categorical(choices, descriptors), "x": Real(0, 1)}
        return minimize(f, space, budget, journal=tmp_path / "run", seed=0, progress=False)

    def f(p):
        return (p["x"] - SIZE[NAMES.index(p["ligand"])]) ** 2

    first = run(9, NAMES, np.ones((12, 3)))
    with pytest.warns(InputDataWarning, match="outside"):
        later = run(13, NAMES[:6], MESSY)
    assert later.X[:9] == first.X and all(p["ligand"] in NAMES[:6] for p in later.X[9:])
