"""The tables of the manual's benchmarks page. Each function makes one from the stored rows."""

from __future__ import annotations

import math
from collections.abc import Iterable

import pandas as pd
from records import RESULTS, load

SIGNIFICANT_DIGITS = 2
"""Of a fractional figure below 10. Larger ones are given as whole numbers."""


def figure(value: object) -> str:
    if not isinstance(value, float | int):
        return str(value)
    if not math.isfinite(value):
        return ""
    if isinstance(value, int) or value == 0 or abs(value) >= 9.95:
        return f"{value:,.0f}"
    return f"{value:#.{SIGNIFICANT_DIGITS}g}" if abs(value) >= 0.001 else f"{value:.3f}"


def span(values: Iterable[float]) -> str:
    """The least and the largest."""
    values = pd.Series(values)
    return " to ".join(dict.fromkeys(map(figure, (float(values.min()), float(values.max())))))


def with_error(values: pd.Series) -> str:
    """The mean, with its standard error in brackets."""
    return f"{values.mean():.3f} ({values.sem():.3f})" if values.notna().any() else ""


def rows(benchmark: str, table: str) -> pd.DataFrame:
    return load(benchmark)[1][table]


def grouped(table: pd.DataFrame, *keys: str) -> pd.api.typing.DataFrameGroupBy:
    return table.groupby(list(keys), sort=False)


def crossed(
    table: pd.DataFrame, index: object, columns: str, values: str, how: object
) -> pd.DataFrame:
    return table.pivot_table(values, index, columns, how, sort=False)


def machines() -> pd.DataFrame:
    """One row for each machine and set of versions, so a single row if all were run alike."""
    settings = pd.DataFrame(load(path.stem)[0] for path in sorted(RESULTS.glob("*.jsonl")))
    settings["versions"] = [
        ", ".join(f"{name} {version}" for name, version in each.items())
        for each in settings["versions"]
    ]
    summary = {"benchmarks": ("command", "size"), "minutes": ("minutes", "sum")}
    return grouped(settings, "machine", "versions").agg(**summary)


# Is the distribution right?


def boundary_rules() -> pd.DataFrame:
    table = rows("accuracy", "distances").query("rule != 'auto'")
    return crossed(table, "set", "rule", "W1", "first").map("{:.3f}".format)


def other_sets() -> pd.DataFrame:
    table = rows("accuracy", "distances").query("rule == 'auto'").set_index("set")["W1"]
    summary = {"median": table.median(), "largest": table.max()}
    shown = {key: f"{value:.3f}" for key, value in summary.items()} | {"in": table.idxmax()}
    return pd.DataFrame([shown], pd.Index([len(table)], name="further sets and skews"))


def _law_runs() -> pd.DataFrame:
    benchmarks = {"SRNSGLD": "laws", "ReflectedHMC": "laws_exact"}
    return pd.concat(rows(name, "runs").assign(sampler=key) for key, name in benchmarks.items())


def laws() -> pd.DataFrame:
    table = _law_runs()
    verdicts = {
        "right": "right",
        "right, but warns": "right, but warns",
        "warns": "off, and warns",
        "SILENTLY WRONG": "off, with no warning",
    }
    counts = pd.crosstab(table["sampler"], table["verdict"])
    return counts.reindex(columns=list(verdicts), fill_value=0).rename(columns=verdicts)[::-1]


def law_failures() -> pd.DataFrame:
    table = _law_runs().query("verdict in ['warns', 'SILENTLY WRONG']")
    return grouped(table, "posterior", "sampler").agg(
        **{
            "runs off": ("seed", "size"),
            "of which warn": ("warning", lambda each: int((each != "").sum())),
            "or fail": ("mean_error", lambda each: int(each.isna().sum())),
            "mean off by": ("mean_error", "max"),
            "sd off by": ("sd_error", lambda each: f"{each.max():.0%}"),
        }
    )


def generated() -> pd.DataFrame:
    table = rows("generated", "runs")
    verdicts = {
        "right": "right",
        "warned (right)": "right, but warns",
        "warned (undecided)": "undecided, and warns",
        "undecided": "undecided",
        "warned (wrong)": "wrong, and warns",
        "silently wrong": "wrong",
        "error": "errors",
    }
    counts = pd.crosstab(table["kind"].rename("sampler"), table["verdict"])
    assert set(counts) <= set(verdicts)
    counts.loc["all"] = counts.sum()
    return counts.reindex(columns=list(verdicts), fill_value=0).rename(columns=verdicts)


def calibration() -> pd.DataFrame:
    table = rows("calibration", "coverage")
    table["share"] = table.apply("{0[coverage]:.2f} ({0[standard error]:.2f})".format, axis=1)
    table["interval"] = table.apply("{0[part]}, {0[mass]:.0%}".format, axis=1)
    return crossed(table, "case", "interval", "share", "first")


def spectral_bias() -> pd.DataFrame:
    return rows("spectral_law", "bias").set_index("width").astype({"lr": str})


# Tempering


def modes() -> pd.DataFrame:
    table, swaps = rows("tempering", "modes"), rows("tempering", "swaps").set_index("posterior")
    columns = {
        "ours: weight error": "a mode's weight",
        "SMC: weight error": "SMC",
        "ours: evidence error": "log evidence",
        "SMC: evidence error": "SMC ",
    }
    groups = grouped(table, "posterior")
    worst = groups[list(columns)].agg(lambda each: f"{each.abs().max():.3f}")
    gain = swaps["alternating"] / swaps["reversible"]
    further = {"runs that warn": groups["warned"].sum(), "gain in round trips": gain}
    return worst.rename(columns=columns).assign(**further)


def evidence() -> pd.DataFrame:
    table = rows("tempering", "evidence")
    summary = {
        "root mean square error": span(table["rms error"]),
        "largest error": table["largest error"].max(),
        "covered by the 95% interval": f"{table['covered'].sum() / table['runs'].sum():.0%}",
    }
    return pd.DataFrame([summary], pd.Index([table["runs"].sum()], name="runs"))


# Beside other samplers


def _race(column: str, sides: list[str]) -> pd.DataFrame:
    """Medians over the seeds, in which a run that lacks the figure counts as the worst.

    A crash counts against us, but is no evidence against a peer.
    """
    table = rows("race", "runs").query("note != 'failed' or side.str.startswith('sample')")
    table = table.fillna({column: 0.0 if column == "rate" else math.inf})
    return crossed(table, "posterior", "side", column, "median")[sides].replace(0.0, math.nan)


def race_seconds() -> pd.DataFrame:
    return _race("seconds", ["sample", "sample, compiled", "nutpie", "NumPyro", "Pyro"])


def race_ratios() -> pd.DataFrame:
    sides = ["sample", "sample, compiled", "nutpie", "NumPyro", "Pyro"]
    seconds, gradients, rates = (
        _race(column, sides) for column in ("seconds", "gradients", "rate")
    )
    costs = {
        "seconds to 1,000, over the best peer's": seconds["sample"]
        / seconds[sides[2:]].min(axis=1),
        "gradients a sample, over nutpie's": gradients["sample"] / gradients["nutpie"],
        "seconds a sample, over nutpie's": rates["nutpie"] / rates["sample"],
        "the same with `compile=True`": rates["nutpie"] / rates["sample, compiled"],
        "seconds a sample, over Pyro's": (rates["Pyro"] / rates["sample"]).dropna(),
    }
    summaries = {
        name: {
            "median": each.median(),
            "range": span(each),
            "wins": f"{(each < 1).sum()} of {len(each)}",
        }
        for name, each in costs.items()
    }
    return pd.DataFrame(summaries).T.rename_axis("`sample`'s cost")


def efficiency() -> pd.DataFrame:
    table = rows("efficiency", "costs")
    medians = grouped(table, "method", "problem").median().reset_index()
    cells = medians[["gradients a sample", "with warm-up", "s to 1,000"]].map(figure)
    medians["cell"] = cells.agg(" / ".join, axis=1)
    names = {
        "magic-5": "MAGIC, radius 5",
        "magic-1": "MAGIC, radius 1",
        "titanic-1": "Titanic, radius 1",
    }
    shown = crossed(medians, "method", "problem", "cell", "first").rename(columns=names)
    worst = grouped(table, "method")["sd error"].max().map("{:.0%}".format)
    methods = {
        "SRNSGLD": "SRNSGLD, fitted skew",
        "PSGLD with D": "PSGLD with D, which is either class's default",
        "SRNSGLD with D": "SRNSGLD with D and a mild band",
        "control variate with D": "batches of 100 with D and a control variate",
    }
    return shown.assign(**{"worst sd": worst}).rename(methods)


def skews() -> pd.DataFrame:
    table = rows("skews", "Gaussians").set_index("posterior")
    return table["gain a second"].where(table["J kept"], "no skew is kept").to_frame("gain")


def barrier() -> pd.DataFrame:
    table = rows("skews", "two wells").query("skew > 0")
    table = crossed(table, "sd", "skew", "gain a step", "first")
    return table.rename(columns="a = {:g}".format).rename_axis("sd across the line")


def many_walls() -> pd.DataFrame:
    names = {
        "gaussian": "deblurring with Gaussian noise, side {}",
        "poisson": "deblurring with Poisson noise, side {}",
        "truncated": "{} truncated normals",
        "simplices": "{} rows of simplices",
        "orthant": "a correlated normal in an orthant of {} dimensions",
        "hierarchy": "a hierarchy of {} non-negative effects",
        "lkj": "an LKJ matrix of side {}",
        "slopes": "varying slopes in {} groups",
    }
    columns = {
        "ours: s": "seconds",
        "NUTS: s": "NUTS",
        "ours: gradients a sample": "gradients a sample",
        "NUTS: gradients a sample": "NUTS ",
        "rms z": "gap of the means",
    }
    table = pd.concat(rows(name, "posteriors") for name in ("large_image", "many_walls"))
    parts = table["posterior"].str.split("-")
    table["posterior"] = [names[kind].format(f"{int(size):,}") for kind, size in parts]
    return table.set_index("posterior")[list(columns)].rename(columns=columns)


def topics() -> pd.DataFrame:
    return rows("topics", "samplers").set_index("sampler")[["least ESS", "s to 400"]]


def flux() -> pd.DataFrame:
    return rows("flux", "samplers").set_index("sampler").drop(columns="gap, sds")


def genome() -> pd.DataFrame:
    table = rows("genome", "runs").set_index("run")
    share = "{0[mean share of the ray]:.3f} ({0[its standard error]:.3f})"
    judged = table.dropna(subset="its standard error").apply(share.format, axis=1)
    columns = ["s to build", "s to round and tune", "s to sample", "s in all"]
    return table[columns].assign(**{"check, ideally 0.5": judged})


def concave() -> pd.DataFrame:
    return rows("concave", "samplers").set_index("sampler")[["seconds"]]


# Networks


def predictive_sds() -> pd.DataFrame:
    table = rows("predictive_sd", "ratios").drop(columns="seed").set_index("network")
    return table.map("{:.2f}".format)


def _scores(table: pd.DataFrame, keys: list[str], columns: dict[str, str]) -> pd.DataFrame:
    return grouped(table, *keys)[list(columns)].agg(with_error).rename(columns=columns)


def uci() -> pd.DataFrame:
    table = pd.concat(rows("uci", name).assign(table=name) for name in ("yacht", "concrete"))
    columns = {"rmse": "RMSE", "log_loss": "log loss", "coverage": "coverage"}
    return _scores(table, ["table", "method"], columns)


def airfoil() -> pd.DataFrame:
    columns = {"rmse": "RMSE", "gaussian_log_loss": "log loss"}
    table = rows("uci", "airfoil").set_index("method")
    return table[list(columns)].rename(columns=columns)


CLASSIFIER_SCORES = {
    "accuracy": "accuracy",
    "log_loss": "log loss",
    "auroc_mutual_information": "unseen, by mutual information",
    "auroc_entropy": "by entropy",
}


def fashion() -> pd.DataFrame:
    table = rows("fashion", "results")
    rotated = _scores(
        table.query("data == 'rotated'"), ["method"], {"log_loss": "rotated: log loss"}
    )
    return _scores(table.query("data == 'test'"), ["method"], CLASSIFIER_SCORES).join(rotated)


def lora() -> pd.DataFrame:
    return _scores(rows("lora", "results"), ["method"], CLASSIFIER_SCORES)


def sizes() -> pd.DataFrame:
    benchmarks = {"Fashion-MNIST": "fashion", "LoRA": "lora"}
    medians = {
        key: rows(name, "results").filter(like="MB").median() for key, name in benchmarks.items()
    }
    return pd.DataFrame(medians).T.rename_axis("recipe")


def monotone() -> pd.DataFrame:
    columns = {"log_loss": "log loss", "coverage": "coverage", "monotone draws": "monotone draws"}
    means = grouped(rows("monotone", "results"), "data", "network")[list(columns)].mean()
    return means.map("{:.2f}".format).rename(columns=columns)


def step_search() -> pd.DataFrame:
    means = crossed(
        rows("networks", "log losses"), ["network", "sampler"], "lr", "log loss", "mean"
    )
    best = means.drop(columns="tune").min(axis=1)
    return pd.DataFrame({"`tune`": means["tune"], "the best of five steps": best}).map(
        "{:.3f}".format
    )


# The paper's experiments


def magic() -> pd.DataFrame:
    table = rows("magic", "results").set_index("score")
    return table.map(lambda value: f"{value:.3f}" if value < 10 else value)


def paper() -> pd.DataFrame:
    table = rows("paper", "scores")
    table["cell"] = table.apply(
        "{0[PSGLD]:.3f} / {0[SRNSGLD]:.3f} ({0[standard error]:.3f})".format, axis=1
    )
    groups = grouped(table, "experiment")["cell"]
    return pd.DataFrame(
        {"at an early step": groups.agg(lambda each: each.iloc[-2]), "at the last": groups.last()}
    )


# The cost of a step


def step_times() -> pd.DataFrame:
    large, tiny = (
        grouped(rows("speed", name), "method") for name in ("ResNet-18", "Linear(10, 1)")
    )
    ratio = "torch-sgld over it"
    tiny_ratios = tiny[ratio].agg(span).rename(lambda name: _set_named(name, "0.01"))
    table = pd.DataFrame({"ResNet-18, ms": large["ms"].median(), "speed": large[ratio].agg(span)})
    table = table.rename(lambda name: _set_named(name, "0.1"))
    return table.assign(**{"`Linear(10, 1)`: speed": tiny_ratios})


def _set_named(method: str, usual_bound: str) -> str:
    """The sets differ in size between the two models, so they go by their kind."""
    sampler, _, region = method.partition(", ")
    if region.startswith("Box"):
        return f"{sampler}, {'box' if region.endswith(f' {usual_bound})') else 'tight box'}"
    return f"{sampler}, ball" if region.startswith("Ball") else method


def momentum_times() -> pd.DataFrame:
    groups = grouped(rows("speed", "ResNet-18, with momentum"), "method")
    return pd.DataFrame(
        {"ms": groups["ms"].median(), "speed": groups["torch-sgld over it"].agg(span)}
    )


def toy_times() -> pd.DataFrame:
    groups = grouped(rows("speed", "The toy run"), "method")
    return pd.DataFrame(
        {"seconds": groups["s"].median(), "speed": groups["BlackJAX over it"].agg(span)}
    )


def small_times() -> pd.DataFrame:
    return crossed(rows("speed", "Small problems"), "set", "method", "µs", "median")


def growth() -> pd.DataFrame:
    table = rows("scaling", "fused step")
    times = crossed(table, ["set", "skew"], "size", "ns per parameter", "first")
    copies = grouped(table, "set", "skew")["extra copies"].last().map("{:.2f}".format)
    return times.rename(columns="ns at {:,}".format).assign(**{"extra copies": copies})


def slow_sets() -> pd.DataFrame:
    return rows("scaling", "other sets").set_index(["set", "size"])


def spectral_times() -> pd.DataFrame:
    table = rows("spectral", "times").drop(columns=["lr", "peer, ms"])
    return grouped(table, "width").agg(span)


def warm_up_times() -> pd.DataFrame:
    table = rows("warm_up_time", "times")
    marks = table["warning"].map(lambda text: ", warns" if text else "")
    table["cell"] = table["seconds"].map(figure) + marks
    return crossed(table, ["family", "sampler"], "size", "cell", "first").rename(
        columns="d = {:,}".format
    )


def overheads() -> pd.DataFrame:
    own, ratios = rows("overhead", "posteriors")["ratio"], rows("prediction", "ratios")
    found = {
        "`ReflectedHMC`'s own code, over the closure": own,
        "`Predictor`, over a hand-written vmap": ratios["Predictor"],
        "`Samples.predict`, over the same": ratios["predict"],
    }
    summaries = {
        name: {"median": each.median(), "range": span(each)} for name, each in found.items()
    }
    return pd.DataFrame(summaries).T.rename_axis("time of")


def streaming() -> pd.DataFrame:
    return rows("scaling", "streaming").set_index("draws")


def commands() -> pd.DataFrame:
    return rows("tables", "commands").set_index("run")[["s", "peak MB", "ESS"]]


def device_counts() -> pd.DataFrame:
    columns = {}
    for path in ("Triton", "Tensor path"):
        table = rows("counts", path).set_index("sampler")
        for count in ("operations", "copies"):
            pairs = table[[f"ball: {count}", f"box: {count}"]].map("{:,.0f}".format)
            columns[f"{path}: {count}"] = pairs.agg(" / ".join, axis=1)
    return pd.DataFrame(columns).loc[["PSGLD", "SRNSGLD", "ReflectedSGHMC"]]
