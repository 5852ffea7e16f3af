import copy
import math
import pickle
from pathlib import Path

import pytest

import dpagg


def spend(ledger, eps, table="people", **options):
    return dpagg.trimmed_mean([1, 2], eps, 0, 10, ledger=ledger, table=table, **options)


def test_without_a_cap_spending_is_recorded(ledger):
    spend(ledger, 0.1)
    spend(ledger, 0.2)
    assert vars(ledger.balance("people")) == {
        "measure": "epsilon",
        "budget": None,
        "spent": 0.3,
        "remaining": None,
        "delta_budget": None,
        "delta_spent": 0,
        "releases": 2,
    }


def test_a_new_budget_never_resets_spending(ledger):
    ledger.set_budget("people", epsilon=10)
    spend(ledger, 9.6)
    ledger.set_budget("people", epsilon=10)
    with pytest.raises(dpagg.BudgetExceededError, match=r"people has ε 0\.4 left of its budget of 10.* needs 1\."):
        spend(ledger, 1)
    ledger.set_budget("people", epsilon=5)
    assert (ledger.balance("people").spent, ledger.balance("people").remaining) == (9.6, 0)
    assert [(event.kind, event.epsilon) for event in ledger.history()] == [
        ("budget", 10),
        ("release", 9.6),
        ("budget", 5),
    ]


@pytest.mark.parametrize("name", ["People", "main.people", '"People"', "hr.main.PEOPLE", "temp.people", "people "])
def test_spellings_of_a_table_share_an_account(ledger, name):
    spend(ledger, 1, name)
    assert ledger.balance("people").spent == 1
    assert ledger.balance("other.people").spent == 0


def test_spellings_of_a_file_share_an_account(ledger, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("People.csv").touch()
    Path("link.dat").symlink_to("People.csv")
    for name in ("People.csv", "./People.csv", "link.dat", tmp_path / "People.csv"):
        spend(ledger, 1, name)
    assert ledger.balance(str(tmp_path / "People.csv")).spent == 4


@pytest.mark.parametrize(
    "budget",
    [
        {},
        {"epsilon": 1, "rho": 1},
        {"epsilon": -1},
        {"epsilon": math.nan},
        {"epsilon": math.inf},
        {"epsilon": "1"},
        {"epsilon": True},
        {"epsilon": 1, "delta": 1},
        {"epsilon": 1, "delta": -1e-9},
    ],
    ids=str,
)
def test_a_bad_budget_is_refused(ledger, budget):
    with pytest.raises(dpagg.ArgumentError):
        ledger.set_budget("people", **budget)
    assert not ledger.history()


def test_an_entry_does_not_depend_on_the_data(ledger):
    for x in ([], [3] * 777):
        dpagg.trimmed_mean(x, 1, 0, 10, ledger=ledger, table="t")
    one, other = ({**vars(event), "id": 0, "time": 0} for event in ledger.history())
    assert one == other


def test_copying_a_ledger_cannot_double_a_budget(ledger, tmp_path):
    with pytest.raises(dpagg.DPError, match="cannot be copied"):
        copy.deepcopy(ledger)
    on_disk = dpagg.Ledger(tmp_path / "a.ledger")
    spend(pickle.loads(pickle.dumps(on_disk)), 1)
    assert on_disk.balance("people").spent == 1


def test_the_default_ledger_is_shared_and_honours_the_environment(tmp_path, monkeypatch):
    assert dpagg.default_ledger() is dpagg.default_ledger()
    assert dpagg.default_ledger().path is None
    monkeypatch.setenv("DPAGG_LEDGER", str(tmp_path / "env.ledger"))
    assert dpagg.default_ledger().path == tmp_path / "env.ledger"


@pytest.mark.parametrize("noise", ["laplace_lognormal", "uniform_lognormal", "arsinh_normal"])
def test_a_rho_release_is_never_booked_as_epsilon(ledger, noise):
    ledger.set_budget("capped", epsilon=100)
    with pytest.raises(dpagg.UnsupportedQueryError, match=r"only a ρ.*set_budget\(table, rho="):
        spend(ledger, 1, "capped", noise=noise)
    spend(ledger, 2)
    spend(ledger, 1, noise=noise)
    assert (ledger.balance("people").measure, ledger.balance("people").spent) == ("rho", 2.5)
    with pytest.raises(dpagg.ArgumentError, match="only a ρ"):
        ledger.set_budget("people", epsilon=100)
    assert ledger.balance("capped").releases == 0


def test_a_rho_budget_takes_every_noise(ledger):
    ledger.set_budget("people", rho=0.015, delta=1e-6)
    spend(ledger, 0.1, noise="student_t")
    spend(ledger, 0.1, noise="laplace", delta=1e-6)
    spend(ledger, 0.1, noise="laplace_lognormal")
    assert (ledger.balance("people").remaining, ledger.balance("people").delta_spent) == (0, 1e-6)
    with pytest.raises(dpagg.BudgetExceededError, match="ρ 0 left"):
        spend(ledger, 0.001)


def test_delta_needs_a_budget_of_its_own(ledger):
    ledger.set_budget("people", epsilon=10)
    with pytest.raises(dpagg.BudgetExceededError, match="δ 0 left"):
        spend(ledger, 1, noise="laplace", delta=1e-9)


def test_the_gaussian_is_charged_what_truncated_cdp_implies(ledger):
    spend(ledger, 1, noise="gaussian", delta=1e-6)
    spend(ledger, 0.1, "small", noise="gaussian", delta=1e-6)
    assert 0 <= ledger.balance("people").spent - (0.5 + math.sqrt(2 * math.log(1e6))) < 1e-5
    assert 0 <= ledger.balance("small").spent - (0.05 + math.log(1e6) / 9) < 1e-5
    ledger.set_budget("people", rho=100, delta=1e-6)
    assert ledger.balance("people").spent == pytest.approx(5.7565**2 / 2, rel=1e-4)
