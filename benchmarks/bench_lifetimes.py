"""Lifetime fits beside flimlib, which is under the GPL and is used nowhere else."""

import flimlib
import numpy as np
from measure import DATA, peak_megabytes, seconds, table
from scipy.optimize import least_squares

import photonfit as pf

BINS, PERIOD, LIFETIME, DECAYS = 256, 12.5, 3.0, 20_000
WIDTH = PERIOD / BINS


def shape(lifetime):
    shares = -np.diff(np.exp(-np.arange(BINS + 1) * WIDTH / lifetime))
    return shares / shares.sum()


def bound(photons):
    """The Cramér-Rao bound on the lifetime's standard deviation, with no background."""
    slope = (shape(LIFETIME + 1e-5) - shape(LIFETIME - 1e-5)) / 2e-5
    return (photons * np.sum(slope**2 / shape(LIFETIME))) ** -0.5


def ours(counts, background, workers):
    return pf.fit_lifetimes(counts, bin_width=WIDTH, background=background, workers=workers)


def theirs(counts, background):
    """Started at the true lifetime, which photonfit is not told."""
    start = np.zeros((len(counts), 3), np.float32)
    start[:, 1], start[:, 2] = counts.sum(axis=1) * shape(LIFETIME)[0], LIFETIME
    free = [background is None, True, True]
    result = flimlib.GCI_marquardt_fitting_engine(
        WIDTH,
        counts,
        start,
        paramfree=free,
        noise_type="NOISE_MLE",
        compute_fitted=False,
        compute_residuals=False,
    )
    return result.param[:, 2]


def accuracy(lifetimes):
    spread = f"{np.nanmean(lifetimes):.3f} ± {np.nanstd(lifetimes):.3f}"
    return spread, f"{np.isnan(lifetimes).mean():.2%}"


def beside_flimlib(photons, background):
    rng = np.random.default_rng(photons)
    counts = rng.poisson(photons * shape(LIFETIME), (DECAYS, BINS)).astype(np.float32)
    case = (f"{photons:,}", "fitted" if background is None else "fixed at 0")
    peer = seconds(lambda: theirs(counts, background), 2)
    memory = peak_megabytes(lambda: theirs(counts, background))
    speed = f"{DECAYS / peer:,.0f}"
    yield *case, "flimlib", *accuracy(theirs(counts, background)), speed, "1", f"{memory:.0f}"
    result = accuracy(ours(counts, background, 2).lifetimes[0])
    for workers, name in ((1, "photonfit, 1 thread"), (2, "photonfit, 2 threads")):
        time = seconds(lambda n=workers: ours(counts, background, n), 5)
        memory = peak_megabytes(lambda n=workers: ours(counts, background, n))
        yield *case, name, *result, f"{DECAYS / time:,.0f}", f"{peer / time:.1f}", f"{memory:.0f}"


def beside_least_squares():
    counts = np.random.default_rng(0).multinomial(100, shape(LIFETIME), 1000)

    def model(p):
        return p[0] * shape(p[1])

    def squares(y, sigma):
        return least_squares(lambda p: (model(p) - y) / sigma, [100, LIFETIME]).x

    fits = [pf.fit_counts(model, y, [100, LIFETIME]) for y in counts]
    steps = np.mean([fit.iterations for fit in fits])
    methods = {
        f"`fit_counts` ({steps:.1f} iterations)": ([fit.parameters for fit in fits], "2.99 ± 0.31"),
        "Unweighted least squares": ([squares(y, 1) for y in counts], "2.95 ± 0.46"),
        "Weights 1/max(y, 1)": ([squares(y, y.clip(1) ** 0.5) for y in counts], "3.29 ± 0.50"),
    }
    for name, (parameters, published) in methods.items():
        photons, lifetimes = np.transpose(parameters)
        yield name, accuracy(lifetimes)[0], published, f"{photons.mean():.1f}"


def real_files():
    folder = DATA / "lifetime"
    if not folder.is_dir():
        return "The real recordings were not found."
    image, irf = (pf.read(folder / f"{name}.sdt")[1] for name in ("nadh", "nadh_irf"))
    decay = image.sum(["Y", "X"], keep_attrs=True)
    short, long = pf.fit_lifetimes(decay, irf=irf, components=2, window=(10, 235)).lifetimes
    tissue = pf.read(folder / "tissue.sdt").compute()
    time = seconds(lambda: pf.fit_lifetimes(tissue, workers=2))
    memory = peak_megabytes(lambda: pf.fit_lifetimes(tissue, workers=2))
    return (
        f"The summed decay of E. Arunachalam's NADH image gives {short:.3f} and {long:.3f} ns; "
        "the published fit has 0.330 and 2.567 ns. A tissue image of 512 × 512 × 256 bins takes "
        f"{time:.1f} s on two threads, and {memory:.0f} MB beyond its data."
    )


def run() -> str:
    header = ["Photons", "Background", "Fitter", "Lifetime (ns)", "Failed", "Fits/s"]
    cases = [(photons, level) for level in (0, None) for photons in (100, 1000)]
    rows = [row for case in cases for row in beside_flimlib(*case)]
    return "\n\n".join(
        [
            "## Lifetimes",
            f"{DECAYS:,} simulated decays of 3 ns in 256 bins over 12.5 ns, with no background. "
            f"The bound on the spread is {bound(100):.3f} ns at 100 photons and {bound(1000):.3f} "
            "ns at 1,000 if the background is known. flimlib runs on one thread, with its "
            "maximum-likelihood noise model, and starts at the true lifetime.",
            table([*header, "Speed ratio", "Peak MB"], rows),
            "1,000 simulated decays of exactly 100 photons. Laurence and Chromy's figures are for "
            "a measured response and a period that they do not state.",
            table(["Method", "Lifetime (ns)", "Published", "Photons"], beside_least_squares()),
            real_files(),
        ]
    )


if __name__ == "__main__":
    print(run())
