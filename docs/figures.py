"""Draws the manual's pictures beside this file: `python docs/figures.py`."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot
from sklearn.datasets import make_moons

import optlik_jax as ol
from optlik_jax import plot

RESULTS = Path(__file__).parent.parent / "benchmarks" / "results"


def idea():
    points, query, method = np.array([-2.0, -1.0, 1.5, 2.5, 4.0]), 0.0, ol.Wasserstein(0.7)
    moved = np.asarray(ol.moved_mass(method, points, query))
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    left.bar(points, 0.2 - moved, 0.3, color="C0", label="mass that stays")
    outline = {"fill": False, "edgecolor": "C0", "linestyle": ":"}
    left.bar(points, moved, 0.3, bottom=0.2 - moved, label="mass that leaves", **outline)
    height = 0
    for row in np.argsort(np.abs(points - query))[: np.count_nonzero(moved)]:
        label = None if height else "mass at the query"
        left.bar(query, moved[row], 0.3, bottom=height, color="C1", edgecolor="white", label=label)
        side = np.sign(points[row])
        arrow = {"arrowstyle": "->", "connectionstyle": f"arc3,rad={0.3 * side}"}
        left.annotate(
            "", (0.15 * side, height + moved[row] / 2), (points[row], 0.2), arrowprops=arrow
        )
        height += moved[row]
    left.set(
        xlabel="x", ylabel="mass", ylim=(0, 0.6), title=f"A radius of 0.7 brings {height:.2f} to 0"
    )
    left.legend(fontsize="small")

    methods = {f"radius {radius}": ol.Wasserstein(radius) for radius in (0.7, 0.2, 0.03)}
    plot.likelihood_curves(methods, points, np.linspace(-6, 8, 701), ax=right)
    right.plot(query, height, "o", color="C1")
    right.set(title="The same at every query", ylim=(-0.03, 0.85))
    right.legend(fontsize="small", ncols=2, loc="upper center")
    return figure


def moons():
    x, y = make_moons(300, noise=0.25, random_state=0)
    clf, query = ol.fit(x, y), np.array([-0.45, 0.2])
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    plot.decision_regions(clf, ax=left).set_title("Decision regions")
    plot.supporting_samples(clf, query, k=2, ax=right)
    rows = np.asarray(ol.support(clf, query, k=2).rows)
    shown = np.r_[x[rows[rows >= 0]], [query]]
    low, high = shown.min(0) - 0.1, shown.max(0) + 0.1
    left.add_patch(pyplot.Rectangle(low, *(high - low), fill=False))
    right.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    right.set_title(f"In the box: evidence for P(class 1) = {clf.predict_proba(query)[1]:.2f}")
    return figure


def against_faiss(ax, names, series, title):
    """Draws groups of bars, with a line where the library and FAISS are equally fast."""
    height = 0.8 / len(series)
    for i, (label, ratios) in enumerate(series.items()):
        bars = ax.barh(np.arange(len(names)) + i * height, ratios, height, label=label)
        ax.bar_label(bars, fmt="%.2f", padding=2, fontsize="small")
    ax.axvline(1, color="black", linewidth=1, zorder=0)
    ax.set_yticks(np.arange(len(names)) + 0.4 - height / 2, names)
    ax.set(xlabel="speed over FAISS (more is better)", title=title)
    ax.invert_yaxis()
    ax.margins(x=0.3)
    ax.legend(fontsize="small", loc="best")


def speed():
    cases = pd.read_csv(RESULTS / "inference.csv")
    logs = cases.assign(ratio=np.log(cases["FAISS / default"]))
    means = np.exp(logs.pivot_table("ratio", ["metric", "features"], "radius"))
    names = [f"{metric}, {features} features" for metric, features in means.index]
    figure, ax = pyplot.subplots(figsize=(6.4, 3.8), layout="constrained")
    series = {f"{size} radius": means[size] for size in ("small", "large")}
    against_faiss(ax, names, series, "A plain metric, two classes")
    return figure


def speed_embeddings():
    cases = pd.read_csv(RESULTS / "embeddings_speed.csv", dtype={"rows a class": str})
    sizes = cases["rows a class"].replace({"10": "10 rows a class", "all": "all rows"})
    figure, ax = pyplot.subplots(figsize=(6.4, 3.8), layout="constrained")
    series = {model: cases[f"{model} over FAISS"] for model in ("fit", "L2", "Cosine")}
    against_faiss(ax, cases["set"].str.upper() + "\n" + sizes, series, "Sentence embeddings")
    return figure


if __name__ == "__main__":
    for draw in (idea, moons, speed, speed_embeddings):
        draw().savefig(Path(__file__).with_name(f"{draw.__name__}.png"), dpi=110)
