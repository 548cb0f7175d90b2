"""Compare the default fit with the paper's settings and with direct solves.

Usage: python examples/benchmarks/accuracy.py [--quick] [--data FOLDER]

FOLDER holds AirQualityUCI.csv (De Vito et al., doi:10.24432/C59K5F) and, as
bike_hour.csv, the hourly table of Fanaee-T and Gama (doi:10.24432/C5W894).
"""

import argparse
import io
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import problems
from peers import best_tikhonov_error, evidence_ridge, gcv_ridge
from PIL import Image
from skimage import data
from skimage.restoration import unsupervised_wiener, wiener
from sklearn.datasets import load_sample_image
from sklearn.linear_model import RidgeCV
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sktkaczmarz import CurveRegressor, TensorKaczmarzRegressor, solve
from sktkaczmarz.algebra import t_lstsq, t_product, t_tls
from sktkaczmarz.datasets import make_tensor_system
from sktkaczmarz.experiments import image_reconstruction
from sktkaczmarz.imaging import blur, deblur
from sktkaczmarz.metrics import psnr, relative_error, true_error
from sktkaczmarz.preprocessing import TensorStandardScaler, fold_series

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


def options(seeds):
    for seed in seeds:
        run = partial(solve, random_state=seed, history_step=None)
        s = make_tensor_system(random_state=seed)
        error = partial(relative_error, reference=s.coef_true)
        yield {
            "case": "consistent (relative)",
            "ours": error(run(s.X, s.y).coef),
            "least squares": error(t_lstsq(s.X, s.y)),
        }

        s = make_tensor_system(500, noise_level=(0.01, 0.1), random_state=seed)
        error, y = partial(true_error, coef_true=s.coef_true), s.y.copy()
        y[:50] += 50 * np.random.default_rng(seed).standard_normal(y[:50].shape)
        yield {
            "case": "10% outliers (true error)",
            "ours": error(run(s.X, y, screening="iqr").coef),
            "least squares": error(t_lstsq(s.X, y)),
            "GCV ridge": error(gcv_ridge(s.X, y)),
            "clean rows": error(t_lstsq(s.X[50:], y[50:])),
        }

        s = make_tensor_system(5000, noise_level=(0.5, 0.5), random_state=seed)
        error = partial(relative_error, reference=s.coef_true)
        yield {
            "case": "noise in X (relative)",
            "ours": error(run(s.X, s.y, debias=True, noise_level=(0.5, 0.5)).coef),
            "least squares": error(t_lstsq(s.X, s.y)),
            "GCV ridge": error(gcv_ridge(s.X, s.y)),
            "t_tls": error(t_tls(s.X, s.y)),
        }

        s = make_tensor_system(**ILL, random_state=seed)
        ridge = run(s.X, s.y, alpha=1.0, tol=1e-10).coef
        yield {
            "case": "alpha=1 (from direct)",
            "ours": true_error(ridge, t_lstsq(s.X, s.y, 1.0)),
        }

        s = make_tensor_system(20000, 10, 8, 2, noise_level=NOISE, random_state=seed)
        stream = TensorKaczmarzRegressor(random_state=seed, history_step=None)
        for batch in np.split(np.arange(20000), 100):
            stream.partial_fit(s.X[batch], s.y[batch])
        error = partial(true_error, coef_true=s.coef_true)
        yield {
            "case": "100 batches (true error)",
            "ours": error(stream.coef_),
            "least squares": error(t_lstsq(s.X, s.y)),
        }


def images(levels, seeds):
    for level in levels:
        for seed in seeds:
            table = image_reconstruction(noise_level=(1e-4, level), random_state=seed)
            yield {
                "case": f"noise {level}",
                **table.set_index("method")["psnr"].drop("clean"),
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


def jpegs(is_quick):
    pictures = [load_sample_image(name) for name in ("china.jpg", "flower.jpg")]
    cases = list(product((1, 2), (50, 90), [*pictures, data.astronaut()]))
    for sigma, quality, picture in cases[:1] if is_quick else cases:
        sharp, file = picture[::2, ::2], io.BytesIO()
        Image.fromarray(blur(sharp, sigma)).save(file, "JPEG", quality=quality)
        image = np.asarray(Image.open(file))
        yield {
            "case": f"sigma {sigma}, quality {quality}",
            "input": psnr(image, sharp),
            "deblur": psnr(deblur(image, sigma), sharp),
        }


def days(table, targets):
    folded = fold_series(table, "1D", missing="drop")
    tensor = folded.to_numpy().reshape(len(folded), -1, 24)
    return tensor[:, :-targets], tensor[:, -targets:]


def load(folder):
    air = pd.read_csv(
        folder / "AirQualityUCI.csv", sep=";", decimal=",", na_values=-200
    )
    air.index = pd.to_datetime(
        air["Date"] + " " + air["Time"], format="%d/%m/%Y %H.%M.%S"
    )
    yield "air", *days(air[[*air.filter(like="PT08"), "T", "RH", "AH", "C6H6(GT)"]], 1)
    bike = pd.read_csv(folder / "bike_hour.csv")
    bike.index = pd.to_datetime(bike["dteday"]) + pd.to_timedelta(bike["hr"], unit="h")
    weather = ["temp", "atemp", "hum", "windspeed", "weathersit", "workingday"]
    yield "bike", *days(bike[[*weather, "casual", "registered"]], 2)


def held_out_scores(X, y, n_train, seed):
    order = np.random.default_rng(seed).permutation(len(X))
    train, test = order[:n_train], order[int(0.7 * len(X)) :]
    Z, flat = TensorStandardScaler().fit(X[train]).transform(X), X.reshape(len(X), -1)
    targets = y.reshape(len(y), -1)
    ridge = gcv_ridge(Z[train], y[train], fit_intercept=True)
    flat_ridge = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 5, 17)))
    predictions = {
        "default": TensorKaczmarzRegressor(random_state=seed)
        .fit(Z[train], y[train])
        .predict(Z[test]),
        "GCV ridge": t_product(Z[test] - Z[train].mean(axis=0), ridge)
        + y[train].mean(axis=0),
        "CurveRegressor": CurveRegressor().fit(X[train], y[train]).predict(X[test]),
        "flat RidgeCV": flat_ridge.fit(flat[train], targets[train]).predict(flat[test]),
    }
    return {
        name: r2_score(
            targets[test], p.reshape(len(test), -1), multioutput="variance_weighted"
        )
        for name, p in predictions.items()
    }


def real(folder):
    for name, X, y in load(folder):
        for n_train in (30, int(0.7 * len(X))):
            for seed in range(5):
                yield {"case": f"{name}, {n_train} of {len(X)} days"} | held_out_scores(
                    X, y, n_train, seed
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="folder with the two CSV files")
    parser.add_argument(
        "--quick", action="store_true", help="one seed, to try the script"
    )
    arguments = parser.parse_args()
    n_seeds = (1, 1, 1) if arguments.quick else (100, 10, 3)
    show("Mean true error at (20, 10, 5, 5)", synthetic(range(n_seeds[0])))
    show("Options", options(range(n_seeds[1])))
    show("Prediction error over evidence ridge", regressions(12 * n_seeds[0]))
    show("True error over the best Tikhonov solution", ill_posed(range(n_seeds[1])))
    show("Photographs, PSNR in dB", photographs(arguments.quick), digits=4)
    show("JPEG photographs, PSNR in dB", jpegs(arguments.quick), digits=4)
    levels = [0.01] if arguments.quick else [0.002, 0.01, 0.05]
    show(
        "The paper's image study, PSNR in dB",
        images(levels, range(n_seeds[2])),
        digits=4,
    )
    if arguments.data:
        show("Variance-weighted R² on held-out days", real(arguments.data))
