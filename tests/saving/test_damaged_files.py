"""Whatever is done to a saved file, it opens as a usable result or raises `InputError`."""

import contextlib
import functools
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import factorjax as fj
from tests.fits import maxima

FIXTURES = Path(__file__).parents[1] / "fixtures"
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=200)
VALUES = st.sampled_from(
    [None, True, 0, -1, 3, 10**30, 0.5, 1e308, "", "x", "gev", "9**9**9", [], [1], ["a"], {}]
) | st.integers(0, 14).map(lambda k: {"$array": f"{k}.npy"})
ARRAYS = st.sampled_from(
    [np.array(v) for v in (1.0, [], [np.nan] * 3, [[1, 2]], ["a"], [True], np.zeros((2, 2, 2)))]
)


def places(value, path=()):
    items = value.items() if isinstance(value, dict) else ()
    for key, item in list(enumerate(value))[:3] if isinstance(value, list) else items:
        yield (*path, key)
        yield from places(item, (*path, key))


def spoiled(text, data):
    """The JSON with one value replaced or removed."""
    content = json.loads(text)
    *path, last = data.draw(st.sampled_from(list(places(content))))
    parent = functools.reduce(lambda value, key: value[key], path, content)
    parent[last] = data.draw(VALUES)
    if data.draw(st.integers(0, 9)) == 9:
        del parent[last]
    return json.dumps(content)


@pytest.mark.parametrize("name", ["fit-version-1.fjx", "posterior-version-3.fjx"])
@SEEDED
@given(data=st.data())
def test_saved_fits(name, tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "spoiled.fjx"
    with zipfile.ZipFile(FIXTURES / name) as source, zipfile.ZipFile(path, "w") as target:
        members = {member: source.read(member) for member in source.namelist()}
        if data.draw(st.integers(0, 4)) < 4:
            members["factorjax.json"] = spoiled(members["factorjax.json"], data)
        else:
            np.save(stream := io.BytesIO(), data.draw(ARRAYS))
            members[data.draw(st.sampled_from(sorted(members)))] = stream.getvalue()
        for member, content in members.items():
            target.writestr(member, content)
    try:
        result = fj.load(path)
    except fj.InputError as error:
        assert str(error)
    else:
        # Calibrated intervals take a while, so only some of the fits get them.
        quick = isinstance(result, fj.Fit) and len(members["factorjax.json"]) % 8
        assert result.status in (result.summary("wald") if quick else result.summary())
        json.dumps(result.to_dict(), allow_nan=False)


def test_a_pickle_in_place_of_an_array_is_not_read(tmp_path, capsys):
    class Prints:
        def __reduce__(self):
            return print, ("ran",)

    np.save(stream := io.BytesIO(), np.array([Prints()]), allow_pickle=True)
    path = tmp_path / "fit.fjx"
    with zipfile.ZipFile(FIXTURES / "fit-version-1.fjx") as old, zipfile.ZipFile(path, "w") as new:
        for member in old.namelist():
            new.writestr(member, stream.getvalue() if member == "0.npy" else old.read(member))
    with pytest.raises(fj.InputError, match="damaged"):
        fj.load(path)
    assert capsys.readouterr().out == ""


@pytest.fixture(scope="module")
def checkpointed(tmp_path_factory):
    path, z = tmp_path_factory.mktemp("batch") / "done.jsonl", maxima("husler-reiss")[None, :, :2]
    run = functools.partial(fj.fit_batch, z, "husler-reiss", margins="frechet", checkpoint=path)
    run()
    return run, path, path.read_text().splitlines()


@SEEDED
@given(data=st.data())
def test_checkpoints(checkpointed, data):
    run, path, (header, line) = checkpointed
    path.write_text(f"{header}\n{spoiled(line, data)}\n")
    with contextlib.suppress(fj.ConvergenceWarning):
        try:
            assert run().table()["parameter"] == ["lam[0,1]"]
        except fj.InputError as error:
            assert "Line 2" in str(error)
