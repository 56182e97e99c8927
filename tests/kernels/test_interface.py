"""Kernels are functions of their state, so that other kernels can wrap them."""

from dataclasses import dataclass

import pytest
import torch

import torch_srnl as srnl
from tests.controls import explode
from tests.support import MEAN, SD, Cylinder, assert_within_bias, rejection_sample, standard_errors
from torch_srnl.constraints import Capability, ConvexSet
from torch_srnl.kernels import Geometry, Kinetic, Overdamped, Rates, State
from torch_srnl.kernels.hamiltonian import Hamiltonian, Leapfrog
from torch_srnl.noise import BEFORE_THE_START, Stream
from torch_srnl.target import Evaluation, target_of

CHAINS = 4000


def run(kernel, start, potential, steps):
    stream = Stream.of(0)
    state = kernel.init(start, stream.at(BEFORE_THE_START))
    for step in range(steps):
        state, _ = kernel.step(state, potential, stream.at(step))
    return state.position


def standard_normal(x):
    return Evaluation(x, x.square().sum(-1, keepdim=True) / 2)


@pytest.mark.parametrize("kind", [Overdamped, Kinetic])
def test_a_step_is_a_function_of_its_arguments(kind):
    x, noise = 0.4 * torch.rand(50, 3), Stream.of(1).at(7)
    kernel = kind(Geometry(x, srnl.Ball(0.7)), Rates(0.05))
    state = kernel.init(x, noise.branch("start"))
    before = [None if field is None else field.clone() for field in state]
    first, info = kernel.step(state, standard_normal, noise)
    second, _ = kernel.step(state, x.clone(), noise)
    torch.testing.assert_close(list(state), before, rtol=0, atol=0)
    torch.testing.assert_close(list(first), list(second), rtol=0, atol=0)
    assert torch.equal(info.loss, standard_normal(x).loss)
    assert info.touched_wall.any()
    assert info.is_finite.all()


@pytest.mark.parametrize(
    ("kind", "sampler"), [(Overdamped, srnl.PSGLD), (Kinetic, srnl.ReflectedSGHMC)]
)
def test_an_optimizer_only_adapts_its_kernel(kind, sampler):
    x = torch.zeros(5, 3, dtype=torch.float64)
    kernel = kind(Geometry(x, srnl.Ball(0.7)), Rates(0.02))
    optimizer = sampler([x], 0.02, constraint=srnl.Ball(0.7), chains=5, seed=3)
    stream = Stream.of(3, 0, 0, 0)  # the seed, the group, the tensor and the rank
    state = kernel.init(x.clone(), stream.at(BEFORE_THE_START))
    for step in range(10):
        state, _ = kernel.step(state, standard_normal, stream.at(step))
        x.grad = x.clone()
        optimizer.step()
    torch.testing.assert_close(x, state.position)


@dataclass
class Metropolis:
    """The Metropolis-adjusted Langevin algorithm, from the overdamped kernel's proposals."""

    kernel: Overdamped

    def init(self, position, noise):
        return self.kernel.init(position, noise)

    def step(self, state, potential, noise):
        proposal, info = self.kernel.step(state, potential, noise)
        x, y = state.position, proposal.position
        cost = self.energy(potential, y, x) - self.energy(potential, x, y)
        return proposal.where(cost < noise.branch("test").exponential(x, 1), state), info

    def energy(self, potential, start, end):
        (gradient, loss, _), lr = potential(start), self.kernel.rates.lr
        return loss + (end - start + lr * gradient).square().sum(-1, keepdim=True) / (4 * lr)


def test_a_metropolis_test_can_wrap_a_kernel():
    start = torch.full((CHAINS, 1), 2.0)
    kernel = Overdamped(Geometry(start), Rates(0.9))
    assert standard_errors(run(Metropolis(kernel), start, standard_normal, 50) ** 2, 1.0) < 4
    assert standard_errors(run(kernel, start, standard_normal, 50) ** 2, 1.0) > 4


@dataclass
class InLogarithms:
    """Steps in ``u = log x``."""

    kernel: Overdamped | Kinetic

    def init(self, position, noise):
        return self.kernel.init(position, noise)

    def step(self, state, potential, noise):
        x = state.position
        logarithms = State(x.log(), state.velocity)
        moved, info = self.kernel.step(logarithms, x * potential(x).gradient - 1, noise)
        return State(moved.position.exp(), moved.velocity), info


@pytest.mark.parametrize("kind", [Overdamped, Kinetic])
def test_a_change_of_variables_can_wrap_either_kernel(kind):
    start = torch.ones(CHAINS, 1)
    kernel = InLogarithms(kind(Geometry(start), Rates(0.005)))
    draws = run(kernel, start, lambda x: Evaluation(1 - 2 / x), 500)  # Gamma(3)
    assert standard_errors(draws, 3.0) < 4
    assert standard_errors(draws.log(), torch.tensor(3.0).digamma()) < 4


def test_a_set_that_declares_a_capability_must_have_its_methods():
    with pytest.raises(TypeError, match="declares LEVEL_FUNCTION but has no inward_normal"):

        class Round(ConvexSet):
            capabilities = Capability.LEVEL_FUNCTION
            depth = normal_variance = srnl.Ball.depth


def test_a_kernel_refuses_a_set_that_lacks_what_it_needs():
    x = torch.zeros(1, 3)
    geometry = Geometry(x, srnl.Product((Cylinder(), 3)))
    with pytest.raises(ValueError, match="cannot reflect"):
        Kinetic(geometry, Rates(0.1))


def hamiltonian(constraint, lr=0.05, chains=50):
    """The exact kernel on a Gaussian that is off-centre and anisotropic, its target and a start."""
    mean, sd = torch.tensor(MEAN).double(), torch.tensor(SD).double()
    start = {"x": torch.rand(chains, 3).double().softmax(-1)}
    target, x = target_of(lambda x: ((x - mean) / sd).square().sum(-1) / 2, start, constraint)
    geometry = Geometry(x, target.parts[0].region, preconditioner=torch.tensor([1.0, 2.0, 0.5]))
    return Hamiltonian(target.segments, [Leapfrog(geometry, Rates(lr))], 3), target, x


@pytest.mark.parametrize("constraint", [None, srnl.Box(0, 0.6), srnl.Ball(0.7), srnl.Simplex()])
def test_a_leapfrog_step_is_reversible(constraint):
    kernel, target, x = hamiltonian({"x": constraint} if constraint else {})
    launched = kernel.launch(State(x), target, Stream.of(0).at(0))
    there = kernel.leapfrog(launched, target)
    assert there.is_alive.all()
    assert there.events[:, 0].any() == (constraint is not None)
    assert (there.end.position != x).all()
    turned = there._replace(velocity=-there.velocity)
    back = kernel.leapfrog(turned, target)
    torch.testing.assert_close(back.end.position, x)
    torch.testing.assert_close(back.velocity, -launched.velocity)
    torch.testing.assert_close(back.energy_error, 0 * back.energy_error)


def test_the_exact_kernel_is_run_as_any_other_and_has_no_bias():
    kernel, target, start = hamiltonian({"x": srnl.Box(0)}, chains=CHAINS)
    exact = rejection_sample(srnl.Box(0).contains, 100_000)
    mean, sd = exact.mean(0), exact.std(0)
    draws = run(kernel, start, target, 30)[:, None]
    assert_within_bias(draws, mean, sd, bias=0)
    for broken in (start[:, None], explode(draws)):
        with pytest.raises(AssertionError):
            assert_within_bias(broken, mean, sd, bias=0)
    with pytest.raises(TypeError, match="needs a potential"):
        kernel.step(State(start), target(start).gradient, Stream.of(0).at(0))
