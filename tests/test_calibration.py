import numpy as np
import pandas as pd
import pytest

from reproductions import calibration

QUICK = {"draws": 200, "tune": 60, "chains": 2, "sweeps": 2}


@pytest.mark.heavy
@pytest.mark.parametrize("prior", ["horseshoe", "spike_slab"])
def test_promises_are_kept_with_power_to_spare(prior):
    """Three standard errors and a margin, since some thirty figures are checked on few replicates."""
    table = calibration.calibrate(5, [prior], QUICK).droplevel("prior")

    def figure(name):
        return table.xs(name, level="figure")

    assert (figure("false share").eval("value - 3 * error") <= 0.1).all()
    assert (figure("true sets").eval("value + 3 * error") >= 0.95).all()
    assert figure("response")["value"].mean() > 0.92
    assert (figure("power")["value"].xs("independent", level="design") > 0.6).all()
    found = figure("set power")["value"].droplevel("method").dropna()
    assert (found.drop("polygenic") > 0.5).all()
    assert found["polygenic"] > 0.2  # With twice the noise, more than the largest of the five effects.
    assert len(calibration.markdown(pd.concat({prior: table}, names=["prior"])).splitlines()) == 4


@pytest.mark.heavy
def test_a_broken_promise_is_starred(monkeypatch):
    monkeypatch.setattr(calibration.sz, "select", lambda result, fdr: list(np.arange(100)))
    table = calibration.calibrate(2, ["normal_jeffreys"])
    assert table.xs("false share", level="figure")["misses"].all()
    assert "100*" in calibration.markdown(table)
