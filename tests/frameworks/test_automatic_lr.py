"""``lr="auto"`` under Lightning and Hugging Face's Trainer, stopped within its warm-up."""

import pytest
import torch
from torch.distributions import StudentT
from torch.utils.data import DataLoader, TensorDataset

import torch_srnl as srnl
from tests.optim.automatic import BATCH, ROWS, WARMUP, make_sampler, model_and_data
from tests.support import exhaustive, flat

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::UserWarning:lightning"),
    pytest.mark.filterwarnings("ignore:.*stopped at warmup=:torch_srnl.SamplerWarning"),
]

STOP = 15  # the step, within the warm-up, from which a run is resumed
END = WARMUP + 6  # the steps of a whole run
"""Both are at the end of an epoch."""

CASES = [
    ("small", srnl.SRNSGLD),
    ("network", srnl.ReflectedSGHMC),
    exhaustive("small", srnl.ReflectedSGHMC),
    exhaustive("network", srnl.PSGLD),
]


def log_prior(named):
    return sum(StudentT(3.0).log_prob(values).sum() for values in named.values())


def plain_loop(path, kind, scheduled=False, **options):
    """The weights at the end, and the steps that gave draws."""
    model, inputs, targets = model_and_data(path)
    sampler = make_sampler(model.named_parameters(), kind, **options)
    if scheduled:
        torch.optim.lr_scheduler.ConstantLR(sampler, factor=1.0)
    collector = srnl.SampleCollector(model, sampler)
    for step in range(END):
        rows = slice(first := step * BATCH % ROWS, first + BATCH)
        sampler.zero_grad()
        ((model(inputs[rows]) - targets[rows]).square().mean() / 2).backward()
        sampler.step()
    assert 6 <= len(collector) < END - STOP
    return flat(model), collector.samples.steps


@pytest.mark.parametrize(("path", "kind"), CASES)
@pytest.mark.parametrize("prior", [log_prior, exhaustive(srnl.CenteredNormal(1.0))])
def test_lightning_takes_the_steps_of_a_plain_loop_with_a_prior(path, kind, prior, tmp_path):
    lightning = pytest.importorskip("lightning")

    class Task(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model, *self.rows = model_and_data(path)
            self.flags = []

        def configure_optimizers(self):
            return make_sampler(self.model.named_parameters(), kind, prior=prior)

        def train_dataloader(self):
            return DataLoader(TensorDataset(*self.rows), BATCH)

        def on_train_start(self):
            self.collector = srnl.SampleCollector(self.model, self.optimizers())

        def training_step(self, batch, _):
            self.flags.append(self.optimizers().warming_up)
            return (self.model(batch[0]) - batch[1]).square().mean() / 2

    def fit(steps, checkpoint=None):
        quiet = ("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing")
        trainer = lightning.Trainer(
            max_epochs=steps * BATCH // ROWS, accelerator="cpu", **dict.fromkeys(quiet, False)
        )
        trainer.fit(task := Task(), ckpt_path=checkpoint)
        trainer.save_checkpoint(tmp_path / "last.ckpt")
        return task

    assert all(fit(STOP).flags)
    task = fit(END, tmp_path / "last.ckpt")
    weights, steps = plain_loop(path, kind, prior=prior)
    assert torch.equal(flat(task.model), weights)
    assert task.collector.samples.steps == steps
    assert task.flags.count(False) == len(steps)


class WithLoss(torch.nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, inputs, labels):
        return {"loss": (self.inner(inputs) - labels).square().mean() / 2}


@pytest.mark.parametrize(("path", "kind"), CASES)
def test_the_trainer_takes_the_steps_of_a_plain_loop(path, kind, tmp_path, monkeypatch):
    transformers = pytest.importorskip("transformers")
    monkeypatch.setattr("transformers.trainer.is_datasets_available", lambda: False)

    class InOrder(transformers.Trainer):
        def _get_train_sampler(self, *_):
            return torch.utils.data.SequentialSampler(self.train_dataset)

    def train(checkpoint=None):
        inner, inputs, targets = model_and_data(path)
        model, sampler = WithLoss(inner), make_sampler(inner.named_parameters(), kind)
        arguments = transformers.TrainingArguments(
            tmp_path,
            lr_scheduler_type="constant",
            max_grad_norm=0,
            per_device_train_batch_size=BATCH,
            max_steps=END,
            save_steps=STOP,
            use_cpu=True,
            report_to=[],
            disable_tqdm=True,
        )
        rows = [{"inputs": x, "labels": y} for x, y in zip(inputs, targets, strict=True)]
        trainer = InOrder(model, arguments, train_dataset=rows, optimizers=(sampler, None))
        with srnl.SampleCollector(model, sampler) as collector:
            trainer.train(resume_from_checkpoint=checkpoint)
        return flat(model), collector.samples.steps

    weights, steps = plain_loop(path, kind, scheduled=True)
    for found in (train(), train(tmp_path / f"checkpoint-{STOP}")):
        assert torch.equal(found[0], weights)
        assert found[1] == steps
