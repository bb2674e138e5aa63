"""The five simulated scenarios of van Oosten's thesis: each EM's error, step by step.

Run it to write docs/images/three_iterations.png. The plot needs matplotlib.
"""

from pathlib import Path

import numpy as np

import photonfit as pf

MODELS = ("poisson", "gaussian", "gaussian-scaled")
SIZE, START, STEPS = 100, 500, 1000


def scenarios(rng):
    """By title, a matrix whose rows sum to one and the true intensity."""
    distance = np.abs(np.subtract.outer(range(SIZE), range(SIZE))) + 1.0
    random, narrow, wide = rng.exponential(size=(SIZE, SIZE)), distance**-2, distance**-0.01
    cases = [
        ("Random weights", random, 1),
        ("Random weights", random, 10_000),
        ("Narrow blur", narrow, 1),
        ("Narrow blur", narrow, 10_000),
        ("Wide blur", wide, 10_000),
    ]
    return {
        f"{name}, λ = {truth:,}": (weights / weights.sum(axis=1, keepdims=True), truth)
        for name, weights, truth in cases
    }


def errors(counts, matrix, truth, model, steps):
    """The root mean square error after each plain iteration."""
    found = []

    def watch(state):
        if state.preview is not None:
            found.append(np.sqrt(np.mean((state.preview - truth) ** 2)))

    pf.deconvolve(
        counts, matrix, model=model, iterations=steps, accelerate=False, start=START, progress=watch
    )
    return np.array(found)


def compare(steps=STEPS):
    """The error curves by scenario and model."""
    rng, curves = np.random.default_rng(0), {}
    for title, (matrix, truth) in scenarios(rng).items():
        counts = rng.poisson(truth, SIZE)
        curves[title] = {model: errors(counts, matrix, truth, model, steps) for model in MODELS}
    return curves


def plot(curves, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 2.9), layout="constrained")
    for axes, (title, models) in zip(figure.subplots(1, 5), curves.items(), strict=True):
        for (model, error), dashes in zip(models.items(), ("-", "--", ":"), strict=True):
            axes.loglog(np.arange(len(error)) + 1, error, dashes, label=model, linewidth=2)
        axes.set(title=title, xlabel="Iteration")
    figure.axes[0].set_ylabel("RMS error (photons)")
    figure.axes[1].legend()
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    plot(compare(), Path(__file__).parents[1] / "images" / "three_iterations.png")
