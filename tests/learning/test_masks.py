import numpy as np
import pytest
from helpers import blocky, relative

import odl_caol

SHAPE = (2, 3)
LEARNERS = {
    "exact": odl_caol.learn_filters,
    "stored": lambda *one, **more: odl_caol.learn_filters(*one, lambda_codes=1, **more),
    "patches": odl_caol.learn_patch_tight_frame,
    "transform": odl_caol.learn_square_transform,
}


def masked(rng, fill):
    image, mask = blocky(rng, (14, 17)), rng.random((14, 17)) < 0.05
    return np.ma.array(np.where(mask, fill, image + 0.01 * rng.random(image.shape)), mask=mask)


@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.parametrize("as_stack", [False, True])
def test_what_lies_under_a_mask_does_not_count(name, as_stack):
    def learned(fill):
        images = [masked(np.random.default_rng(seed), fill) for seed in range(2)]
        return LEARNERS[name](np.ma.stack(images) if as_stack else images, SHAPE, max_iterations=5)

    assert np.array_equal(learned(np.nan).filters.kernels, learned(7.0).filters.kernels)


@pytest.mark.parametrize("name", ["exact", "patches"])
def test_the_cost_is_that_of_the_whole_patches(name, rng):
    image = masked(rng, 0.0)
    result = LEARNERS[name](image, SHAPE, alpha=0.01, max_iterations=8)
    shifts = list(np.ndindex(SHAPE))
    patches = np.array([np.roll(image.filled(np.nan), one, (0, 1)).ravel() for one in shifts])
    whole = patches[:, np.isfinite(patches).all(axis=0)]
    codes = result.filters.matrix.T @ whole
    assert result.costs[-1] == pytest.approx(np.minimum(codes**2 / 2, 0.01).sum())
    assert relative(odl_caol.filter_majorizer(image, SHAPE), whole @ whole.T) < 1e-9


def test_masks_that_cannot_be_honoured_are_named(rng):
    stripes = np.ma.array(np.ones((8, 8)), mask=np.indices((8, 8))[1] % 2)
    with pytest.raises(ValueError, match="masks leave no whole patch"):
        odl_caol.learn_filters(stripes, SHAPE)
    with pytest.warns(UserWarning, match="takes masked pixels for zeros"):
        odl_caol.learn_layers([masked(rng, 0)], [odl_caol.Layer((2, 2), 0.01)], max_iterations=1)
