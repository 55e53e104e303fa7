"""Draw the pictures of docs/acquisition.md: `python docs/figures/draw_acquisition.py`."""

from pathlib import Path

import torch
from botorch.models import SingleTaskGP
from matplotlib import pyplot

from botorch_ext import acquisition, optim

HERE = Path(__file__).parent
BOUNDS = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
GRID = torch.linspace(0, 1, 600, dtype=torch.float64).view(-1, 1, 1)
X = torch.tensor([[0.03], [0.17], [0.26], [0.33], [0.47], [0.62], [0.98]], dtype=torch.float64)
Y = torch.sin(7 * X) + 0.4 * torch.sin(15 * X - 2)


def gp(outcomes, lengthscale):
    model = SingleTaskGP(X, outcomes, torch.full_like(outcomes, 1e-4))
    model.covar_module.lengthscale = lengthscale
    return model.eval()


def panels(model, outcomes):
    """A figure with the model above, and the empty axes below."""
    _, (top, bottom) = pyplot.subplots(2, 1, figsize=(7.2, 3.6), sharex=True, layout="constrained")
    posterior = model.posterior(GRID[:, 0])
    for j, (mean, variance) in enumerate(zip(posterior.mean.T, posterior.variance.T, strict=True)):
        color = ("0.3", "C4")[j]
        top.plot(GRID.flatten(), mean, color=color)
        margin = 2 * variance.sqrt()
        top.fill_between(GRID.flatten(), mean - margin, mean + margin, color=color, alpha=0.15)
        top.scatter(X, outcomes[:, j], s=14, color=color)
    top.set(ylabel="mean ± 2σ", xlim=(0, 1))
    bottom.set(xlabel="x", ylabel="value, scaled")
    return bottom


def draw(ax, label, acqf, batch=None):
    """One log acquisition function, scaled to a maximum of 1, with its maximum or a batch."""
    logs = acqf(GRID)
    (line,) = ax.plot(GRID.flatten(), (logs - logs.max()).exp(), label=label)
    points = GRID[logs.argmax()] if batch is None else batch
    heights = (acqf(points.unsqueeze(1)) - logs.max()).exp()
    ax.scatter(points, heights, marker="*", s=110, color=line.get_color(), zorder=3)


def save(ax, name):
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    ax.figure.savefig(HERE / f"{name}.png", dpi=100)


@torch.no_grad()
def main():
    torch.manual_seed(0)
    model = gp(Y, 0.09)
    families = {
        "t": (acquisition.LogMGFI, (0.1, 3.0, 5.0)),
        "g": (acquisition.LogGeneralizedExpectedImprovement, (0, 1, 5)),
        "w": (acquisition.LogWeightedExpectedImprovement, (0.5, 0.4, 0.0)),
    }
    for name, (cls, values) in families.items():
        ax = panels(model, Y)
        for value in values:
            draw(ax, f"{name} = {value}", cls(model, Y.max(), value))
        save(ax, f"parameter_{name}")

    log_ei = acquisition.LogGeneralizedExpectedImprovement(model, Y.max(), 1)
    ax = panels(model, Y)
    draw(ax, "EI", log_ei, optim.optimize_acqf_niching(log_ei, BOUNDS, 3)[0])
    save(ax, "peaks")

    ax = panels(model, Y)
    draw(ax, "PI", acquisition.LogGeneralizedExpectedImprovement(model, Y.max(), 0))
    batch, _ = optim.optimize_acqf_higa(acquisition.PIEI(model, Y.max()), BOUNDS, 4)
    draw(ax, "EI", log_ei, batch)
    save(ax, "pi_ei")

    both = torch.cat([-2 * (X - 0.2).square(), -2 * (X - 0.9).square()], 1)
    model = gp(both, 0.3)
    ax = panels(model, both)
    for ref_point in ([-0.1, -0.8], [-0.4, -0.4], [-0.8, -0.1]):
        acqf = acquisition.LogMultipliedExpectedImprovement(model, ref_point)
        draw(ax, f"R = {tuple(ref_point)}", acqf)
    save(ax, "reference_point")


if __name__ == "__main__":
    main()
