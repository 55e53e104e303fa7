"""One row for each kind of model in the cached tier. All take three inputs in the unit cube."""

import torch
from botorch.models import (
    MixedSingleTaskGP,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskMultiFidelityGP,
)
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.map_saas import AdditiveMapSaasSingleTaskGP
from botorch.models.transforms import ChainedOutcomeTransform, Log, Normalize, Standardize, Warp
from botorch.models.transforms.input import ChainedInputTransform, FilterFeatures, Log10
from gpytorch import kernels as K
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean
from gpytorch.models import ExactGP

from tests.helpers import newer, rand

EnsembleMapSaasSingleTaskGP = newer("botorch.models.map_saas.EnsembleMapSaasSingleTaskGP")


def points(*shape, seed=5):
    """The last column is 0 or 1, so that it can be a category."""
    X = 0.05 + 0.9 * rand(*shape, 3, seed=seed)
    return torch.cat([X[..., :2], X[..., 2:].round()], -1)


X = points(14, seed=1)
Y = 3 + torch.stack([(4 * X).sin().sum(-1), (3 * X).cos().prod(-1)], -1)
Y1 = Y[:, :1]
TWO = torch.Size([2])


class DeepKernelGP(ExactGP, GPyTorchModel):
    _num_outputs = 1

    def __init__(self):
        super().__init__(X, Y1.squeeze(-1), GaussianLikelihood())
        self.network = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Tanh())
        self.mean = ConstantMean()
        self.kernel = K.ScaleKernel(K.RBFKernel(active_dims=[0, 1, 3]))
        self.double()

    def forward(self, x):
        features = self.network(x)
        return MultivariateNormal(self.mean(features), self.kernel(features))


def multitask(column, tasks=(0, 1), **options):
    task = torch.tensor(tasks).to(X).repeat(7).unsqueeze(-1)
    inputs = torch.cat([X[:, :column], task, X[:, column:]], -1)
    return MultiTaskGP(inputs, Y1 + 0.1 * task, column, **options)


def single(Y=Y1, **options):
    return SingleTaskGP(X, Y, **options)


def ensemble():
    taus = X.new_tensor([0.1, 0.3, 1.0])
    return EnsembleMapSaasSingleTaskGP(X, Y1, num_taus=3, taus=taus, input_transform=Normalize(3))


# Their outputs are independent Gaussians.
GAUSSIAN = {
    "sum": lambda: single(covar_module=K.RBFKernel(active_dims=[1]) + K.MaternKernel()),
    "product": lambda: single(
        covar_module=K.ScaleKernel(K.PeriodicKernel(active_dims=[0]) * K.RQKernel())
    ),
    "linear": lambda: single(covar_module=K.LinearKernel() + K.ScaleKernel(K.RBFKernel())),
    "polynomial": lambda: single(covar_module=K.PolynomialKernel(5)),
    "linear mean": lambda: single(mean_module=LinearMean(3)),
    "two outputs": lambda: single(Y, covar_module=K.RQKernel(batch_shape=TWO)),
    "fixed noise": lambda: single(train_Yvar=0.01 + 0.1 * rand(14, 1), covar_module=K.RQKernel()),
    "added noise": lambda: single(
        likelihood=FixedNoiseGaussianLikelihood(0.1 * rand(14), learn_additional_noise=True)
    ),
    "warp": lambda: single(input_transform=Warp(3, [0, 1])),
    "warp, two outputs": lambda: single(Y, input_transform=Warp(3, [0, 1])),
    "chain": lambda: single(input_transform=ChainedInputTransform(a=Log10([0]), b=Normalize(3))),
    "filter": lambda: single(input_transform=FilterFeatures(torch.tensor([0, 2]))),
    "one-sided": lambda: single(input_transform=Normalize(3, transform_on_eval=False)),
    "mixed": lambda: MixedSingleTaskGP(X, Y1, cat_dims=[2]),
    "mixed, two outputs": lambda: MixedSingleTaskGP(X, Y, cat_dims=[2]),
    "one task": lambda: multitask(1, output_tasks=[1]),
    "named tasks": lambda: multitask(3, (2, 5), output_tasks=[5]),
    "additive SAAS": lambda: AdditiveMapSaasSingleTaskGP(X, Y1, num_taus=2),
    "fidelity": lambda: SingleTaskMultiFidelityGP(X, Y1, data_fidelities=[1]),
    "own forward": DeepKernelGP,
    "list": lambda: ModelListGP(
        SingleTaskGP(X[:9], Y[:9, 1:]), GAUSSIAN["warp"](), GAUSSIAN["one task"]()
    ),
}
OTHERS = {
    "log": lambda: single(outcome_transform=Log()),
    "log and standardize": lambda: single(
        Y, outcome_transform=ChainedOutcomeTransform(log=Log(), standardize=Standardize(2))
    ),
    "two tasks": lambda: multitask(0),
    "ensemble": ensemble,
    "list of ensembles": lambda: ModelListGP(ensemble(), ensemble()),
    "list with a log": lambda: ModelListGP(single(), single(outcome_transform=Log())),
}
ALL = GAUSSIAN | OTHERS


def build(name):
    """The model, with hyperparameters that differ from one another."""
    model = ALL[name]()
    for i, (key, parameter) in enumerate(model.named_parameters()):
        draw = rand(*parameter.shape, seed=i)
        if "noise" in key:
            parameter.data = 0.02 + 0.02 * draw
        else:
            parameter.data = parameter.data + 0.3 * draw
    return model
