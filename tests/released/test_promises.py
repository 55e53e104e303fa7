"""What was written against a release keeps working.

Each folder beside this file was made by the commit that it is named for, and is never edited: its
signatures, the examples of its manual, state dicts, pickles and journals. A journal of each format
is among the loop's tests.
"""

import functools
import importlib
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

from botorch_ext import Optimizer, Pool
from botorch_ext.models import fit_gp, freeze
from tests.helpers import assert_close, run_python, unit_box
from tests.released.signatures import describe

HERE = Path(__file__).parent
SIGNATURES = {
    (path.parent.name, key): parameters
    for path in sorted(HERE.glob("*/signatures.json"))
    for key, parameters in json.loads(path.read_text()).items()
}
STATE_DICTS = torch.load(HERE / "180d930" / "state_dicts.pt")
# It now has the order of `Model.posterior`; models/gaussian/test_views.py holds the released one.
SIGNATURES["180d930", "botorch_ext.models:BootstrapGP.posterior"][2][1] = "KEYWORD_ONLY"
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def breaks(released, current):
    """The ways in which a call that fitted the released parameters may no longer fit."""
    by_name = {name: (kind, default) for name, kind, default in current}
    for position, (name, kind, default) in enumerate(released):
        if kind in VARIADIC:
            if kind not in [kind for kind, _ in by_name.values()]:
                yield f"{name} is gone"
        elif name not in by_name:
            yield f"{name} is gone"
        elif kind == "POSITIONAL_OR_KEYWORD" and current[position][:2] != [name, kind]:
            yield f"{name} has moved"
        elif default is not None and by_name[name][1] != default:
            yield f"the default of {name} has changed"
    known = [name for name, _, _ in released]
    for name, kind, default in current:
        if name not in known and default is None and kind not in VARIADIC:
            yield f"{name} is new and required"


@pytest.mark.parametrize(("release", "key"), SIGNATURES)
def test_a_released_name_still_takes_its_arguments(release, key):
    module_name, path = key.split(":")
    module = importlib.import_module(module_name)
    assert path.split(".")[0] in module.__all__
    thing = functools.reduce(getattr, path.split("."), module)
    if SIGNATURES[release, key] is not None:
        assert list(breaks(SIGNATURES[release, key], describe(thing))) == []


def test_each_kind_of_break_is_seen():
    released = [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"]]
    assert not list(breaks(released, [*released, ["c", "KEYWORD_ONLY", "0"]]))
    for current in (
        released[:1],
        [["c", "POSITIONAL_OR_KEYWORD", "0"], *released],
        [released[0], ["b", "KEYWORD_ONLY", "2"]],
        [*released, ["c", "KEYWORD_ONLY", None]],
    ):
        assert len(list(breaks(released, current))) == 1


# A page that two releases share is run once.
PAGES = {page.read_text(): page for page in sorted(HERE.glob("*/manual/*"))}.values()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: "/".join(page.parts[-3::2]))
def test_the_released_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(page.read_text(), page.name, "exec"), names)
    if "result" in names:
        assert len(names["result"].Y) > 0
    if "more" in names:
        assert names["more"].shape == (8, 2)


@pytest.mark.parametrize("name", STATE_DICTS)
@pytest.mark.parametrize("kind", ["model", "frozen"])
def test_a_released_state_dict_loads_and_predicts_as_it_did(name, kind):
    saved = STATE_DICTS[name]
    model = fit_gp(saved["X"], saved["Y"], unit_box(2), **saved["options"])
    model.covar_module.base_kernel.lengthscale = 5.0
    model = freeze(model) if kind == "frozen" else model
    model.load_state_dict(saved[kind])
    posterior = model.posterior(saved["points"])
    assert_close((posterior.mean, posterior.variance), (saved["mean"], saved["variance"]))


def test_a_released_journal_of_a_pool_opens_whole(tmp_path):
    days = pd.date_range("2024-01-01", periods=6).as_unit("ns")
    columns = {
        "salt": ["NaCl", "KCl", "LiCl"] * 2,
        "dose": ["0.5", "1.5", "2"] * 2,
        "additive": [1, 5, "none", 5, "none", 1],
        "heat": [20, 20, 20, 60, 60, 60],
        "made": days,
    }
    path = shutil.copy(HERE / "33e7f5a" / "pool_journal.jsonl", tmp_path)
    optimizer = Optimizer(Pool(pd.DataFrame(columns)), maximize=True, journal=path)
    frame = optimizer.result().to_frame()
    assert list(frame["salt"]) == ["NaCl", "KCl", "KCl", "CsCl", "NaCl"]
    assert list(frame["additive"]) == [5, "none", 5, 5, 5]
    assert list(frame["dose"][[0, 1, 2, 4]]) == ["0.5", "1.5", "1.5", "trace"]
    assert float(frame["dose"][3]) == 4
    assert list(pd.to_datetime(frame["made"])) == list(days[[3, 4, 1, 3, 3]])
    assert list(frame["y"].fillna(0)) == [1, 0, 3, 9, 0.5]
    assert optimizer.result().fun == 3
    assert [point["salt"] for point in optimizer.ask(1)] == ["LiCl"]


def test_released_pickles_load_in_a_new_process_and_work():
    done = run_python(f"""
        import pickle, torch
        saved = pickle.load(open({str(HERE / "33e7f5a" / "objects.pickle")!r}, "rb"))
        for name, acqf in saved["acqfs"].items():
            torch.testing.assert_close(acqf(saved["points"]), saved["values"][name])
        for optimizer in saved["optimizers"].values():
            optimizer.tell(optimizer.pending + optimizer.ask(2), [1, 2, 3])
            assert optimizer.result().fun == 3 and len(optimizer.result().Y) == 10
        assert saved["result"].to_frame()["y"].max() == saved["result"].fun
        print(*(type(strategy).__name__ for strategy in saved["strategies"]), saved["box"].discrete)
    """)
    assert done.stdout == "Targeted Front OCBA Niching [0]\n", done.stderr
