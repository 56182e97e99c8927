"""Hugging Face's Trainer, on a small transformer made from a config."""

import pytest
import torch

import torch_srnl as srnl
from tests.support import flat

pytestmark = pytest.mark.slow

TOKENS = torch.randint(20, (8, 6), generator=torch.Generator().manual_seed(0))
LABELS = TOKENS[:, 0] % 2


@pytest.fixture(autouse=True)
def _without_the_datasets_library(monkeypatch):
    """From the checkout's root, the folder of that name would be taken for it."""
    pytest.importorskip("transformers")
    monkeypatch.setattr("transformers.trainer.is_datasets_available", lambda: False)


def model_and_sampler():
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    config = transformers.BertConfig(
        vocab_size=20,
        hidden_size=8,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=8,
        max_position_embeddings=6,
        hidden_dropout_prob=0.0,
        attention_probs_dropout_prob=0.0,
    )
    model = transformers.BertForSequenceClassification(config)
    options = {"constraint": srnl.Ball(5.5), "num_data": len(TOKENS), "weight_decay": 1.0}
    return model, srnl.SRNSGLD(model.named_parameters(), 1e-3, seed=0, **options)


def train(folder, checkpoint=None, averaging=True, cyclical=False, **arguments):
    """As docs/frameworks.md says. Two batches of four make one step on all the rows."""
    transformers = pytest.importorskip("transformers")
    model, sampler = model_and_sampler()
    arguments = transformers.TrainingArguments(
        folder,
        lr_scheduler_type="constant",
        per_device_train_batch_size=4,
        gradient_accumulation_steps=2,
        max_steps=8,
        save_steps=4,
        use_cpu=True,
        report_to=[],
        disable_tqdm=True,
        **arguments,
    )
    rows = [{"input_ids": row, "labels": label} for row, label in zip(TOKENS, LABELS, strict=True)]
    schedule = srnl.CyclicalSchedule(sampler, 3, peak=2.0, draws=1) if cyclical else None
    when = schedule.is_draw_due if cyclical else None
    trainer = transformers.Trainer(
        model, arguments, train_dataset=rows, optimizers=(sampler, schedule)
    )
    if averaging:
        trainer.model_accepts_loss_kwargs = False
    with srnl.SampleCollector(model, sampler, directory=folder / "samples", when=when):
        trainer.train(resume_from_checkpoint=checkpoint)
    assert sampler.diagnostics()["wall_contacts"]
    return flat(model)


def test_it_takes_the_steps_of_a_plain_loop_and_resumes(tmp_path):
    model, sampler = model_and_sampler()
    for _ in range(8):
        sampler.zero_grad()
        model(TOKENS, labels=LABELS).loss.backward()
        sampler.step()
    whole = train(tmp_path, max_grad_norm=0)
    torch.testing.assert_close(whole, flat(model))
    assert torch.equal(train(tmp_path, tmp_path / "checkpoint-4", max_grad_norm=0), whole)
    assert srnl.load_samples(tmp_path / "samples").steps == list(range(1, 9))


def test_a_cyclical_schedule_resumes_within_a_cycle(tmp_path):
    options = {"max_grad_norm": 0, "cyclical": True}
    whole = train(tmp_path, **options)
    assert torch.equal(train(tmp_path, tmp_path / "checkpoint-4", **options), whole)
    assert srnl.load_samples(tmp_path / "samples").steps == [3, 6]


def test_chains_warn_only_of_the_weights_that_from_pretrained_loaded(tmp_path):
    model = model_and_sampler()[0]
    srnl.Chains(model, 2)
    model.bert.save_pretrained(tmp_path)
    model = type(model).from_pretrained(tmp_path)
    with pytest.warns(srnl.SamplerWarning, match="from_pretrained"):
        srnl.Chains(model, 2)
    model.bert.requires_grad_(False)
    srnl.Chains(model, 2)


def test_its_default_clipping_is_warned_of(tmp_path):
    with pytest.warns(srnl.SamplerWarning, match="max_grad_norm=0") as caught:
        train(tmp_path)
    assert sum(warning.category is srnl.SamplerWarning for warning in caught) == 1


def test_accumulation_that_may_add_up_the_batches_is_warned_of(tmp_path):
    with pytest.warns(srnl.SamplerWarning, match="model_accepts_loss_kwargs = False"):
        train(tmp_path, averaging=False, max_grad_norm=0)
