"""Loaders, downloads (from a server on this machine) and simulators."""

import functools
import hashlib
import http.server
import os
import threading
from pathlib import Path

import arviz as az
import numpy as np
import pytest

import shrinkzoo as sz
from shrinkzoo.datasets import download

CONTENT = b"some data\n"


def needs(name):
    """Tests never download the real files."""
    folder = os.environ.get("SHRINKZOO_DATA")
    present = bool(folder) and (Path(folder) / name).exists()
    return pytest.mark.skipif(not present, reason=f"SHRINKZOO_DATA does not hold {name}")


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The file that a loopback server offers as "example.bin", and the cache folder."""
    (tmp_path / "example.bin").write_bytes(CONTENT)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/example.bin"
        monkeypatch.setattr(download, "SOURCES", {"example.bin": (url, hashlib.sha256(CONTENT).hexdigest())})
        monkeypatch.setenv("SHRINKZOO_DATA", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield tmp_path / "example.bin", tmp_path / "cache"
        server.shutdown()


def test_a_file_is_downloaded_once(served):
    source, cache = served
    assert download.fetch("example.bin") == cache / "example.bin"
    source.unlink()
    assert download.fetch("example.bin").read_bytes() == CONTENT


def test_a_bad_download_leaves_nothing_behind(served):
    source, cache = served
    source.write_bytes(CONTENT[:4])
    with pytest.raises(ValueError, match="wrong checksum"):
        download.fetch("example.bin")
    source.unlink()
    with pytest.raises(OSError, match="SHRINKZOO_DATA"):
        download.fetch("example.bin")
    assert not list(cache.iterdir())


def test_a_changed_file_in_the_cache_is_reported_and_kept(served):
    _, cache = served
    download.fetch("example.bin").write_bytes(b"edited")
    with pytest.raises(ValueError, match="Delete it"):
        download.fetch("example.bin")
    assert (cache / "example.bin").read_bytes() == b"edited"


def test_bundled_data():
    golub, listeria = sz.datasets.load_golub(), sz.datasets.load_listeria()
    assert (golub.X.shape, golub.y.sum()) == ((38, 3051), 11)
    assert (listeria.X.shape, listeria.y.sum(), listeria.groups.nunique()) == ((116, 264), 35, 38)


@needs("Birthwt.RData")
def test_birth_weight():
    data, low = sz.datasets.load_birthwt(), sz.datasets.load_birthwt("low")
    assert (data.X.shape, data.groups.nunique(), data.groups["ptl2m"]) == ((189, 16), 8, "ptl")
    assert (low.y == (data.y < 2.5)).all()


@needs("pathway.dat.RData")
def test_p53():
    data = sz.datasets.load_p53(log=True)
    assert (data.X.shape, data.y.sum(), len(data.groups)) == ((50, 4301), 33, 308)
    fit = sz.fit_map(sz.models.neg_group(data.X, data.y, groups=data.groups, family="binomial"))
    assert fit.converged
    assert set(sz.select(fit)) & {"BAX", "CDKN1A"}  # The best known targets of p53.


@pytest.mark.slow
@needs("pathway.dat.RData")
def test_p53_pathway_weights_converge():
    data = sz.datasets.load_p53(log=True)
    model = sz.models.neg_group(data.X, data.y, groups=data.groups, family="binomial")
    posterior = sz.sample(model, random_seed=0, progressbar=False)
    assert az.rhat(posterior, var_names=["group_weight"])["group_weight"].max() <= 1.01
    assert az.ess(posterior, var_names=["group_weight"])["group_weight"].min() >= 400


@pytest.mark.parametrize(
    ("simulate", "options", "effects", "correlation"),
    [
        (sz.datasets.simulate_blocks, {"grouping": 1}, [5, 0, 5, 0], 0.5),
        (sz.datasets.simulate_blocks, {"grouping": 2}, [5, 5, 0, 0], 0.5),
        (sz.datasets.simulate_pathways, {"grouping": 2}, [10, 10, 2, 0, 5, 0, 2, 0, 0, 0], 2 / 3),
        (sz.datasets.simulate_group_sizes, {}, [5, 0, 5, 5, 0, 0], 0),
        (sz.datasets.simulate_dense_blocks, {"block": 30, "grouping": "imperfect"}, [30, 0, 30, 0], 0.5),
    ],
)
def test_simulators(simulate, options, effects, correlation):
    data = simulate(**options, n=4000, random_seed=0)
    groups = data.groups if isinstance(data.groups, dict) else data.groups.groupby(data.groups).groups
    assert [np.count_nonzero(data.beta[members]) for members in groups.values()] == effects
    assert (data.y - data.X @ data.beta).std() == pytest.approx(data.sigma, rel=0.05)
    assert data.X.x1.corr(data.X.x2) == pytest.approx(correlation, abs=0.07)
    np.testing.assert_allclose(data.X.std(), 1, atol=0.06)
    assert simulate(**options, random_seed=1).y.equals(simulate(**options, random_seed=1).y)


@needs("data.X.rda")
def test_hopx():
    data = sz.datasets.load_hopx()
    assert (data.X.shape, data.y.shape, data.groups.nunique(), data.groups["D14Mit3"]) == (
        (29, 770),
        (29, 4),
        20,
        "14",
    )
    assert data.X["D14Mit3"].corr(data.y["Heart"]) == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize(
    ("model", "shape", "effects"),
    [(1, (60, 20), 27), (2, (60, 20), 23), (3, (40, 80), 30), (4, (40, 80), 20), (5, (60, 40), 60),
     (6, (60, 40), 30), (7, (200, 500), 60), (8, (200, 1000), 120), (9, (80, 130), 72)],
)  # fmt: skip
def test_group_simulators(model, shape, effects):
    assert sz.datasets.simulate_groups(model).X.shape == shape
    data = sz.datasets.simulate_groups(model, n=3000, random_seed=0)
    assert np.count_nonzero(data.beta) == effects
    np.testing.assert_allclose((data.y - data.X @ data.beta).cov(), data.Sigma, atol=0.1)
    correlations = data.X.iloc[:, [0, 1, -1]].corr().iloc[0, 1:]
    np.testing.assert_allclose(correlations, [0.5, 0 if model in (3, 4) else 0.5], atol=0.08)


def test_univariate_model_2_has_twenty_effects_in_its_third_group():
    data = sz.datasets.simulate_groups(2, multivariate=False, n=3000, random_seed=0)
    assert (data.beta != 0).groupby(data.groups).sum().tolist() == [4, 0, 20, 0, 0]
    assert (data.y - data.X @ data.beta).std() == pytest.approx(3, rel=0.05)


@needs("mice.RData")
@pytest.mark.parametrize(
    ("trait", "marker"), [("Biochem.ALP", "rs4224852_G"), ("Biochem.HDL", "rs13476237_A")]
)
@pytest.mark.heavy
def test_the_known_loci_of_the_stock_mice(trait, marker):
    data = sz.datasets.load_mice(trait)
    assert (data.X.shape[1], len(data.graph)) == (10_346, 10_346 - data.groups.nunique())
    fit = sz.fit_map(sz.models.ising_spike_slab(data.X, data.y, graph=data.graph, covariates=data.covariates))
    place = data.features.loc[sz.select(fit)]
    chromosome, position = data.features.loc[marker]
    assert ((place.chromosome == chromosome) & (np.abs(place.position_Mb - position) < 2)).any()


@needs("N3finemapping.RData")
def test_the_locus_has_its_three_effects():
    data = sz.datasets.load_locus()
    assert data.X.shape == (574, 1001)
    assert data.X.columns.is_unique
    assert np.flatnonzero(data.beta).tolist() == [402, 652, 772]
    assert (data.y - data.X @ data.beta).std() == pytest.approx(data.sigma, rel=0.1)


def test_graph_simulators():
    runs = sz.datasets.simulate_runs(0.7, n=3000, random_seed=0)
    assert (runs.beta.sum(), len(runs.graph)) == (30, 990)
    assert [runs.X.x99.corr(runs.X.x100), runs.X.x100.corr(runs.X.x101)] == pytest.approx([0.7, 0], abs=0.07)
    included = sz.datasets.simulate_markov(n=2, p=100_000, random_seed=0).beta.to_numpy() != 0
    assert [included[1:][included[:-1]].mean(), included[1:][~included[:-1]].mean()] == pytest.approx(
        [0.5, 0.01], 0.15
    )
    snps = sz.datasets.simulate_pathway_snps(random_seed=0)
    assert (snps.X.shape, len(snps.groups), np.count_nonzero(snps.beta)) == ((952, 1782), 24, 311)
    assert set(np.unique(snps.X)) == {0, 1, 2}
