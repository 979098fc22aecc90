"""The tests' guards against outliers and wrong weights of modes, and binned data."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

import torch_ksd as tk
from tests.families import member, vector
from tests.helpers import binomial_margin, diag, rotations

HALF_TURN = diag(-1, -1, 1)
NEAR, FAR = tk.MatrixFisher(diag(20, 20, 20)), tk.MatrixFisher(20 * HALF_TURN)


@pytest.mark.parametrize(
    "test", [partial(tk.gof_test, NEAR), partial(tk.composite_test, tk.MatrixFisher)]
)
def test_flipped_points_are_seen_by_the_guard_and_not_by_the_score(test):
    x = NEAR.sample((10, 200))
    x[:, :10] = x[:, :10] @ HALF_TURN
    guarded, alone = test(x), test(x, guards=False)
    assert (guarded.parts["outliers"] <= 0.01).all()
    assert_close(guarded.pvalue, torch.stack(list(guarded.parts.values())).amin(0))
    assert_close(guarded.statistic, alone.statistic)
    assert alone.pvalue.median() > 0.05
    assert list(alone.parts) == ["statistic"]


def test_one_point_is_enough_if_it_is_far_enough_out():
    x = NEAR.sample(300)
    x[7] = x[7] @ HALF_TURN
    assert tk.gof_test(NEAR, x).pvalue <= 0.01
    weights = torch.ones(300).index_fill(0, torch.tensor(7), 0)
    assert tk.gof_test(NEAR, x, weights=weights).parts["outliers"] > 0.05


def axes(weight):
    return tk.Mixture(
        [tk.Bingham(diag(40, 0, 0)), tk.Bingham(diag(0, 40, 0))], [weight, 1 - weight]
    )


def four_fold(weight):
    """Opposite modes have equal weights, so the mean direction is zero whatever `weight` is."""
    modes = [tk.VonMises(vector(k * torch.pi / 2), vector(80)) for k in range(4)]
    return tk.Mixture(modes, [weight / 2, (1 - weight) / 2] * 2)


def two_poles(weight):
    odds = torch.tensor(weight).logit().item()
    return tk.FisherBingham(diag(40, 0, 0), vector(odds / 2, 0, 0))


@pytest.mark.parametrize(
    "make", [lambda w: tk.Mixture([NEAR, FAR], [w, 1 - w]), axes, four_fold, two_poles]
)
def test_wrong_weights_of_far_modes_are_seen_and_right_ones_pass(make):
    p = make(0.5)
    result = tk.gof_test(p, make(0.75).sample((10, 200)), resamples=199)
    assert (result.parts["weights"] <= 0.05).all()
    assert "wrong weights of modes" in result.method
    pvalues = tk.gof_test(p, p.sample((200, 50)), resamples=199).pvalue
    assert (pvalues <= 0.05).double().mean() < 0.05 + binomial_margin(0.05, 200)


def test_calibration_sees_flipped_labels():
    p = tk.MatrixFisher(20 * rotations(500))
    labels = p.sample()
    assert tk.calibration_test(p, labels).parts["outliers"] > 0.01
    labels[:15] = labels[:15] @ HALF_TURN
    assert tk.calibration_test(p, labels).parts["outliers"] <= 0.01
    assert list(tk.calibration_test(p, labels, guards=False).parts) == ["statistic"]


@pytest.mark.slow
def test_calibration_sees_wrong_weights_of_predicted_modes():
    modes = 30 * rotations(400)
    parts = [tk.MatrixFisher(modes), tk.MatrixFisher(modes @ HALF_TURN)]
    predicted, truth = tk.Mixture(parts, [0.9, 0.1]), tk.Mixture(parts, [0.6, 0.4])
    assert tk.calibration_test(predicted, truth.sample()).parts["weights"] <= 0.01
    assert tk.calibration_test(predicted, predicted.sample()).parts["weights"] > 0.01


@pytest.mark.parametrize("composite", [False, True])
def test_the_default_level_is_not_twelve_percent(composite):
    """Of 1,000 trials, 5% is 4.5 standard errors below the limit, and 12% is 3.8 above it."""
    p = member("von Mises-Fisher", 10.0)
    test = partial(tk.composite_test, type(p)) if composite else partial(tk.gof_test, p)
    pvalues = torch.cat([test(x, resamples=199).pvalue for x in p.sample((4, 250, 50))])
    assert abs((pvalues <= 0.05).double().mean() - 0.05) < binomial_margin(0.05, 1000)


@pytest.mark.parametrize("family", [tk.VonMisesFisher, tk.FisherBingham, tk.RiemannianNormal])
def test_counts_give_the_fit_of_repeated_rows(family):
    x, counts = tk.VonMisesFisher(vector(0, 1, 3)).sample(40), torch.randint(6, (40,))
    fit = partial(tk.mksde, family, manifold=member("von Mises-Fisher", 1.0).manifold)
    binned, repeated = fit(x, counts=counts), fit(x.repeat_interleave(counts, 0))
    close = partial(assert_close, rtol=1e-4, atol=1e-6)
    close(binned.density.unnormalized_log_prob(x), repeated.density.unnormalized_log_prob(x))
    close(binned.standard_errors, repeated.standard_errors)
    close(binned.effective_size, counts.sum().double())


@pytest.mark.parametrize(
    "test", [partial(tk.gof_test, NEAR), partial(tk.composite_test, tk.MatrixFisher)]
)
def test_counts_give_the_test_of_repeated_rows(test):
    x, counts = NEAR.sample(40), torch.randint(4, (40,))
    results = []
    for points, options in [(x, {"counts": counts}), (x.repeat_interleave(counts, 0), {})]:
        results.append(test(points, generator=torch.Generator().manual_seed(0), **options))
    assert_close(*map(tuple, results))


@pytest.mark.parametrize(
    ("counts", "message"),
    [([1.5] * 20, "no whole number"), ([-1] * 20, "negative"), ([1] * 19, "shape")],
)
def test_bad_counts_are_refused(counts, message):
    for call in (partial(tk.mksde, tk.MatrixFisher), partial(tk.gof_test, NEAR)):
        with pytest.raises(ValueError, match=message):
            call(NEAR.sample(20), counts=torch.tensor(counts))


def test_a_family_is_not_rejected_for_heights_that_its_fit_could_only_guess():
    x = two_poles(0.7).sample((100, 100))
    with pytest.warns(UserWarning, match="ksd_em"):
        pvalues = tk.composite_test(tk.FisherBingham, x, resamples=199).pvalue
    assert (pvalues <= 0.05).double().mean() < 0.05 + binomial_margin(0.05, 100)
