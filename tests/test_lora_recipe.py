"""The LoRA recipe, on a tiny BERT with random weights."""

import importlib
import sys

import numpy as np
import pandas as pd
import pytest
import torch

from tests.support import ROOT

TOPICS, WORDS_A_TOPIC, ROWS = 3, 6, 220
WORDS = [f"w{number}" for number in range(TOPICS * WORDS_A_TOPIC)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A model, and texts of uneven lengths whose words all belong to their label."""
    pytest.importorskip("peft")
    import transformers

    folder = tmp_path_factory.mktemp("bert")
    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS]
    vocabulary = {token: number for number, token in enumerate(tokens)}
    transformers.BertTokenizer(vocabulary).save_pretrained(folder)
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_attention_heads": 2}
    torch.manual_seed(0)
    config = transformers.BertConfig(
        vocab_size=len(tokens), num_hidden_layers=2, initializer_range=0.1, **sizes
    )
    transformers.BertModel(config).save_pretrained(folder)
    random, topics = np.random.default_rng(0), np.reshape(WORDS, (TOPICS, -1))
    labels = random.integers(TOPICS, size=ROWS)
    texts = [" ".join(random.choice(topics[label], random.integers(4, 9))) for label in labels]
    pd.DataFrame({"text": texts, "label": labels}).to_csv(folder / "texts.csv")
    return folder


@pytest.fixture
def lora(folder, tmp_path, monkeypatch):
    """The recipe's module, with a command line that a test may extend."""
    monkeypatch.syspath_prepend(ROOT / "recipes")
    paths = "--model", folder, "--data", folder / "texts.csv", "--out", tmp_path
    monkeypatch.setattr(sys, "argv", ["lora", *map(str, paths)])
    return importlib.import_module("lora")


def test_each_method_learns_and_the_ball_holds_the_draws(lora, tmp_path):
    """At half of the prior's own radius, only the wall can keep the draws in."""
    sys.argv += ["--budget", "40", "--epochs", "10", "--lr", "0.01", "--radius", "0.5"]
    lora.main()
    table = pd.read_csv(tmp_path / "results.csv", index_col="method")
    assert (table["accuracy"] > 0.85).all()
    assert (table["log_loss"] < np.log(TOPICS) / 2).all()
    assert table["gradients"].tolist() == [40, 40, 160, 160, 160]
    sampled = table.loc["ReflectedSGHMC"]
    assert 0.8 < sampled["nearest draw"] < sampled["farthest draw"] <= 1 + lora.ROUNDING
    assert sampled["moves at the wall"] > 0
    assert sampled["draws"] >= lora.DRAWS
    frozen = sampled["MB: draws"] - sampled["MB: draws without frozen weights"]
    assert 0 < frozen < sampled["MB: one network"]


def test_an_unseen_class_is_kept_for_the_test_and_the_ensemble_disagrees_on_it(lora, tmp_path):
    sys.argv += ["--unseen", "1", "--methods", "ensemble", "--budget", "60", "--epochs", "15"]
    task = lora.load(lora.parse_options())
    assert [int(it.labels.max()) for it in (task.train, task.validation, task.test)] == [1, 1, 2]
    lora.main()
    [row] = pd.read_csv(tmp_path / "results.csv").to_dict("records")
    assert row["accuracy"] > 0.85
    assert row["auroc_mutual_information"] > 0.7


def test_settings_are_chosen_without_the_test_rows(lora, tmp_path):
    sys.argv += ["--lr", "1e-5", "0.01", "1e-4"]
    options = lora.parse_options()
    task = lora.load(options)
    task.test = None
    assert lora.choose("Adam", task, options)["lr"] == 0.01
    assert len(pd.read_csv(tmp_path / "validation-Adam.csv")) == 3


@pytest.mark.parametrize("layers", [1, 2])
def test_new_adapters_on_stored_states_give_the_whole_models_embedding(layers, lora, folder):
    """The reference sees each text alone, and so has no padding to mask."""
    sys.argv += ["--layers", str(layers)]
    task = lora.load(lora.parse_options())
    model = lora.Classifier(task)
    model.head = torch.nn.Identity()
    parts = task.train, task.validation, task.test
    found = torch.cat([model.logits(rows, {}) for rows in parts])
    whole = lora.transformers.AutoModel.from_pretrained(folder)
    tokenizer = lora.transformers.AutoTokenizer.from_pretrained(folder)
    with torch.no_grad():
        for text in pd.read_csv(folder / "texts.csv")["text"][:10]:
            expected = whole(**tokenizer(text, return_tensors="pt")).last_hidden_state.mean(1)
            assert ((found - expected).norm(dim=1) < 1e-4).sum() == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--layers", "3"], "from 1 to 2"),
        (["--budget", "10"], "Raise --budget"),
        (["--data", str(ROOT / "datasets/magic04.data.gz")], "columns text and label"),
    ],
)
def test_what_cannot_run_is_refused_in_words(arguments, message, lora):
    sys.argv += arguments
    with pytest.raises(SystemExit, match=message):
        lora.main()
