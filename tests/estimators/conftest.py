import pytest

from torch_srnl.estimators.run import Fit


@pytest.fixture
def untuned(monkeypatch):
    """Fits take tiny steps from their starts, and skip the warm-up, which is most of their cost.

    This is for tests of what goes into a fit and what comes out, and never for those of its law.
    """

    def take_tiny_steps(run, *_):
        run._sampler.param_groups[0].update(lr=1e-14, leapfrog_steps=1)

    monkeypatch.setattr(Fit, "tune", take_tiny_steps)
