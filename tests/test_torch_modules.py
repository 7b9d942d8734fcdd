"""`odl_caol.torch`, and autograd through the ODL parts."""

import subprocess
import sys

import numpy as np
import odl
import pytest
from helpers import relative, small_geometry
from odl.applications import tomo

import odl_caol

torch = pytest.importorskip("torch")
gradcheck = torch.autograd.gradcheck


def random(*shape, dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    return torch.randn(*shape, dtype=dtype, generator=generator).requires_grad_()


def small_bank(rng, axes=2):
    return odl_caol.FilterBank(
        rng.standard_normal((3, *(2, 3, 2)[:axes])),
        mixing=rng.random((2, 3)),
        weights=[1.0, 2.0],
        thresholds=[0.7, 1.5],
        penalty="log",
    )


def test_the_module_is_found_without_a_place_among_all_names():
    script = (
        "import odl_caol; assert odl_caol.torch.Regularizer and 'torch' not in odl_caol.__all__"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("boundary", ["circular", "symmetric", "zero"])
@pytest.mark.parametrize(("penalty", "axes"), [("log", 2), ("hyperbola", 3), ("l0", 1)])
def test_each_image_of_a_batch_has_the_odl_functionals_value(rng, penalty, axes, boundary, dtype):
    bank, shape = small_bank(rng, axes), (6, 5, 4)[:axes]
    module = odl_caol.torch.Regularizer(bank, 2.0, 3.0, penalty=penalty, boundary=boundary)
    space = odl.tensor_space(shape, dtype=dtype)
    own = odl_caol.ConvolutionalRegularizer(space, bank, 2.0, boundary, penalty=penalty, weights=3)
    batch = random(2, 3, *shape, dtype=getattr(torch, dtype))
    image = batch[1, 2].detach().numpy()
    assert module(batch).shape == (2, 3)
    assert module(batch)[1, 2].item() == pytest.approx(own(image))
    assert relative(module.gradient(batch)[1, 2].detach().numpy(), own.gradient(image).data) < 1e-9


@pytest.mark.parametrize("method", ["forward", "gradient", "proximal"])
def test_the_regularizer_passes_gradcheck_in_its_images_and_its_bank(rng, method):
    class Call(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.regularizer = odl_caol.torch.Regularizer(small_bank(rng))
            self.regularizer.lipschitz = lambda _: 90.0  # the steps' size is no parameter

        def forward(self, x):
            return getattr(self.regularizer, method)(x, *(0.1, 3)[: 2 * (method == "proximal")])

    call = Call()
    names, values = zip(*call.named_parameters(), strict=True)
    assert len(names) == 4

    def function(x, *parameters):
        return torch.func.functional_call(call, dict(zip(names, parameters, strict=True)), x)

    assert gradcheck(function, (random(2, 4, 5), *values))


def test_a_trained_module_gives_a_bank_with_its_cost(tmp_path):
    module, x = odl_caol.torch.Regularizer("balanced", gamma=0.01), random(1, 12, 12)
    before = module(x).item()
    module(x).sum().backward()
    torch.optim.Adam(module.parameters(), 0.01).step()
    odl_caol.save_filters(tmp_path / "own.npz", module.bank())
    bank = odl_caol.load_filters(tmp_path / "own.npz")
    value = odl_caol.ConvolutionalRegularizer(odl.rn((12, 12)), bank, 0.5)(x[0].detach().numpy())
    assert before > module(x).item() == pytest.approx(value, rel=1e-6)


def test_the_unrolled_proximal_is_the_functionals(rng):
    bank, x = small_bank(rng), random(7, 6).detach()
    own = odl_caol.ConvolutionalRegularizer(odl.rn((7, 6)), bank, 0.5, penalty="hyperbola")
    with torch.no_grad():
        unrolled = odl_caol.torch.Regularizer(bank, penalty="hyperbola").proximal(x, 0.3)
    assert relative(unrolled.numpy(), own.proximal(0.3)(x.numpy()).data) < 3e-3


@pytest.mark.parametrize("axes", [2, 3])
def test_the_ray_transform_passes_gradcheck_twice(axes):
    space = odl.uniform_discr([-2, -1, -1][:axes], [2, 3, 1][:axes], (4, 5, 2)[:axes], "float32")
    geometry = tomo.cone_beam_geometry(space, 20, 10, 3, (5, 3)[: axes - 1] if axes == 3 else 5)
    module, x = odl_caol.torch.RayTransform(space, geometry, "native"), random(2, *space.shape)
    rays = module(x)
    assert relative(rays[1].detach().numpy(), module.operator(x[1].detach().numpy()).data) < 1e-5
    assert (rays**2).sum().item() == pytest.approx((x * module.transpose(rays)).sum().item())
    assert gradcheck(module, x)
    assert torch.autograd.gradgradcheck(lambda one: module(one) ** 2, x[0])


def test_the_modules_stay_on_the_device_of_their_input(device):
    space, x = odl_caol.image_space(12, 4.0), torch.ones(2, 12, 12, device=device)
    rays = odl_caol.torch.RayTransform(space, small_geometry(views=3), "native")(x)
    assert rays.device == x.device and rays.shape[:2] == (2, 3)


def test_bad_input_is_named():
    rays = odl_caol.torch.RayTransform(odl_caol.image_space(8, 4.0), small_geometry(views=3))
    with pytest.raises(ValueError, match=r"last axes of x must be \(8, 8\)"):
        rays(torch.ones(8, 9))
    with pytest.raises(TypeError, match="floating-point or complex tensor, got ndarray"):
        odl_caol.torch.Regularizer()(np.ones((8, 8)))
    with pytest.raises(ValueError, match="larger than the image"):
        odl_caol.torch.Regularizer()(torch.ones(3, 5, 5))


def test_autograd_follows_the_odl_parts_or_is_refused(rng):
    space = odl.uniform_discr([-4, -4], [4, 4], (5, 5), "float64", impl="pytorch")
    rays = odl_caol.ray_transform(space, tomo.parallel_beam_geometry(space, 3), "native")
    regularizer = odl_caol.ConvolutionalRegularizer(space, small_bank(rng), 0.5)
    fit, x = odl_caol.WeightedLeastSquares(rays, np.ones(rays.range.shape)), random(5, 5)
    assert gradcheck(lambda one: rays.adjoint(rays(space.element(one))).data, x)
    for functional in (regularizer, fit):
        assert gradcheck(lambda one, f=functional: f(space.element(one)), x)
        assert gradcheck(lambda one, f=functional: f.gradient(space.element(one)).data, x)
    with pytest.raises(ValueError, match="autograd cannot follow"):
        regularizer.proximal(1.0)(space.element(x))


def test_a_tensor_is_denoised_as_an_array_is(rng):
    noisy = np.kron(np.eye(3), np.ones((8, 8))) + 0.1 * rng.standard_normal((24, 24))
    result = odl_caol.denoise(torch.asarray(noisy), 0.1)
    assert torch.is_tensor(result) and relative(result.numpy(), odl_caol.denoise(noisy, 0.1)) < 1e-6
