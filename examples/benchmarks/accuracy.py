"""Compare the default fit with the paper's settings and with direct solves.

Usage: python examples/benchmarks/accuracy.py [--quick]
"""

import argparse
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import problems
from peers import best_tikhonov_error, evidence_ridge, gcv_ridge
from skimage import data
from skimage.restoration import unsupervised_wiener, wiener
from sklearn.datasets import load_sample_image

from sktkaczmarz import solve
from sktkaczmarz.algebra import t_lstsq, t_product
from sktkaczmarz.datasets import make_tensor_system
from sktkaczmarz.imaging import blur, deblur
from sktkaczmarz.metrics import psnr, true_error

NOISE = (0.01, 0.5)
ILL = {"noise_level": NOISE, "smallest_scale": 0.02}
# Each case: the system's recipe, and the paper's omega and lambda_scale for it.
CASES = {
    "well-conditioned": ({"noise_level": (1e-3, 0.5)}, 0.9, 5),
    "ill-conditioned": ({**ILL, "n_active": 4, "coef_scale": 0.75}, 0.7, 100),
    "known target": ({**ILL, "smallest_scale": 0.03, "n_active": 5}, 0.8, 50),
    "ill, dense truth": (ILL, 0.7, 100),
}


def show(title, rows, digits=3):
    """Print the mean of each case's rows."""
    means = pd.DataFrame(rows).groupby("case", sort=False).mean()
    text = means.to_string(float_format=lambda v: f"{v:.{digits}g}", na_rep="-")
    print("", title, text, sep="\n", flush=True)


def synthetic(seeds):
    for case, (recipe, omega, scale) in CASES.items():
        for seed in seeds:
            s = make_tensor_system(**recipe, random_state=seed)
            run = partial(solve, s.X, s.y, random_state=seed, history_step=None)
            noise = {"noise_level": recipe["noise_level"]}
            paper = {"omega": omega, "lambda_scale": scale, "lambda_floor": 1e-6}
            coefs = {
                "default": run().coef,
                "paper": run(**paper, **noise, max_iter=2000).coef,
                "TRK": run(lambda_scale=0, max_iter=2000).coef,
                "least squares": t_lstsq(s.X, s.y),
                "GCV ridge": gcv_ridge(s.X, s.y),
                "max_iter=2000": run(max_iter=2000).coef,
                "discrepancy": run(stopping="discrepancy", **noise).coef,
                "validation": run(stopping="validation").coef,
            }
            yield {"case": case} | {
                k: true_error(c, s.coef_true) for k, c in coefs.items()
            }


def regressions(n_seeds):
    ratios = []
    for seed in range(n_seeds):
        X, y, new_X, new_y = problems.random_regression(seed)
        ours, rival = (
            np.linalg.norm(t_product(new_X, coef) - new_y)
            for coef in (solve(X, y).coef, evidence_ridge(X, y))
        )
        ratios.append(ours / rival)
    yield {
        "case": f"{n_seeds} systems",
        "geometric mean": np.exp(np.log(ratios).mean()),
        "share above 1.5": np.mean(np.array(ratios) > 1.5),
        "worst": max(ratios),
    }


def ill_posed(seeds):
    for name, clean, truth in problems.ill_posed():
        errors = []
        for level, is_A_noisy, seed in product((0.001, 0.01, 0.05), (0, 1), seeds):
            rng = np.random.default_rng(seed)
            B = problems.with_noise(t_product(clean, truth), level, rng)
            A = problems.with_noise(clean, level * is_A_noisy, rng)
            errors.append(
                (true_error(solve(A, B).coef, truth), best_tikhonov_error(A, B, truth))
            )
        ours, best = np.transpose(errors)
        yield {
            "case": name,
            "median": np.median(ours / best),
            "share above 3": np.mean(ours > 3 * best),
            "share worse than zero": np.mean(ours > np.linalg.norm(truth)),
        }


def photographs(is_quick):
    """Compare in dB on a wrapped blur, which is what the Wiener filters assume."""
    pictures = [
        load_sample_image(name).mean(axis=2) for name in ("china.jpg", "flower.jpg")
    ]
    pictures += [data.camera(), data.coins(), data.astronaut().mean(axis=2)]
    cases = list(product((0.7, 1, 2), (0.002, 0.01, 0.04), pictures))
    rng = np.random.default_rng(0)
    for sigma, noise, picture in cases[:1] if is_quick else cases:
        sharp = picture[40:296, 100:356] / 255
        image = blur(sharp, sigma, boundary="wrap") + rng.normal(0, noise, sharp.shape)
        kernel = blur(np.pad([[1.0]], 8), sigma, boundary="constant")
        tries = {
            "input": [image],
            "deblur": [deblur(image, sigma)],
            "tuned wiener": [
                wiener(image, kernel, b) for b in np.geomspace(1e-5, 10, 25)
            ],
            "unsupervised_wiener": [unsupervised_wiener(image, kernel, rng=rng)[0]],
        }
        scores = {
            k: max(psnr(i.clip(0, 1), sharp) for i in v) for k, v in tries.items()
        }
        yield from ({"case": case} | scores for case in ("all", f"sigma {sigma}"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="one seed, to try the script"
    )
    arguments = parser.parse_args()
    n_seeds = (1, 1) if arguments.quick else (100, 10)
    show("Mean true error at (20, 10, 5, 5)", synthetic(range(n_seeds[0])))
    show("Prediction error over evidence ridge", regressions(12 * n_seeds[0]))
    show("True error over the best Tikhonov solution", ill_posed(range(n_seeds[1])))
    show("Photographs, PSNR in dB", photographs(arguments.quick), digits=4)
