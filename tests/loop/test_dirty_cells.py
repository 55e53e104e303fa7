import io

import pandas as pd
import pytest

from botorch_ext import Categorical, Optimizer, Real

SPACE = {"water": Real(0, 1), "lot": Categorical(["A", "B"])}


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("#DIV/0!,A,1,2", "`X` has the text '#DIV/0!' for 'water'"),
        ("about 0.2,A,1,2", "`X` has the text 'about 0.2' for 'water'"),
        (",,1,", "`X` has no value for 'water' or any other input in row 1"),
        ("0.2,,1,2", "`X` has no value for 'lot' in row 1"),
        ("0.2,A,1,$4.1", r"`Y` has the text '\$4.1'"),
        ('0.2,A,"1,072.25",2', "`Y` has the text '1,072.25'"),
    ],
)
def test_the_cell_that_spoils_a_spreadsheet_is_named_and_nothing_is_recorded(row, message):
    sheet = pd.read_csv(io.StringIO(f"water,lot,gloss,cost\n0.5,B,61,3\n{row}\n"))
    optimizer = Optimizer(SPACE, maximize=True, constraints=1)
    with pytest.raises(ValueError, match=message):
        optimizer.tell(sheet, sheet[["gloss", "cost"]])
    assert optimizer.result().X == []
