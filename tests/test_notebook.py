import sys
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest

import dpagg
from dpagg.display.plots import Spending, plot_spending

RNG = np.random.default_rng(0)


def test_the_ledger_shows_bars_and_recent_releases(con, ledger):
    assert repr(ledger) == "Ledger in memory: it is lost when this process ends\nNo budgets or releases yet."
    ledger.set_budget("people", epsilon=14)
    for number in range(7):
        con.execute(f"SELECT dp_count(1, 1) AS run{number} FROM people").fetchall()
    text = repr(ledger)
    assert f"people  [{'#' * 15}{'.' * 15}]  ε 7 spent of 14, 7 left; 7 releases" in text
    assert [f"run{number}" in text for number in range(7)] == [False] * 2 + [True] * 5
    assert "width:50.0%" in ledger._repr_html_()


def test_names_and_queries_stay_text(con, tmp_path):
    ledger = dpagg.register(con, tmp_path / "<i>.ledger")
    con.execute('CREATE TABLE "<script>$x^$" AS FROM people')
    con.execute("""SELECT dp_count(1, 1), '<img src=x>\x1b[2J' FROM "<script>$x^$" """).fetchall()
    html = ledger._repr_html_()
    assert not any(tag in html for tag in ("<script", "<img", "<i>"))
    assert "&lt;script&gt;" in html
    assert "\x1b" not in repr(ledger)
    ledger.plot().savefig(tmp_path / "plot.png")


def test_the_plot_follows_the_spending(ledger):
    assert not ledger.plot().axes[0].lines
    ledger.set_budget("a", epsilon=4)
    for eps in (1, 0.5):
        dpagg.count([1], eps, ledger=ledger, table="a")
    dpagg.trimmed_mean([1], 1, 0, 1, noise="arsinh_normal", ledger=ledger, table="b")
    in_epsilon, in_rho = ledger.plot().axes
    assert [list(line.get_ydata()) for line in in_epsilon.lines] == [[0, 1, 1.5], [4, 4]]
    assert [list(line.get_ydata()) for line in in_rho.lines] == [[0, 0.5]]


def test_a_plot_without_matplotlib_names_the_fix(ledger, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(dpagg.DPError, match="pip install matplotlib"):
        ledger.plot()


def test_the_preview_predicts_real_releases_and_is_free():
    x, before = RNG.lognormal(3, 1, 3000), dpagg.default_ledger().history()
    preview = dpagg.preview(x, 1, 0, 1e6)
    for name in ("trimmed_mean", "mean"):
        errors = np.array([getattr(dpagg, name)(x, 1, 0, 1e6, rng=seed) for seed in range(200)]) - x.mean()
        assert preview.rmse[name] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.25)
        assert preview.bias[name] == pytest.approx(errors.mean(), abs=0.15)
    assert "Use dp_mean" in repr(preview)
    assert "Warning" not in preview._repr_html_()
    assert dpagg.default_ledger().history() == before


def test_the_preview_prefers_the_trimmed_mean_far_from_zero():
    assert "Use dp_trimmed_mean" in repr(dpagg.preview(RNG.normal(2000, 10, 1000), 1, 0, 1e4))


@pytest.mark.parametrize("n", [1, 5, 20])
def test_the_preview_warns_on_small_groups(n):
    assert "noise dominates" in repr(dpagg.preview(RNG.normal(50, 10, n), 1, 0, 1000))


def test_the_preview_works_without_bounds():
    assert set(dpagg.preview(RNG.normal(50, 10, 500), 1).rmse) == {"mean", "median", "quantile", "var", "stddev"}
    assert "100% of releases are NULL" in repr(dpagg.preview([1, 2, 3], 1))


def test_the_preview_warns_of_clamping():
    assert "2 of the values lie outside" in repr(dpagg.preview([1, 20, 30], 1, 0, 10))


def test_the_previews_error_falls_with_eps_and_with_size():
    for axes in dpagg.preview(RNG.normal(50, 10, 500), 1, 0, 1000).plot().axes:
        errors = axes.lines[1].get_ydata()
        assert errors[0] > 10 * errors[-1]


def test_the_preview_refuses_protected_and_unusable_values(con):
    frame = dpagg.protect(pl.DataFrame({"x": [1]}), "t")
    for values in (dpagg.protect(con, "people"), frame, frame.select(dpagg.polars.len(1))):
        with pytest.raises(dpagg.ArgumentError, match="no protected table"):
            dpagg.preview(values, 1, 0, 1)
    for values in ([], [None], [np.inf]):
        with pytest.raises(dpagg.ArgumentError, match="at least one value"):
            dpagg.preview(values, 1, 0, 1)


def test_the_preview_knows_the_median_and_the_spread():
    x = RNG.normal(50, 10, 3000)
    preview = dpagg.preview(x, 1, 0, 200)
    for name, truth in (("median", np.median(x)), ("stddev", x.std())):
        errors = np.array([getattr(dpagg, name)(x, 1, 0, 200, rng=seed) for seed in range(200)]) - truth
        assert preview.rmse[name] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.35)
        assert f"dp_{name}" in repr(preview)


def test_plot_draws_each_value_with_its_interval(con, ledger, tmp_path):
    people = dpagg.protect(con, "people", public_keys={"state": ["a", "b", "$x^$"]})
    result = people.sql("SELECT state, dp_mean(income, 1) m, dp_count(1, 1) n FROM people GROUP BY 1", confidence=0.9)
    rows = result.pl()
    for table in (result, rows, result.df()):
        means, counts = dpagg.plot(table).axes
        assert counts.lines[0].get_xdata().tolist() == rows["n"].to_list()
        assert [list(line[:, 0]) for line in counts.collections[0].get_segments()] == [
            list(ends) for ends in rows.select("n_low", "n_high").rows()
        ]
        assert (means.get_xlabel(), means.get_yticklabels()[1].get_text()) == ("m", "a")
    dpagg.plot(result).savefig(tmp_path / "plot.png")
    assert ledger.balance("people").releases == 1


def test_plot_takes_structs_and_says_what_else_it_needs(con):
    (axes,) = dpagg.plot(con.sql("SELECT dp_median(age, 1, confidence := 0.95) AS age FROM people")).axes
    assert axes.lines[0].get_xdata()[0] == pytest.approx(39, abs=3)
    query = dpagg.protect(pl.DataFrame({"x": [1]}), "t").select(dpagg.polars.len(1))
    for bad, message in ((con.sql("SELECT 1 AS x"), "confidence=0.95"), (query, "spend budget"), (5, "released table")):
        with pytest.raises(dpagg.ArgumentError, match=message):
            dpagg.plot(bad)


@pytest.mark.parametrize(("seconds", "label"), [(0, "seconds after 2026-01-02 03:04:00 UTC"), (9e4, "time (UTC)")])
def test_the_time_axis_suits_the_span(seconds, label):
    start = datetime(2026, 1, 2, 3, 4, tzinfo=UTC)
    figure = plot_spending([Spending("t", "ε", 3, [start, start + timedelta(seconds=seconds)], [1, 2])])
    figure.draw_without_rendering()
    assert figure.axes[0].get_xlabel() == label
    assert 1 < np.ptp(figure.axes[0].get_xlim()) < 1.2  # seconds, or days
