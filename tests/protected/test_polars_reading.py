"""What a protected Polars frame says and charges when its source is not as expected."""

from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest

import dpagg

N, X = dpagg.polars.len(1000), pl.col("x")
FRAME = pl.DataFrame({"g": ["a", "b"] * 50, "x": [3] * 100})


@pytest.mark.parametrize("separator", [",", ";"])
@pytest.mark.parametrize(
    ("query", "cause"),
    [
        (lambda protect: protect(unit="id"), "separator"),
        (lambda protect: protect().filter(pl.col("secre") > 1), "no column 'secre'.*separator"),
        (lambda protect: protect().select(pl.col("pay", "id")), "no column 'pay'.*separator"),
        (lambda protect: protect().select(pl.nth(7)), "separator"),
        (lambda protect: protect().select(pl.col("pay").dp.mean(1, 0, 9)), "no column 'pay'.*separator"),
        (lambda protect: protect().group_by("id"), "no column 'id'.*separator"),
        (lambda protect: protect().select(pl.all().dp.mean(1, 0, 9)), "needs numbers"),
        (lambda protect: protect().select(pl.all().sqrt().str.len_chars()), "does not take"),
        (lambda protect: protect().filter(pl.first() > pl.date(2020, 1, 1)), "cannot run"),
        (lambda protect: protect().select(pl.first(), pl.first().name.to_uppercase(), pl.first()), "same name"),
        (lambda protect: protect().select(pl.first().dp.count(1), pl.first().dp.count(2)), "same name"),
        (lambda protect: protect().select(pl.first().dp.count(1).struct.field("a")), "."),
        (lambda protect: protect().group_by(pl.first()).agg(N), "public_keys"),
    ],
)
def test_no_message_quotes_the_first_row_of_a_file_with_no_header(ledger, tmp_path, separator, query, cause):
    (tmp_path / "t.csv").write_text("secret,31337\nother,5\n".replace(",", separator))
    with pytest.raises(dpagg.DPError, match=cause) as caught:
        query(lambda **policy: dpagg.protect(pl.scan_csv(tmp_path / "t.csv"), "t", ledger=ledger, **policy))
    assert "secret" not in str(caught.value).lower()
    assert "31337" not in str(caught.value)
    assert caught.value.__context__ is None or caught.value.__suppress_context__


@pytest.mark.parametrize("form", ["parquet", "csv", "ipc", "ndjson"])
@pytest.mark.parametrize("pattern", ["b", "*"])
def test_a_removed_file_fails_for_free(ledger, tmp_path, form, pattern):
    for name in "ab":
        getattr(FRAME, f"write_{form}")(tmp_path / f"{name}.{form}")
    scan = getattr(pl, f"scan_{form}")(tmp_path / f"{pattern}.{form}")
    query = dpagg.protect(pl.concat([FRAME.lazy(), scan.filter(X > 0)]), "t", ledger=ledger).filter(X > 1).select(N)
    (tmp_path / f"b.{form}").rename(tmp_path / "away")
    for run in (query.collect, query.lazy().collect):
        with pytest.raises(dpagg.DPError, match=r"nothing was charged\. One of its files is missing"):
            run()
    assert not ledger.history()
    (tmp_path / "away").rename(tmp_path / f"b.{form}")
    assert query.collect().item() == (200 if pattern == "b" else 300)


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_a_file_that_was_never_there_is_named_as_the_cause(ledger, tmp_path, form):
    with pytest.raises(dpagg.DPError, match="files is missing"):
        dpagg.protect(getattr(pl, f"scan_{form}")(tmp_path / "none"), "t", ledger=ledger)
    with pytest.raises(dpagg.DPError, match="files is missing"):
        dpagg.protect(getattr(pl, f"scan_{form}")(tmp_path / "none", schema=FRAME.schema), "t", ledger=ledger).select(
            N
        ).collect()
    assert not ledger.history()


def test_a_file_removed_after_the_charge_is_named_as_the_cause(ledger, tmp_path, monkeypatch):
    FRAME.write_parquet(tmp_path / "t.parquet")
    query = dpagg.protect(pl.scan_parquet(tmp_path / "t.parquet"), "t", ledger=ledger).select(X.dp.count(1))
    monkeypatch.setattr(type(ledger), "_charge", lambda *_: (tmp_path / "t.parquet").unlink())
    with pytest.raises(dpagg.DPError, match=r"the charge stays\. One of its files is missing"):
        query.collect()


def test_an_interrupt_is_named_as_the_cause(ledger):
    def interrupt(_):
        raise KeyboardInterrupt("secret")

    people = dpagg.protect(FRAME.lazy().with_columns(X.map_batches(interrupt, pl.Int64)), "t", ledger=ledger)
    with pytest.raises(dpagg.DPError, match=r"the charge stays\. It was interrupted"):
        people.select(X.dp.count(1)).collect()


def test_a_listed_key_that_cannot_come_back_is_refused_for_free(ledger):
    people = dpagg.protect(FRAME, "t", ledger=ledger, public_keys={"x": ["3", "three"]})
    with pytest.raises(dpagg.ArgumentError, match="cannot hold"):
        people.group_by(X.cast(pl.Int128)).agg(N)


def test_arithmetic_on_a_paid_result_cannot_lose_it(ledger):
    none = dpagg.protect(FRAME, "t", ledger=ledger).filter(X > 9)
    assert none.select(N.cast(pl.Decimal(20, 2)) / N).collect().item() is None


def test_a_paid_result_outlives_its_file(ledger, tmp_path):
    FRAME.write_ipc(tmp_path / "t.arrow")
    people = dpagg.protect(pl.scan_ipc(tmp_path / "t.arrow"), "t", ledger=ledger, private_keys=(100, 1e-3))
    result = people.group_by("g").agg(N).collect()
    (tmp_path / "t.arrow").write_bytes(b"")
    assert result.rows() == [("a", 50), ("b", 50)]


def test_threads_share_a_frame_and_a_query(ledger):
    people = dpagg.protect(FRAME, "t", ledger=ledger, public_keys={"g": ["a"]})
    shared = people.filter(X / 10 > 0.1).group_by("g").agg(N)

    def run(place):
        return (shared if place % 2 else people.filter(X + place > 0).group_by("g").agg(N)).collect().rows()

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(run, range(200))) == [[("a", 50)]] * 200
    assert ledger.balance("t").releases == 200


def test_a_setting_that_could_fail_the_read_does_not_cost(ledger, monkeypatch):
    query = dpagg.protect(FRAME, "t", ledger=ledger).filter(X > 1).select(N)
    monkeypatch.setenv("POLARS_WARN_UNSTABLE", "1")  # and warnings are errors here
    assert query.collect().item() == 100
    monkeypatch.setenv("POLARS_PANIC_ON_ERR", "1")
    with pytest.raises(dpagg.DPError, match="POLARS_PANIC_ON_ERR"):
        query.collect()
    assert ledger.balance("t").releases == 1


@pytest.mark.parametrize(
    "settings",
    [
        {"POLARS_MAX_THREADS": "1", "POLARS_IDEAL_MORSEL_SIZE": "1", "POLARS_ENGINE_AFFINITY": "streaming"},
        {"POLARS_ENGINE_AFFINITY": "in-memory", "POLARS_VERBOSE": "1"},
        {"POLARS_FORCE_STREAMING": "1", "POLARS_MAX_THREADS": "1", "POLARS_STRICT_MODE": "1"},
    ],
    ids=str,
)
def test_settings_do_not_change_a_result(python, monkeypatch, settings):
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    script = """
        import polars as pl, dpagg
        pl.Config(decimal_separator=",", thousands_separator=".", fmt_str_lengths=1, streaming_chunk_size=1)
        frame = pl.DataFrame({"g": ["a", "b"] * 50, "x": [3, 4000] * 50}).with_columns(wide=pl.col("x").cast(pl.Int128))
        large, ledger = pl.col("x") / 10 > 0.3, dpagg.Ledger()
        people = dpagg.protect(frame, "t", ledger=ledger, public_keys={"g": ["b"], "wide": [4000]})
        query = people.filter(large).group_by("g", "wide").agg(dpagg.polars.len(1000))
        print(query.collect().rows(), query.sort("g").collect().rows())
        print(round(frame.lazy().select(large.dp.sum(1000, 0, 1, table="t", ledger=ledger)).collect().item()))
    """
    assert python(script).splitlines() == ["[('b', 4000, 50)] [('b', 4000, 50)]", "50"]
