import multiprocessing
import pickle
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import shrinkzoo as sz
from helpers.data import problem
from shrinkzoo.em.executors import run_tasks
from shrinkzoo.fitting import gathering

X, y = problem(n=40, p=60)
Y = pd.DataFrame({"a": y, "flat": 1.0, "gaps": np.where(np.arange(40) % 5, 3 * X[:, 7] + y / 3, np.nan)})


def local_cluster(workers, **options):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        **options,
    )


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        with (
            local_cluster(2) as cluster,
            Client(cluster) as client,
        ):
            yield client
    else:
        context = multiprocessing.get_context("spawn")
        with ThreadPoolExecutor(3) if request.param == "threads" else ProcessPoolExecutor(1, context) as pool:
            yield pool


def everything(executor):
    model, seeded = sz.models.neg(X, y), {"random_seed": 0, "executor": executor}
    with pytest.warns(UserWarning, match="1 of 3 traits failed.*'flat'.*constant"):
        scan = sz.fit_many("spike_slab", X, Y, method="mcmc", options={"draws": 20, "tune": 10}, **seeded)
    assert list(scan) == ["a", "gaps"]
    assert list(scan.errors) == ["flat"]
    draws = sz.replicate(np.random.Generator.normal, 5, 10.0, **seeded)
    folds = sz.kfold(model, 3, method="map", **seeded)
    return sz.fit_map(model, n_starts=5, **seeded).modes, folds, scan.selected(), pd.DataFrame([dict(draws)])


@pytest.mark.heavy
def test_results_do_not_depend_on_who_computes_them(executor):
    for found, expected in zip(everything(executor), everything(None), strict=True):
        pd.testing.assert_frame_equal(found, expected, check_exact=True)


class Counted(int):
    sent = 0

    def __reduce__(self):
        Counted.sent += 1
        return int, (int(self),)


@pytest.mark.heavy
def test_shared_data_are_not_sent_with_each_task(executor):
    Counted.sent = 0
    results = run_tasks(divmod, Counted(100), range(20), executor)
    assert isinstance(results[0], ZeroDivisionError)
    assert results[1:] == [divmod(100, k) for k in range(1, 20)]
    assert Counted.sent <= 2


def test_an_adaptive_cluster_need_have_no_workers_yet():
    with local_cluster(0, processes=False, protocol="tcp") as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=1, interval="50ms")
        assert not client.nthreads()
        assert run_tasks(divmod, 100, [3, 7], client) == [(33, 1), (14, 2)]


def test_a_trait_is_fitted_on_its_own_rows():
    frame, covariate = (
        pd.DataFrame(X, np.arange(40) + 100),
        pd.Series(np.cos(np.arange(40)), np.arange(40) + 100),
    )
    traits = Y[["gaps"]].set_axis(frame.index)
    scan = sz.fit_many(sz.models.neg, frame, traits[::-1], covariates=covariate[::-1], shape=1.0)
    rows = traits["gaps"].notna()
    expected = sz.fit_map(
        sz.models.neg(frame[rows], traits["gaps"][rows], covariates=covariate[rows], shape=1.0)
    )
    np.testing.assert_allclose(scan["gaps"].beta, expected.beta)
    with pytest.raises(TypeError, match="executor must be"):
        sz.fit_many("neg", X, Y, executor=4)


class Lazy(Mapping):
    """It counts the regions that have been read."""

    read = 0

    def __getitem__(self, region):
        self.read += 1
        if region == 3:
            raise OSError("no such file")
        return X[:, region : region + 10]

    def __iter__(self):
        return iter(range(12))

    def __len__(self):
        return 12


def test_regions_are_read_only_a_little_ahead_of_their_fits(capsys):
    regions, ahead = Lazy(), []

    def prior(X, y):
        ahead.append(regions.read - len(ahead))
        return sz.models.ridge(X, y)

    with (
        ThreadPoolExecutor(1) as pool,
        pytest.warns(UserWarning, match="1 of 12 regions failed.*no such file"),
    ):
        scan = sz.fit_many(prior, regions, y, executor=pool, progressbar=True)
    assert list(scan) == [k for k in range(12) if k != 3]
    assert max(ahead) <= 4
    assert "12/12" in capsys.readouterr().err


def test_a_stopped_scan_keeps_what_is_finished():
    def interrupt():
        raise KeyboardInterrupt

    regions = {"a": lambda: X[:, :10], "b": interrupt, "c": X[:, 20:]}
    with pytest.warns(UserWarning, match="Stopped with 1 of 3 regions"):
        scan = sz.fit_many("ridge", regions, y)
    assert (list(scan), list(scan.errors)) == (["a"], ["b", "c"])
    np.testing.assert_allclose(scan["a"].beta, sz.fit_map(sz.models.ridge(X[:, :10], y)).beta)


def test_posteriors_that_wait_on_disk_come_back_whole(monkeypatch):
    def scan():
        options = {"method": "mcmc", "options": {"draws": 20, "tune": 10}, "random_seed": 0}
        return sz.fit_many("spike_slab", {"a": X[:, :30], "b": X[:, 30:]}, y, **options)

    held = scan()
    monkeypatch.setattr(gathering, "MOST_HELD", 0)
    shelved = scan()
    assert held["b"] is held["b"]
    assert shelved["b"] is not shelved["b"]
    for each in shelved, pickle.loads(pickle.dumps(shelved)):
        assert each["b"].log_likelihood["y"].equals(held["b"].log_likelihood["y"])
        pd.testing.assert_frame_equal(each.selected(), held.selected())
