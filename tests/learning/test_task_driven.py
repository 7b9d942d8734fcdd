import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import odl
import pytest
from helpers import TRUTH, TRUTH_PIXEL, blocky, rmse, small_scan

import odl_caol
from odl_caol.learning.bank_descent import BankDescent
from odl_caol.training.scans import _example


def deblurring(seed=0):
    rng, space = np.random.default_rng(seed), odl.uniform_discr([0, 0], [2, 3], (10, 12))
    truth = blocky(rng, space.shape).clip(0)
    blur = odl_caol.ConvolutionOperator(space, [[[0.1, 0.8, 0.1]]])
    data = blur(truth).asarray() + 0.2 * rng.standard_normal((1, 10, 12))
    fit = odl_caol.WeightedLeastSquares(blur, data, 1 / space.cell_volume)

    def loss(x):
        return ((x - truth) ** 2).sum() / 2, x - truth

    return odl_caol.TaskExample(fit, 1 / space.cell_volume, 1.0, 0.2, loss, np.zeros(space.shape))


@pytest.mark.parametrize("penalty", ["log", "hyperbola"])
def test_gradients_match_finite_differences(rng, penalty):
    kernels = odl_caol.random_bank((2, 3)).kernels[1:4]
    bank = odl_caol.FilterBank(
        kernels, weights=[1, 2, 3], thresholds=[1.5, 1, 0.7], penalty=penalty
    )
    example = deblurring()
    _, gradients = odl_caol.task_gradient(bank, example, 150, 60)
    assert (example.image == 0).any()
    for name, gradient in gradients.items():
        direction, losses = rng.standard_normal(gradient.shape), []
        for step in (1e-5, -1e-5):
            example.update_image(
                replace(bank, **{name: getattr(bank, name) + step * direction}), 120
            )
            losses.append(example.loss(example.image)[0])
        assert (losses[0] - losses[1]) / 2e-5 == pytest.approx(
            np.vdot(gradient, direction), rel=1e-4
        )


@pytest.mark.parametrize("symmetric", [False, True])
def test_the_gradient_of_tied_filters_matches_finite_differences(rng, symmetric):
    start = odl_caol.FilterBank(rng.standard_normal((2, 3, 3)), weights=[1, 2], thresholds=[3, 0.5])
    descent = BankDescent(start, symmetric)
    names, values = ("kernels", "weights", "thresholds"), descent.values
    slopes = {name: rng.standard_normal(getattr(descent.bank(), name).shape) for name in names}
    gradient, losses = descent.gradient(slopes), []
    direction = descent.gradient({name: np.cos(slope) for name, slope in slopes.items()})
    for step in (1e-8, -1e-8):
        descent.values = values + step * direction
        losses.append(sum(np.vdot(slopes[name], getattr(descent.bank(), name)) for name in names))
    assert (losses[0] - losses[1]) / 2e-8 == pytest.approx(np.vdot(gradient, direction), rel=1e-5)


def test_a_symmetric_bank_holds_each_filter_turned_and_mirrored():
    start = odl_caol.random_bank((3, 3)).kernels[1:3]
    bank = odl_caol.train_for_task(start, [deblurring()], 3, steps=5, symmetric=True).filters
    assert len(bank) == 8
    for first, turned, mirrored, both in bank.kernels.reshape(2, 4, 3, 3):
        assert np.array_equal(
            [turned, mirrored, both], [np.rot90(first), first[::-1], np.rot90(first[::-1])]
        )
    assert len(set(bank.weights)) == len(set(bank.thresholds)) == 2
    with pytest.raises(ValueError, match="square"):
        odl_caol.train_for_task(odl_caol.dct_bank((2, 3)), [deblurring()], symmetric=True)


def test_the_ct_loss_has_the_right_gradient_on_the_finer_grid(rng):
    settings = odl_caol.Settings(preset="best", filters="phantom", backend="native").resolved()
    example = _example(small_scan(), TRUTH, settings, sign=1)
    x, direction = example.image.astype(float), rng.standard_normal(example.image.shape)
    change = example.loss(x + 1e-8 * direction)[0] - example.loss(x - 1e-8 * direction)[0]
    assert change / 2e-8 == pytest.approx(np.vdot(example.loss(x)[1], direction), rel=1e-5)


def test_training_resumes_to_the_same_bank(tmp_path, monkeypatch):
    monkeypatch.setattr("odl_caol.checkpoints.archive.Checkpoint.due", True)

    def train(**options):
        examples = [deblurring(0), deblurring(1)]
        return odl_caol.train_for_task(odl_caol.dct_bank((2, 2)), examples, 8, steps=10, **options)

    def interrupt(done, _):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(checkpoint=tmp_path / "state", callback=interrupt)
    resumed, expected = train(checkpoint=tmp_path / "state", callback=interrupt), train()
    assert np.array_equal(resumed.filters.kernels, expected.filters.kernels)
    assert expected.losses[-2:].sum() < expected.losses[:2].sum()


@pytest.mark.slow
def test_training_for_a_scan_helps_on_an_image_it_has_not_seen():
    scan, start = small_scan(), odl_caol.dct_bank((3, 3))
    images = [1e3 * odl_caol.random_phantom(128, seed) for seed in (10, 11)]
    bank = odl_caol.train_for_scan(
        images, scan, start, 40, pixel_sizes=[TRUTH_PIXEL] * 2, keep_lesions=False
    ).filters
    assert (len(bank), bank.penalty, bank.refinement) == (8, "log", 1.5)
    before, after = (
        rmse(odl_caol.reconstruct(scan, preset="best", penalty="log", filters=one))
        for one in (start, bank)
    )
    assert after < 0.95 * before


def train_on_exact_numbers(**options):
    space, truth = odl.rn((4, 4)), np.kron([[1.0, 2], [4, 3]], np.ones((2, 2)))
    fit = odl_caol.WeightedLeastSquares(odl.IdentityOperator(space), truth + np.eye(4) / 4)
    example = odl_caol.TaskExample(
        fit, 1.0, 1.0, 0.5, lambda x: (((x - truth) ** 2).sum() / 2, x - truth), truth
    )
    return odl_caol.train_for_task([[[0.5, -0.5], [0.5, -0.5]]], [example], 4, steps=3, **options)


def test_the_version_1_checkpoint_resumes(tmp_path):
    path, done = (
        shutil.copy(Path(__file__).parents[1] / "samples" / "task_v1.checkpoint", tmp_path),
        [],
    )
    resumed = train_on_exact_numbers(checkpoint=path, callback=lambda count, _: done.append(count))
    assert done == [2, 3, 4]
    assert resumed.losses == pytest.approx(train_on_exact_numbers().losses)
