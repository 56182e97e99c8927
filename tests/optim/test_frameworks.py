"""Real Lightning and Accelerate loops, interrupted and resumed."""

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torch_srnl as srnl
from tests.support import flat, regression


def batches():
    inputs = torch.linspace(-1, 1, 48).view(12, 4)
    return DataLoader(TensorDataset(inputs, inputs.sum(1, keepdim=True)), batch_size=4)


def make_sampler(model):
    return srnl.SRNSGLD(model.parameters(), 1e-3, constraint=srnl.Ball(1.6), num_data=12, seed=0)


def assert_same_draws(first, second, count):
    first, second = srnl.load_samples(first), srnl.load_samples(second)
    assert first.steps == second.steps == list(range(1, count + 1))
    assert all(torch.equal(first[name], second[name]) for name in first)


@pytest.mark.filterwarnings("ignore::UserWarning:lightning")
def test_lightning(tmp_path):
    lightning = pytest.importorskip("lightning")

    class Task(lightning.LightningModule):
        def __init__(self, directory):
            super().__init__()
            self.model, self.directory = regression()[0], directory

        def configure_optimizers(self):
            return make_sampler(self.model)

        def on_train_start(self):
            self.collector = srnl.SampleCollector(
                self.model, self.optimizers(), directory=self.directory
            )

        def on_train_end(self):
            self.collector.close()

        def training_step(self, batch, _):
            return (self.model(batch[0]) - batch[1]).square().mean()

    def fit(name, epochs, checkpoint=None):
        quiet = {
            "logger": False,
            "enable_checkpointing": False,
            "enable_progress_bar": False,
            "enable_model_summary": False,
        }
        trainer = lightning.Trainer(
            max_epochs=epochs, accelerator="cpu", default_root_dir=tmp_path, **quiet
        )
        trainer.fit(task := Task(tmp_path / name), batches(), ckpt_path=checkpoint)
        trainer.save_checkpoint(tmp_path / "last.ckpt")
        return flat(task.model)

    whole = fit("whole", 4)
    fit("resumed", 2)
    assert torch.equal(fit("resumed", 4, tmp_path / "last.ckpt"), whole)
    assert_same_draws(tmp_path / "whole", tmp_path / "resumed", 12)


def test_accelerate(tmp_path):
    accelerate = pytest.importorskip("accelerate")

    def fit(name, epochs, resume=False):
        accelerator, model = accelerate.Accelerator(cpu=True), regression()[0]
        model, sampler, loader = accelerator.prepare(model, make_sampler(model), batches())
        if resume:
            accelerator.load_state(tmp_path / "state")
        with srnl.SampleCollector(model, sampler, directory=tmp_path / name):
            for _ in range(epochs):
                for inputs, targets in loader:
                    sampler.zero_grad()
                    accelerator.backward((model(inputs) - targets).square().mean())
                    sampler.step()
        accelerator.save_state(tmp_path / "state")
        return flat(model)

    whole = fit("whole", 4)
    fit("resumed", 2)
    assert torch.equal(fit("resumed", 2, resume=True), whole)
    assert_same_draws(tmp_path / "whole", tmp_path / "resumed", 12)


def test_a_step_inside_torch_compile():
    results = []
    for wrap in (lambda step: step, lambda step: torch.compile(step, backend="eager")):
        model, train = regression()
        wrap(train)(make_sampler(model), 2)
        results.append(flat(model))
    assert torch.equal(*results)
