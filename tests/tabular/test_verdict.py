"""The report's verdict on convergence covers the terms that it shows."""

import pytest

from tests.tabular.test_cli import no_plots, run, table  # noqa: F401
from torch_srnl.tabular import sampling


@pytest.mark.slow
@pytest.mark.usefixtures("table", "no_plots")
def test_an_intercept_that_has_not_mixed_in_the_tables_units_is_said(capsys, monkeypatch):
    summarise = sampling.summarise

    def with_a_poor_intercept(*arguments):
        summary = summarise(*arguments)
        summary.loc["(intercept)", "r_hat"] = 1.06
        return summary

    monkeypatch.setattr(sampling, "summarise", with_a_poor_intercept)
    report = run(capsys, "fit", "houses.csv", "--target", "price", "--json")
    assert (report["max_rhat"], report["converged"]) == (1.06, False)
    assert "raise --draws" in report["warnings"][0]
