import dataclasses
import datetime
import subprocess
import sys
from pathlib import Path

import arviz as az
import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import shrinkzoo as sz
from helpers.data import problem
from helpers.zoo import KINDS, build, draw
from shrinkzoo.models.compat import groups_of

X, y = problem(p=4)
SAVED = Path(__file__).parents[2] / "data" / "saved"


def assert_same(loaded, result):
    if not isinstance(result, sz.MapFit):
        assert type(loaded) is type(result)
        assert groups_of(loaded).keys() == groups_of(result).keys()
        for name, group in groups_of(result).items():
            xr.testing.assert_identical(groups_of(loaded)[name], group)
        return
    names = [field.name for field in dataclasses.fields(result) if field.name != "inference"]
    for name in *names, *result.inference()._fields:
        ours, theirs = getattr(loaded, name), getattr(result, name)
        if name == "groups":
            assert ours.names.equals(theirs.names)
            assert ours.membership.indices.tolist() == theirs.membership.indices.tolist()
        elif name == "log_density":
            assert loaded.logp == result.logp
        elif isinstance(theirs, xr.DataArray | xr.Dataset | pd.DataFrame):
            assert ours.equals(theirs), name
        else:
            np.testing.assert_equal(ours, theirs)


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("prior", [*KINDS, "several"])
def test_everything_comes_back(prior, tmp_path):
    Y = pd.DataFrame({"u": y, "v": y + np.cos(np.arange(60))})
    model = build(
        *(("group_spike_slab", X, Y) if prior == "several" else (prior, X, y)), covariates=np.arange(60)
    )
    posterior = sz.sample(model, 10, tune=5, chains=2, cores=1, quiet=True)
    for result in sz.fit_map(model, n_starts=3, random_seed=0), posterior:
        path = tmp_path / f"{type(result).__name__}.nc"
        sz.save(result, path)
        assert_same(sz.load(path), result)
        opened = az.from_netcdf(path)
        assert "beta" in opened["mode" if isinstance(result, sz.MapFit) else "posterior"]


@pytest.mark.heavy
@settings(max_examples=12)
@given(
    st.lists(
        st.text(max_size=5)
        | st.integers(-9, 9)
        | st.tuples(st.text(max_size=2), st.integers(0, 3))
        | st.just(datetime.date(2020, 1, 2)),
        min_size=4,
        max_size=4,
        unique=True,
    )
)
def test_any_feature_names_come_back(tmp_path_factory, names):
    path, frame = tmp_path_factory.mktemp("labels") / "result.nc", pd.DataFrame(X)
    frame.columns = pd.Index(names, tupleize_cols=False)
    model = sz.models.spike_slab(frame, y)
    for result in sz.fit_map(model), draw(model, 10):
        sz.save(result, path)
        assert sz.summary(sz.load(path)).index.tolist() == names
        pd.testing.assert_series_equal(sz.predict(sz.load(path), frame), sz.predict(result, frame))


@pytest.mark.parametrize(
    "name", ["mode", "mode_several", "posterior", "posterior_several", "posterior_nonzero"]
)
@pytest.mark.parametrize("version", ["1", "2", "3"])
def test_files_of_every_format_still_open(name, version):
    """They were written once, and must never be written again."""
    result, new = sz.load(SAVED / version / f"{name}.nc"), pd.read_csv(SAVED / version / "new_rows.csv")
    expected = (
        pd.read_csv(SAVED / version / "expected.csv").query("file == @name").groupby("quantity")["value"]
    )
    np.testing.assert_allclose(np.ravel(sz.summary(result)["estimate"]), expected.get_group("estimate"))
    np.testing.assert_allclose(np.ravel(sz.predict(result, new)), expected.get_group("prediction"))
    assert sz.summary_groups(result).index.tolist() == ["first", "second"]
    assert len(result.modes if isinstance(result, sz.MapFit) else sz.credible_sets(result))


def test_a_mode_of_format_2_remembers_its_formula_and_uncertainty():
    fit, new = sz.load(SAVED / "2" / "mode_formula.nc"), pd.read_csv(SAVED / "2" / "new_rows.csv")
    expected = pd.read_csv(SAVED / "2" / "expected.csv").query("file == 'mode_formula'")["value"]
    np.testing.assert_allclose(np.ravel(sz.predict(fit, new, interval=0.9)), expected)
    assert sz.select(fit, fdr=0.01) == ["scale(a)"]


@pytest.mark.parametrize("name", ["mode_varying", "posterior_terms"])
def test_format_3_remembers_varying_effects_and_what_surrounds_terms(name):
    result, new = sz.load(SAVED / "3" / f"{name}.nc"), pd.read_csv(SAVED / "3" / "new_rows.csv")
    expected = pd.read_csv(SAVED / "3" / "expected.csv").query("file == @name")["value"]
    np.testing.assert_allclose(np.ravel(sz.predict(result, new, interval=0.9)), expected)


def test_a_mode_of_format_1_says_what_it_lacks():
    fit, new = sz.load(SAVED / "1" / "mode.nc"), pd.read_csv(SAVED / "1" / "new_rows.csv")
    with pytest.warns(sz.ErrorRateWarning, match="Fit it again"):
        assert sz.select(fit, fdr=0.1)
    with pytest.raises(ValueError, match="Fit it again"):
        sz.predict(fit, new, interval=0.9)


@pytest.mark.heavy
def test_a_new_process_summarises_and_predicts(tmp_path):
    result = draw(sz.models.neg(X, y))
    sz.save(result, tmp_path / "result.nc")
    code = "import shrinkzoo as sz; r = sz.load('result.nc'); "
    code += "print(sz.select(r), sz.predict(r, [[1, 2, 3, 4]])[0])"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed.strip() == f"{sz.select(result)} {sz.predict(result, [[1, 2, 3, 4]])[0]}"


def test_a_failed_save_loses_nothing(tmp_path, monkeypatch):
    fit, path, write = sz.fit_map(sz.models.neg(X, y)), tmp_path / "fit.nc", xr.Dataset.to_netcdf
    sz.save(fit, path)
    before = path.read_bytes()

    def full_disk(self, *args, **kwargs):
        write(self, *args, **kwargs)
        raise OSError("No space left on device")

    monkeypatch.setattr(xr.Dataset, "to_netcdf", full_disk)
    with pytest.raises(OSError, match="No space"):
        sz.save(fit, path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_other_files_are_explained(tmp_path):
    path = tmp_path / "fit.nc"
    sz.save(sz.fit_map(sz.models.neg(X, y)), path)
    whole = path.read_bytes()
    with h5netcdf.File(path, "a") as file:
        file.attrs["shrinkzoo_format"] = 99
    with pytest.raises(ValueError, match=r"format version 99.*upgrade"):
        sz.load(path)
    for contents in whole[: len(whole) // 2], b"", b"a,b\n1,2\n":
        path.write_bytes(contents)
        with pytest.raises(ValueError, match="not a saved result, or is damaged"):
            sz.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not written by shrinkzoo"):
        sz.load(path)
