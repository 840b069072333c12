import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from panelformula.inference.resampling import Bootstrap
from tests.support import ESTIMATORS, ROOT, make_panel


def boot(data, formula="y ~ x + z | id", estimator="exact", n_boot=24, **options):
    model = pfm.quantreg(formula, data, estimator=estimator)
    return model.fit(0.4, cov_type="bootstrap", n_boot=n_boot, seed=3, **options)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_agrees_with_the_influence_before_and_after_correction(estimator):
    """Each ratio has a noise of 15%, so their mean over eight is held to two of its errors."""
    ratios = []
    for seed in range(4):
        drawn = boot(make_panel(60, 14, seed), estimator=estimator, n_boot=30, progress=False)
        clustered = drawn.model.fit(0.4, cov_type="cluster")
        corrected = [each.bias_corrected("jackknife") for each in (drawn, clustered)]
        np.testing.assert_allclose(corrected[0].params, corrected[1].params)
        ratios.append([(a.bse / b.bse)[["x", "z"]] for a, b in ((drawn, clustered), corrected)])
    plain, jackknifed = np.mean(ratios, axis=(0, 2))
    assert plain == pytest.approx(1.05, abs=0.15) and jackknifed == pytest.approx(1.1, abs=0.15)


def test_percentile_intervals_are_as_wide_as_the_standard_errors_say():
    drawn = boot(make_panel(80, 16), estimator="moments", n_boot=600, progress=False)
    low, high = drawn.conf_int(method="percentile").T.to_numpy()
    np.testing.assert_allclose(high - low, 3.92 * drawn.bse, rtol=0.1)


@pytest.mark.parametrize("cluster", [None, "region"])
@pytest.mark.parametrize("formula, factors", [("y ~ x1 + x2 + x3 | id", 1), ("y ~ x1", None)])
def test_each_draw_is_a_refit_on_resampled_clusters(formula, factors, cluster):
    data = pfm.simulate.chen(40, 12, seed=0).assign(region=lambda table: table["id"] % 20)
    options = {"factors": factors, "estimator": "exact"}
    keys = data[cluster] if cluster else data["id"] if factors else data.index
    groups, draws = list(data.groupby(keys).indices.values()), []
    for number in range(6):
        rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(number,)))
        chosen = [groups[j] for j in rng.integers(len(groups), size=len(groups))]
        copy = np.repeat(np.arange(len(chosen)), [len(rows) for rows in chosen])
        drawn = data.iloc[np.concatenate(chosen)]
        drawn = drawn.assign(id=drawn["id"] + 1000 * copy)
        draws.append(pfm.quantreg(formula, drawn, **options).fit(0.43).params)
    model = pfm.quantreg(formula, data, **options)
    result = model.fit(0.43, cov_type="bootstrap", cluster=cluster, n_boot=6, seed=0)
    np.testing.assert_allclose(result.bse, pd.DataFrame(draws).std(), rtol=1e-4)


def test_the_seed_fixes_the_result_for_any_number_of_jobs(panel):
    first, second = (boot(panel, n_jobs=jobs).bias_corrected("analytical") for jobs in (1, 2))
    pd.testing.assert_series_equal(first.bse, second.bse, check_exact=True)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["sequential", "threading", "multiprocessing"])
def test_runs_on_every_joblib_backend(panel, backend):
    with joblib.parallel_config(backend=backend):
        spread = boot(panel, n_boot=10, n_jobs=2)
    pd.testing.assert_series_equal(spread.bse, boot(panel, n_boot=10).bse, check_exact=True)


def test_leaves_the_process_as_it_was():
    script = """
import multiprocessing, threading
import panelformula as pfm
model = pfm.quantreg("invest ~ value | firm", pfm.datasets.load("grunfeld"))
model.fit(cov_type="bootstrap", n_boot=4, progress=True)
assert threading.active_count() == 1
multiprocessing.set_start_method("spawn")
model.fit(cov_type="bootstrap", n_boot=4)
assert multiprocessing.get_start_method(allow_none=True) == "spawn"
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)


def test_the_number_of_draws_has_a_limit(panel):
    assert Bootstrap.of(100_000, 0).count == 100_000
    with pytest.raises(pfm.OptionError, match="100,001, past the limit of 100,000"):
        boot(panel, n_boot=100_001)


def test_runs_on_a_dask_cluster_and_sends_the_data_once(panel, monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(**options, **quiet) as cluster,
        distributed.Client(cluster) as client,
    ):
        # On a timer, dask drops an idle worker's copy of the data, which it would fetch again.
        client.amm.stop()
        sent, scatter = [], client.scatter
        monkeypatch.setattr(client, "scatter", lambda x, **k: sent.append(x) or scatter(x, **k))
        with joblib.parallel_config(backend="dask"):
            remote = boot(panel, n_boot=200, progress=False)
        logs = client.run(lambda dask_worker: len(dask_worker.transfer_incoming_log))
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(sent) == 1 and sum(logs.values()) <= 1 and sum(tasks.values()) > 1
    pd.testing.assert_series_equal(remote.bse, boot(panel, n_boot=200, progress=False).bse)


def test_progress_is_shown_on_request_only(panel, capsys):
    boot(panel, n_boot=4)
    assert not capsys.readouterr().err
    boot(panel, n_boot=4, progress=True)
    assert "4/4" in capsys.readouterr().err


def sometimes(*rngs):
    values = np.array([rng.random(1) for rng in rngs])
    if values.min() < 0.2:
        raise pfm.EstimationError("No luck.")
    return values


@pytest.mark.parametrize("together", [3, 25])
def test_a_failed_draw_does_not_take_those_made_with_it(together):
    alone, joint = (Bootstrap.of(100, 0).run(sometimes, count) for count in (1, together))
    np.testing.assert_array_equal(joint[0], alone[0])
    assert joint[1] == alone[1]


@pytest.mark.filterwarnings("ignore::panelformula.InferenceWarning")
@pytest.mark.parametrize("estimator", ["exact", "smoothed", "twostep"])
def test_draws_made_together_are_those_made_alone(estimator, monkeypatch):
    data = make_panel().sample(frac=0.85, random_state=0)
    data["rare"] = (data["id"] <= 2) & (data["year"] % 2 == 0)
    data["w"] = 1 + data["id"] % 3

    def draws():
        model = pfm.quantreg("y ~ x + rare | id + year", data, estimator=estimator, weights="w")
        plain = model.fit([0.2, 0.55], cov_type="bootstrap", n_boot=8, seed=1)
        return np.hstack([plain.bootstrap_draws, plain.bias_corrected("jackknife").bootstrap_draws])

    together = draws()
    monkeypatch.setattr(
        "panelformula.inference.covariances.bootstrap.stack_capacity", lambda n_rows: 1
    )
    np.testing.assert_allclose(together, draws(), atol=1e-6)


def test_failed_draws_are_counted(panel):
    draws, failed = Bootstrap.of(100, 0).run(sometimes)
    assert 5 < failed["No luck."] == 100 - len(draws)
    with pytest.raises(pfm.EstimationError, match="24 of 24 bootstrap draws failed"):
        boot(panel, maxiter=1)
    panel["y"] *= panel["id"] <= 2
    with pytest.warns(pfm.InferenceWarning) as caught:
        result = boot(panel, estimator="moments", n_boot=40)
    assert f"{result.n_boot_failed} of 40 bootstrap draws failed" in str(caught[-1].message)


def test_draws_that_lose_a_rare_term_still_serve_the_others(panel):
    panel["rare"] = (panel["id"] == 1) & (panel["year"] > 1995)
    with pytest.warns(pfm.InferenceWarning) as caught:
        assert (boot(panel, "y ~ x + rare | id").bse > 0).all()
    dominant, unidentified = (str(warning.message) for warning in caught)
    assert "One or two clusters" in dominant and "could not identify rare" in unidentified
