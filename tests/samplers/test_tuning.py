"""Tuning gives each posterior the sweeps that it needs, from counts alone."""

import numpy as np
import pymc as pm
import pytest

import shrinkzoo as sz
from helpers.data import problem
from helpers.proofs import transition_of
from shrinkzoo.models.numerics.mixing import effective_draws
from shrinkzoo.models.record import SWEEPS
from shrinkzoo.results.view import view_of
from shrinkzoo.samplers import chains, tuning
from shrinkzoo.samplers.kernels.tally import ACCEPTED, ROUNDS, SURVEY, TRIED

OPTIONS = {"chains": 4, "quiet": True, "random_seed": 0, "log_likelihood": False}


@pytest.fixture(scope="module")
def hard():
    """Many weak effects, whose number and size hold each other in place."""
    return sz.models.spike_slab(*problem(n=150, p=120, effects=np.full(60, 0.25)))


def sweeps_of(result):
    return result.sample_stats[SWEEPS].to_numpy()


def test_a_hard_posterior_gets_more_sweeps_than_an_easy_one_and_converges(hard, monkeypatch):
    monkeypatch.setattr(tuning, "LEAST_WORK", 0)  # Or cheap sweeps would be added to make up that much.
    easy, result = (sz.sample(model, **OPTIONS) for model in (sz.models.spike_slab(*problem(p=8)), hard))
    assert sweeps_of(result).min() > 2 * sweeps_of(easy).max()
    draws = result.posterior
    series = np.stack([draws["alpha"], draws["omega"], draws["sigma"], draws["included"].sum("feature")], -1)
    assert effective_draws(series).min() > 300


def test_a_seed_gives_one_result_on_any_number_of_cores(hard):
    first, second = (sz.sample(hard, 20, tune=200, cores=cores, **OPTIONS) for cores in (1, 3))
    assert first.posterior["beta"].equals(second.posterior["beta"])


@pytest.mark.parametrize("store", ["all", "nonzero"])
def test_chains_that_fall_short_run_on_and_keep_their_length(store, monkeypatch):
    """Tuning is made to ask for far too few sweeps."""
    model = sz.models.spike_slab(*problem(n=80, p=100, effects=np.full(12, 0.3)))
    monkeypatch.setattr(tuning.Tuner, "_sweeps", lambda *_: 2)
    result = sz.sample(model, 1001, store=store, **OPTIONS)
    assert sweeps_of(result).shape == (4, 1001)
    assert sweeps_of(result).min() > 2
    assert sz.diagnose(result).ok
    view = view_of(result)
    sizes = view.beta.included.sum(axis=1)
    assert np.corrcoef(sizes, np.ravel(result.posterior["omega"]))[0, 1] > 0.5
    with pytest.warns(sz.ConvergenceWarning):
        assert (sweeps_of(sz.sample(model, 1001, sweeps=1, **OPTIONS)) == 1).all()


def test_given_sweeps_are_kept(hard):
    assert (sweeps_of(sz.sample(hard, 30, tune=200, sweeps=2, thin=3, **OPTIONS)) == 6).all()


def test_tuning_goes_on_while_chains_ask_for_more_and_stops_at_the_cap(hard, monkeypatch):
    """The chains are made to look stuck."""
    monkeypatch.setattr(tuning, "effective_draws", lambda series: np.full(series.shape[2], 4.0))
    monkeypatch.setattr(tuning, "MOST_SWEEPS", 100)
    result = sz.sample(hard, 2, tune=50, **OPTIONS)
    assert 50 < result.posterior.attrs["tuning_steps"] < 50 * (1 + chains.EXTRA_WINDOWS)
    assert (sweeps_of(result) == 100).all()


@pytest.mark.heavy
def test_each_chain_of_plain_pm_sample_tunes_itself_and_then_holds_still(hard):
    options = {
        "tune": 300,
        "chains": 2,
        "cores": 1,
        "progressbar": False,
        "compute_convergence_checks": False,
    }
    step = sz.samplers.SpikeSlabGibbs(model=hard)
    first, second = (pm.sample(150, model=hard, step=step, random_seed=0, **options) for _ in range(2))
    assert first.posterior["beta"].equals(second.posterior["beta"])
    assert not np.ptp(sweeps_of(first), axis=1).any()
    assert sweeps_of(first)[0, 0] != sweeps_of(first)[1, 0]


def test_a_draw_gets_the_least_work_that_its_transition_asks_for():
    transition = transition_of(sz.models.spike_slab(*problem(p=8), background=True))
    rng = np.random.default_rng(0)
    works = []
    for least in 0.0, 5e6:
        transition.least_work = least
        chain = transition.chain(rng, transition.start(transition.description, rng))
        tuner = tuning.Tuner(transition, [chain])
        tuner.revise()
        works.append(tuner.work)
    assert works[0] < 5e5
    assert works[1] == pytest.approx(5e6, rel=0.05)


@pytest.mark.parametrize(("doubtful", "sweeps"), [(1.0, 5), (40.0, 16)])
def test_effects_that_are_in_doubt_get_more_sweeps_while_those_are_cheap(doubtful, sweeps, monkeypatch):
    """An ESS of 500 takes 5 sweeps at this lag, and one of 1600 takes 16."""
    monkeypatch.setattr(tuning, "LEAST_WORK", 0.0)
    tuner = tuner_of(sz.models.spike_slab(*problem(p=8)))
    tuner.lags = np.array([1.0, 40.0, doubtful])
    for _ in range(4):
        tuner.revise()
    assert tuner.plan.sweeps == sweeps
    tuner.most_work = 2 * tuner.work
    tuner.revise()
    assert tuner.plan.sweeps == 5


def tuner_of(model):
    transition, rng = transition_of(model), np.random.default_rng(0)
    return tuning.Tuner(transition, [transition.chain(rng, transition.start(transition.description, rng))])


def test_a_move_gets_its_share_of_the_counted_work_and_less_if_it_is_never_accepted():
    tuner = tuner_of(sz.models.spike_slab(*problem(n=100, p=400)))
    tuner.revise()
    tuner.advance(0, 500)
    tuner.revise()
    counts = tuner.chains[0].tally.moves
    assert counts[SURVEY, TRIED] / counts[SURVEY, ROUNDS] == 400
    shares = []
    for accepted in 1, 0:
        counts[SURVEY, ACCEPTED], tuner.share = accepted, 0.25
        tuner._count()
        shares.append(tuner._rates(tuner.share)[SURVEY] * tuner.costs.rounds[SURVEY] / tuner.costs.sweep)
    assert shares == pytest.approx([0.25 * tuner.transition.moves[SURVEY].part, tuning.SHARES[0]])


@pytest.mark.heavy_after_first
@pytest.mark.parametrize(
    ("prior", "family", "moves"),
    [
        ("spike_slab", "gaussian", {"swap"}),
        ("spike_slab", "poisson", {"flip", "swap", "block", "walk"}),
        ("horseshoe", "poisson", {"flip", "swap", "block", "birth", "walk", "stretch", "weight"}),
        ("sparse_group_spike_slab", "gaussian", {"swap", "collapsed"}),
    ],
)
@pytest.mark.parametrize("route", [{}, {"callback": lambda **_: None}], ids=["threads", "pymc"])
def test_each_move_reports_its_acceptance(prior, family, moves, route):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 6))
    x[:, 1] = x[:, 0] + 0.1 * x[:, 1]
    groups = {"groups": [0, 0, 1, 1, 2, 2]} if "group" in prior else {}
    model = getattr(sz.models, prior)(x, rng.poisson(np.exp(1 + x[:, 0] / 2)), family=family, **groups)
    result = sz.sample(model, 200, tune=50, chains=2, cores=1, progressbar=False, random_seed=0, **route)
    for move in moves:
        rates = result.sample_stats[f"acceptance_of_{move}"]
        assert rates.dims == ("chain",)
        is_whole_block = prior == "horseshoe" and move == "block"  # It is seldom tried, and seldom refused.
        assert ((rates > 0) & (rates <= 1 if is_whole_block else rates < 1)).all(), move
    assert "acceptance_of_path" not in result.sample_stats
