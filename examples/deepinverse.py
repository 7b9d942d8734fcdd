"""The trained prior in DeepInverse's solvers: as a prior, and as a denoiser in plug-and-play."""

import deepinv
import odl
import torch
from _common import camera, report

import odl_caol

SIGMA = 0.01


class TrainedPrior(deepinv.optim.Prior):
    def __init__(self, regularizer: torch.nn.Module) -> None:
        super().__init__()
        self.regularizer, self.explicit_prior = regularizer, True

    def fn(self, x: torch.Tensor, *_: object, **__: object) -> torch.Tensor:
        return self.regularizer(x).sum(dim=1)  # over the channels

    def grad(self, x: torch.Tensor, *_: object, **__: object) -> torch.Tensor:
        return self.regularizer.gradient(x)

    def prox(self, x: torch.Tensor, *_: object, gamma: float = 1.0, **__: object) -> torch.Tensor:
        return self.regularizer.proximal(x, gamma)


class TrainedDenoiser(deepinv.models.Denoiser):
    def forward(self, x: torch.Tensor, sigma: float, **_: object) -> torch.Tensor:
        images = [odl_caol.denoise(image, float(sigma)) for image in x.flatten(0, 1)]
        return torch.stack(images).reshape(x.shape)


torch.manual_seed(0)
truth = torch.tensor(camera(), dtype=torch.float32)[None, None]
noise = deepinv.physics.GaussianNoise(SIGMA)
kernel = torch.full((1, 1, 5, 5), 1 / 25)
physics = deepinv.physics.BlurFFT(truth.shape[1:], kernel, noise_model=noise)
data = physics(truth)

# The same problem in ODL chooses the weight and the threshold.
blur = odl_caol.ConvolutionOperator(odl.rn(truth.shape[2:], "float32"), kernel[0].numpy())
chosen = odl_caol.learned_prior(blur, data[0].numpy())

runs = [
    ("FISTA", TrainedPrior(odl_caol.torch.Regularizer.from_prior(chosen)), {"a": 3}, 20),
    ("HQS", deepinv.optim.PnP(TrainedDenoiser()), {"g_param": 0.04, "stepsize": 8.0}, 8),
]
for iteration, prior, parameters, steps in runs:
    solver = deepinv.optim.optim_builder(
        iteration,
        max_iter=steps,
        params_algo={"stepsize": 1.0, "lambda": 1.0} | parameters,
        data_fidelity=deepinv.optim.L2(),
        prior=prior,
    )
    with torch.no_grad():
        report(*(one.numpy() for one in (truth, data, solver(data, physics))))
