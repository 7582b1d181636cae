import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from oracles import blobs

import optlik_jax as ol
from optlik_jax import plot

CLASSIFIER = ol.Classifier(ol.Wasserstein(0.1), ol.Samples(*blobs(0, 30, 2, 2, separation=4)))


@pytest.fixture
def ax():
    figure, ax = pyplot.subplots()
    yield ax
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    figure.canvas.draw()
    pyplot.close(figure)


def test_likelihood_curves(ax):
    assert plot.likelihood_curves(ol.Wasserstein(0.2), [-1, 1], [0, 1, 3], ax=ax) is ax
    assert_allclose(ax.lines[0].get_ydata(), [0.2, 0.6, 0.1], rtol=1e-6)


def test_decision_regions(ax):
    plot.decision_regions(CLASSIFIER, resolution=8, ax=ax)
    red, _, blue = ax.collections[0].get_array().reshape(-1, 3).T
    assert 0 < np.mean(red > blue) < 1
    with pytest.raises(ValueError, match="have 1"):
        plot.decision_regions(ol.Classifier(ol.KL(1), ol.Samples([0, 1], [0, 1])))


def test_tuning_history(ax):
    plot.tuning_history(ol.TuneResult(CLASSIFIER, np.array([0.9, 0.7, 0.8, 0.5])), ax=ax)
    assert_allclose(ax.lines[0].get_xydata(), [[0, 0.9], [1, 0.7], [2, 0.8], [3, 0.5]])
    assert_allclose([dots.get_offsets()[0] for dots in ax.collections], [[0, 0.9], [3, 0.5]])
    assert ax.get_legend_handles_labels()[1][1:] == ["given: 0.900", "tuned: 0.500"]


def test_reliability_diagram(ax):
    probabilities = [[0.6, 0.4], [0.4, 0.6], [0.9, 0.1], [0.9, 0.1]]
    plot.reliability_diagram(probabilities, [0, 0, 0, 0], bins=2, ax=ax)
    assert_allclose(ax.lines[-1].get_xydata(), [[0.6, 0.5], [0.9, 1]], rtol=1e-6)


def test_supporting_samples(ax):
    plot.supporting_samples(CLASSIFIER, [0.0, 0.0], ax=ax)
    moved = ol.moved_mass(CLASSIFIER.method, CLASSIFIER.samples, [0.0, 0.0])
    assert_allclose(
        [line.get_xydata()[1] for line in ax.lines], CLASSIFIER.samples.points[moved > 0]
    )


def test_labels_and_names_are_drawn_as_they_are():
    labels = np.array(["$", "$$", "$$$", "$10-$20", "_hidden"])
    frame = pd.DataFrame({"$a_$": np.arange(30.0), "$b$": labels[np.arange(30) % 5]})
    clf = ol.fit(frame, labels[np.arange(30) % 5])
    for ax in plot.decision_regions(clf, resolution=4), plot.supporting_samples(clf, frame[:1]):
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            ax.figure.savefig(picture := io.StringIO(), format="svg")
        assert [text.get_text() for text in ax.get_legend().get_texts()][:5] == list(labels)
        for text in "$a_$", "$b$", *labels:
            assert f">{text}</text>" in picture.getvalue()
