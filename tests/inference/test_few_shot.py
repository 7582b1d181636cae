import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import blobs, highs, slope
from scipy.spatial.distance import cdist, pdist

import optlik_jax as ol

POINTS, LABELS = blobs(0, 140, 24, 4, separation=0.7)
X, Y = POINTS[:20], np.array([0] * 9 + [1] * 6 + [2] * 4 + [3])
QUERIES = POINTS[20:27]
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, 20).astype(np.float32)


def unit(rows):
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def directions(points, *others, weights=None):
    centre = np.average(unit(points.astype(float)), 0, weights)
    return [unit(unit(rows.astype(float)) - centre) for rows in (points, *others)]


def logits(points, labels, x, weights=None, k=2.5, sharpness=15.0, num_classes=4):
    samples = ol.Samples(points, labels, weights=weights, num_classes=num_classes)
    return ol.few_shot(samples, k, sharpness).logits(x)


@pytest.mark.parametrize("weights", [np.ones(20), WEIGHTS])
def test_it_is_the_linear_program_at_the_stated_radii(weights):
    """The spreads come from every pair here, and the classes have 9, 6, 4 and 1 rows."""
    points, queries = directions(X, QUERIES, weights=weights)
    members = [c == Y for c in range(4)]
    pair_weights = [pdist(weights[rows, None], lambda a, b: a[0] * b[0]) for rows in members[:3]]
    spreads = [
        np.average(pdist(points[rows], "sqeuclidean"), weights=pairs)
        for rows, pairs in zip(members, pair_weights, strict=False)
    ]
    spreads = np.array([*spreads, np.mean(spreads)])
    sizes = np.array(
        [weights[rows].sum() ** 2 / np.square(weights[rows]).sum() for rows in members]
    )
    counted = np.minimum(2 * (sizes / sizes.mean()) ** 0.3, 0.8 * sizes)
    shares = counted / sizes
    powers = np.maximum(counted - 1, 0) / (5 * counted) * np.minimum(2 / counted, 1)
    radii = 3 * shares * ((8 + spreads) / (8 + spreads[-1])) ** powers

    costs = np.sqrt(8 + cdist(queries, points, "sqeuclidean"))
    values = [
        [highs(row[rows], radius, weights[rows])[0] for rows, radius in zip(members, radii)]  # noqa: B905
        for row in costs
    ]
    prior = np.bincount(Y, weights) ** 0.35
    expected = np.log(prior / prior.sum()) + 9 * 10 * np.log(
        np.array(values) * shares.min() / shares
    )
    assert_allclose(logits(X, Y, QUERIES, weights, k=2, sharpness=10), expected, atol=2e-4)


def test_k_goes_from_the_nearest_neighbour_to_the_prototype():
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(4), 10)
    # The classes differ in their spread, which the mean of the distances alone would punish.
    noise = np.array([0.3, 0.8, 1.5, 3])[labels, None] * rng.normal(size=(40, 24))
    x = (rng.normal(size=(4, 24))[labels] + noise).astype(np.float32)
    points, queries = directions(x, POINTS)
    nearest = cdist(queries, points).argmin(1) // 10
    prototype = cdist(queries, points.reshape(4, 10, -1).mean(1)).argmin(1)
    assert np.mean(nearest == prototype) < 0.8
    assert_array_equal(logits(x, labels, POINTS, k=0.5).argmax(1), nearest)
    assert np.mean(logits(x, labels, POINTS, k=7).argmax(1) == prototype) > 0.85


def test_every_argument_has_the_gradient_of_finite_differences():
    def loss(points, x, weights, k, sharpness):
        return jax.nn.log_softmax(logits(points, Y, x, weights, k, sharpness))[:, 1].sum()

    rng = np.random.default_rng(0)
    with jax.enable_x64():
        arguments = [np.asarray(a, float) for a in (X, QUERIES, WEIGHTS, 2.3, 15)]
        gradients = jax.jit(jax.grad(loss, range(5)))(*arguments)
        jitted = jax.jit(loss)
        for i, gradient in enumerate(gradients):
            direction = rng.normal(size=gradient.shape)

            def along(value, i=i):
                return jitted(*arguments[:i], value, *arguments[i + 1 :])

            expected = slope(along, arguments[i], direction)
            assert abs(expected) > 1e-3
            assert_allclose(np.sum(np.asarray(gradient) * direction), expected, rtol=1e-5)


def test_episodes_with_traced_labels_run_under_vmap():
    labels = np.stack([Y, Y[::-1], Y % 2])  # The last has two empty classes.
    points = POINTS[:60].reshape(3, 20, -1)
    batched = jax.jit(jax.vmap(logits, (0, 0, None)))(points, labels, QUERIES)
    for episode in range(3):
        assert_allclose(batched[episode], logits(points[episode], labels[episode], QUERIES), 1e-5)
    assert np.isneginf(batched[2, :, 2:]).all()
    assert_allclose(batched[2, :, :2], logits(points[2], Y % 2, QUERIES, num_classes=2), 1e-5)


def test_only_the_ratios_of_the_weights_matter():
    expected = logits(X, Y, QUERIES, WEIGHTS)
    for factor in np.float32([1e-30, 1e30]):
        assert_allclose(logits(X, Y, QUERIES, factor * WEIGHTS), expected, rtol=1e-5)


@pytest.mark.parametrize("shots", [1, 5])
@pytest.mark.parametrize(("offset", "dtype"), [(30, "f4"), (3, jnp.bfloat16)])
def test_a_direction_that_all_the_vectors_share_changes_little(shots, offset, dtype):
    x, y = blobs(1, 1200, 128, 20, separation=0.8)
    rows = np.concatenate([np.flatnonzero(y[:600] == c)[:shots] for c in range(20)])

    def true_class_probability(x):
        p = np.asarray(ol.few_shot(ol.Samples(x[rows], y[rows])).predict_proba(x[600:]))
        return p[np.arange(600), y[600:]].mean()

    expected = true_class_probability(x)
    assert expected > 0.7
    assert abs(true_class_probability(jnp.asarray(unit(x + offset), dtype)) - expected) < 0.03


@pytest.mark.parametrize("points", [X[:1].repeat(20, 0), 0 * X], ids=["equal", "zero"])
def test_samples_without_directions_give_the_prior_and_finite_gradients(points):
    def probabilities(points, x):
        return jax.nn.softmax(logits(points, Y, x))

    values, pull_back = jax.vjp(jax.jit(probabilities), points, QUERIES)
    prior = np.bincount(Y) ** 0.35
    assert_allclose(values, np.tile(prior / prior.sum(), (7, 1)), atol=1e-4)
    assert all(np.isfinite(part).all() for part in pull_back(jnp.eye(7, 4)))


def test_it_is_saved_prepared_tuned_and_edited_like_any_model():
    clf = ol.few_shot(ol.Samples(POINTS[:40], LABELS[:40]))
    expected = clf.logits(QUERIES)
    ol.save(file := io.BytesIO(), clf)
    assert_array_equal(ol.load(io.BytesIO(file.getvalue())).logits(QUERIES), expected)
    assert_allclose(jax.jit(lambda m: m.logits(QUERIES))(ol.prepare(clf)), expected, rtol=1e-5)

    new = 3 + blobs(5, 20, 24, 1)[0]
    grown = ol.add_samples(clf, new[:10], [4] * 10)
    assert_array_equal(grown.predict(new[10:]), 4)
    shrunk = ol.remove_samples(grown, np.arange(40, 50))
    assert_allclose(shrunk.logits(QUERIES)[:, :4], expected, rtol=1e-5)
    losses = ol.tune(clf, learn=("radius", "temperature", "metric"), steps=10).losses
    assert losses[-1] < losses[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ol.few_shot(X), "samples must be an object such as ol.Samples"),
        (lambda: ol.few_shot(ol.Samples(X)), "no labels"),
        (lambda: ol.few_shot(ol.Samples(X[:, 0], Y)), "directions of vectors"),
        (lambda: logits(X, Y, QUERIES, k=0), "k must be > 0"),
        (lambda: logits(X, Y, QUERIES, k=[1, 2]), "k must be a scalar"),
        (lambda: logits(X, Y, QUERIES, sharpness=np.inf), "sharpness must be finite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_bad_traced_settings_give_nan():
    jitted = jax.jit(lambda k, sharpness: logits(X, Y, QUERIES, None, k, sharpness))
    for settings in (0.0, 1.0), (-1.0, 1.0), (np.inf, 1.0), (1.0, 0.0), (1.0, -1.0):
        assert np.isnan(jitted(*settings)).all()


def test_a_head_is_its_parts_and_its_masses_add_up():
    head = ol.few_shot(ol.Samples(X, Y))
    again = ol.Classifier(head.method, head.samples, head.prior, head.temperature)
    assert_array_equal(again.logits(QUERIES), head.logits(QUERIES))
    masses = np.asarray(ol.moved_mass(head.method, head.samples, QUERIES)) @ np.eye(4)[Y]
    assert_allclose(masses, ol.likelihood(head.method, head.samples, QUERIES), rtol=1e-5)


def test_a_class_never_gives_more_than_its_samples_weigh():
    head = ol.few_shot(ol.Samples(X, Y))
    near, far = (
        ol.likelihood(ol.Wasserstein(radius, head.method.metric), head.samples, QUERIES[0])
        for radius in (3.5, np.inf)
    )
    assert_allclose(near, far, rtol=1e-6)
    assert far[0] == 1
    assert (np.diff(far) < 0).all()


def test_an_untuned_head_grows_and_shrinks_into_the_head_of_its_samples():
    def head(rows):
        return ol.few_shot(ol.Samples(POINTS[rows], LABELS[rows], num_classes=4), 3.0, 10.0)

    grown = ol.add_samples(head(slice(2)), POINTS[2:100], LABELS[2:100])
    shrunk = ol.remove_samples(grown, np.arange(60, 100))
    for actual, rows in (grown, slice(100)), (shrunk, slice(60)):
        assert_allclose(actual.logits(POINTS[100:]), head(rows).logits(POINTS[100:]), rtol=1e-5)

    method = ol.Wasserstein(0.9 * grown.method.radius, grown.method.metric)
    tuned = ol.Classifier(method, grown.samples, grown.prior, grown.temperature)
    assert_array_equal(ol.add_samples(tuned, POINTS[100], 0).method.radius, method.radius)


def test_derivatives_inside_a_program_that_forbids_promotion():
    points, labels = blobs(0, 30, 5, 3)

    def total(points):
        return ol.few_shot(ol.Samples(points[5:], labels[5:])).logits(points[:5])[:, 0].sum()

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = jax.jit(jax.grad(total))(points)
    assert_allclose(strict, jax.jit(jax.grad(total))(points), rtol=1e-5)
