"""A published flux polytope, against the moments that `benchmarks/flux.py` took from hopsy."""

import json

import flux
import pytest
import torch

pytest.importorskip("cobra", reason="the model ships with cobra, of the benchmarks extra")


@pytest.fixture(scope="module")
def network():
    return flux.textbook()


@pytest.mark.slow
@pytest.mark.parametrize("law", ["uniform", "measured"])
def test_the_e_coli_core_model(law, network):
    reference = torch.tensor(json.loads(flux.REFERENCE.read_text())[law])
    draws = flux.ours(network, measured=law == "measured", draws=300).draws
    blocked = reference[0, 1] < 1e-6
    assert blocked.sum() == 8
    assert not draws[..., blocked].any()
    in_errors, in_sds = flux.disagreement(flux.moments(draws), reference)
    assert in_errors < 4.5  # the largest of 174
    assert in_sds < 0.1
    other = torch.tensor(
        json.loads(flux.REFERENCE.read_text())[({"uniform", "measured"} - {law}).pop()]
    )
    assert flux.disagreement(flux.moments(draws), other)[0] > 20
