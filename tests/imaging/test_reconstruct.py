"""Total variation: `reconstruct`, and `deblur` with a kernel."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from oracle import AWKWARD, awkward, fine_scan, gap
from scipy.ndimage import convolve, gaussian_filter
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from skimage.restoration import wiener
from sklearn.datasets import load_sample_image
from sklearn.exceptions import ConvergenceWarning

from sktkaczmarz import solve
from sktkaczmarz.imaging import deblur, reconstruct
from sktkaczmarz.metrics import psnr
from sktkaczmarz.solver.proximal import _variation

RNG = np.random.default_rng(0)
BLOCKS = np.kron(RNG.random((3, 4)), np.ones((4, 3)))
A = RNG.normal(size=(100, BLOCKS.size))
DATA = A @ BLOCKS.ravel() + 0.2 * RNG.normal(size=100)
SCENE = load_sample_image("china.jpg")[120:200, 160:250] / 255
SHAKE = np.tril(np.ones((6, 7))) * np.eye(6, 7, -1)[::-1] + np.eye(6, 7)


def by_admm(A, b, shape, alpha, low=-np.inf, high=np.inf, steps=3000):
    """The minimiser, by another method and from explicit difference matrices."""
    pixels = np.eye(A.shape[1]).reshape(*shape, -1)
    D = np.vstack(
        [
            np.diff(pixels, axis=a, append=pixels.take([-1], a)).reshape(A.shape[1], -1)
            for a in range(len(shape))
        ]
    )
    both, rho = np.vstack([D, np.eye(A.shape[1])]), 10 * alpha
    inverse, z, u = np.linalg.inv(A.T @ A + rho * both.T @ both), 0, np.zeros(len(both))
    for _ in range(steps):
        v = both @ (inverse @ (A.T @ b + rho * both.T @ (z - u))) + u
        slopes = v[: len(D)].reshape(len(shape), -1)
        kept = np.maximum(1 - alpha / rho / (norm(slopes, axis=0) + 1e-300), 0)
        x = v[len(D) :].reshape(shape).clip(low, high)
        z = np.append(kept * slopes, x)
        u = v - z
    return x


@settings(max_examples=12)
@given(
    st.sampled_from([(24,), (4, 6), (1, 24), (24, 1), (2, 3, 4), (2, 2, 3, 2)]),
    st.sampled_from([0.3, 3.0]),
    st.sampled_from([-np.inf, 0.3]),
    st.integers(0, 99),
)
def test_a_number_for_alpha_gives_the_minimiser(shape, alpha, low, seed):
    rng = np.random.default_rng(seed)
    matrix, weights = rng.normal(size=(30, 24)), rng.uniform(0.2, 3, 30)
    b, high = matrix @ rng.random(24) + rng.normal(size=30), 0.6 + rng.random(shape)
    root = np.sqrt(weights)
    expected = by_admm(root[:, None] * matrix, root * b, shape, alpha, low, high)
    found = reconstruct(
        matrix, b, shape, alpha=alpha, bounds=(low, high), sample_weight=weights
    )
    assert gap(found, expected) < 1e-3


@settings(max_examples=12)
@given(
    st.sampled_from(AWKWARD),
    st.sampled_from([20, 40]),
    st.sampled_from([0.3, 3.0]),
    st.sampled_from([0, 293]),
    st.integers(0, 99),
)
def test_the_minimiser_is_reached_on_awkward_data(kind, n_rows, alpha, baseline, seed):
    rng = np.random.default_rng(seed)
    matrix, weights = awkward(kind, (n_rows, 24), rng)
    b, root = matrix @ rng.random(24) + rng.normal(size=n_rows), np.sqrt(weights)
    expected = by_admm(
        root[:, None] * matrix, root * b, (4, 6), alpha, 0.3, steps=20000
    )
    options = {"alpha": alpha, "bounds": (baseline + 0.3, None)}
    b += baseline * matrix.sum(axis=1)
    found = reconstruct(matrix, b, (4, 6), **options, sample_weight=weights)
    assert gap(found - baseline, expected) < 5e-3


@pytest.mark.parametrize(("alpha", "move"), [(0, 0), (40, 0.2), (1e4, 0.5)])
def test_the_halves_of_a_raised_step_move_by_alpha_over_their_length(alpha, move):
    step = np.repeat([0.0, 1.0], 200)
    found = reconstruct(sp.eye_array(400), 293 + step, (400,), alpha=alpha)
    assert_allclose(found - 293, move + (1 - 2 * move) * step, atol=1e-3)


def test_a_minimiser_that_was_not_reached_is_reported(monkeypatch):
    monkeypatch.setattr(_variation, "_MOST_ROUNDS", 1)
    with pytest.warns(ConvergenceWarning, match="not reached"):
        reconstruct(sp.eye_array(400), np.repeat([0.0, 1.0], 200), (400,), alpha=40)


@settings(max_examples=15)
@given(st.sampled_from(["factor", "offset", "smooth", "heavy"]), st.integers(0, 99))
def test_the_path_finds_blocks_in_awkward_data(kind, seed):
    rng = np.random.default_rng(seed)
    matrix, weights = awkward(kind, (110, BLOCKS.size), rng)
    b = matrix @ BLOCKS.ravel() + 0.003 * rng.normal(size=110) / np.sqrt(weights)
    found, history = reconstruct(
        matrix, b, BLOCKS.shape, sample_weight=weights, return_history=True
    )
    assert gap(found, BLOCKS) < 0.02
    missed = np.sqrt(weights) * (matrix @ found.ravel() - b)
    assert_allclose(history["residual"].iloc[-1], norm(missed))


@pytest.mark.parametrize(
    ("n_odd", "odd_noise"), [(4, 1e-3), (40, 1e-3), (10, 1e3), (40, 1e3)]
)
def test_true_inverse_variances_do_no_harm(n_odd, odd_noise):
    rng, noise = np.random.default_rng(1), np.full(150, 0.1)
    matrix, noise[:n_odd] = rng.normal(size=(150, BLOCKS.size)), odd_noise
    b = matrix @ BLOCKS.ravel() + noise * rng.normal(size=150)
    weighted = reconstruct(matrix, b, BLOCKS.shape, sample_weight=noise**-2)
    plain = reconstruct(matrix[noise < 1], b[noise < 1], BLOCKS.shape)
    assert gap(weighted, BLOCKS) < 1.2 * gap(plain, BLOCKS)


@pytest.mark.filterwarnings("error")
def test_dark_pixels_with_huge_weights_do_not_blank_the_image():
    truth = 100 * np.pad(BLOCKS + 0.3, 8)
    blur = gaussian_filter(np.eye(truth.size).reshape(-1, 28, 28), (0, 1, 1))
    matrix = blur.reshape(truth.size, -1)
    counts = np.random.default_rng(0).poisson(matrix @ truth.ravel())
    found = reconstruct(matrix, counts, truth.shape, sample_weight=1 / (counts + 1e-6))
    assert gap(found, truth) < gap(counts.reshape(truth.shape), truth)


def test_a_path_that_ends_far_above_the_noise_is_reported():
    matrix, _ = awkward("powers", (110, BLOCKS.size), np.random.default_rng(0))
    with pytest.warns(ConvergenceWarning, match="still improving"):
        reconstruct(matrix, matrix @ BLOCKS.ravel(), BLOCKS.shape)


def test_a_scan_of_a_finer_object_is_near_the_best_alpha():
    matrix, b, truth = fine_scan(40, 30, 0.01)
    image, history = reconstruct(matrix, b, truth.shape, return_history=True)
    alpha, residual = history.iloc[-1]
    assert_allclose(residual, norm(matrix @ image.ravel() - b))
    tuned = [reconstruct(matrix, b, truth.shape, alpha=alpha * f) for f in (0.25, 1, 4)]
    assert gap(image, truth) < 1.15 * min(gap(other, truth) for other in tuned)
    bounded = solve(matrix, b, bounds=(0, None)).coef.reshape(truth.shape)
    assert gap(image, truth) < 0.9 * gap(bounded, truth)


@pytest.mark.parametrize("form", [sp.csr_array, sp.coo_matrix, aslinearoperator])
def test_the_form_of_the_input_and_the_threads_do_not_matter(form):
    found = reconstruct(form(A), DATA.reshape(4, 5, 5), BLOCKS.shape, n_jobs=2)
    assert_allclose(found, reconstruct(A, DATA, BLOCKS.shape), atol=1e-6)
    assert gap(found, BLOCKS) < 0.1


@pytest.mark.parametrize("weight", [1e-300, 1e5, 1e250])
def test_units_only_rescale_the_image(weight):
    found = reconstruct(1e-9 * A, 1e12 * DATA, BLOCKS.shape, sample_weight=weight)
    assert_allclose(found / 1e21, reconstruct(A, DATA, BLOCKS.shape), atol=1e-6)


def test_one_heavy_reading_among_many_does_not_make_the_steps_diverge():
    truth, weights = np.kron(BLOCKS, np.ones((12, 12))), np.ones(144**2)
    noisy = truth + 0.05 * np.random.default_rng(1).normal(size=truth.shape)
    weights[7000] = 2
    found = reconstruct(
        sp.eye_array(truth.size), noisy, truth.shape, sample_weight=weights
    )
    assert gap(found, truth) < 0.3 * gap(noisy, truth)


def test_missing_readings_are_left_out():
    is_lost = np.arange(100) % 7 == 0
    expected = reconstruct(A[~is_lost], DATA[~is_lost], BLOCKS.shape, alpha=1)
    holed = np.where(is_lost, np.nan, DATA)
    for data in (holed, np.ma.masked_array(DATA + 9 * is_lost, is_lost)):
        assert gap(reconstruct(A, data, BLOCKS.shape, alpha=1), expected) < 1e-3
    found = reconstruct(A, holed, BLOCKS.shape, sample_weight=1 + 0 * holed)
    assert gap(found, BLOCKS) < 0.15
    assert np.isnan(holed[0])


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
def test_complex_data_gives_a_real_image_within_bounds_and_else_a_complex_one(form):
    matrix = A + 1j * A[::-1]
    b = matrix @ BLOCKS.ravel() + 0.1 * DATA
    stacked = np.vstack([matrix.real, matrix.imag]), np.append(b.real, b.imag)
    found = reconstruct(form(matrix), b, BLOCKS.shape, alpha=2)
    assert gap(found, by_admm(*stacked, BLOCKS.shape, 2, low=0)) < 1e-3
    truth = BLOCKS * np.exp(2j * BLOCKS)
    found = reconstruct(form(matrix), matrix @ truth.ravel(), truth.shape, bounds=None)
    assert gap(found, truth) < 0.02


def test_an_operator_on_real_images_gives_a_real_image():
    def pull(data):
        return A.T @ data.real

    operator = LinearOperator(A.shape, lambda x: A @ x + 0j, pull, dtype=complex)
    assert reconstruct(operator, DATA + 0j, BLOCKS.shape, bounds=None).dtype == float


def test_imaginary_data_that_no_real_image_explains_is_pointed_out():
    with pytest.warns(UserWarning, match="bounds=None"):
        reconstruct(A, (1 + 1j) * DATA, BLOCKS.shape)


def test_pylops_gives_the_shape():
    pylops = pytest.importorskip("pylops")
    fourier = pylops.signalprocessing.FFT2D(BLOCKS.shape, norm="ortho")
    assert gap(reconstruct(fourier, fourier @ BLOCKS), BLOCKS) < 0.01


@pytest.mark.parametrize("level", [0, 3])
def test_a_flat_image_is_returned_as_it_is(level):
    assert_allclose(reconstruct(A, level * A.sum(axis=1), BLOCKS.shape), level)
    assert_allclose(deblur(np.full((9, 9), 1.0 * level), psf=SHAKE), level, atol=1e-9)


def test_single_precision_stays_within_the_bounds(capsys):
    single = A.astype(np.float32), DATA.astype(np.float32)
    found = reconstruct(*single, BLOCKS.shape, bounds=(0.1, 0.3), verbose=1)
    assert found.dtype == np.float32
    assert 0.1 <= float(found.min()) < float(found.max()) <= 0.3
    assert "total variation" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": None}, "shape is missing"),
        ({"shape": (12, 11)}, "132 pixels.*144 columns"),
        ({"shape": (-12, -12)}, "entry of shape"),
        ({"data": DATA[1:]}, "99 numbers.*100 rows"),
        ({"data": DATA * np.nan}, "data is NaN"),
        ({"data": DATA * np.inf}, "data contains NaN or infinity"),
        ({"A": A * np.nan}, "A contains NaN"),
        ({"A": A.reshape(100, 12, 12)}, r"\(rows, pixels\)"),
        ({"bounds": (np.zeros(5), None)}, "image's shape"),
        ({"bounds": (1, 0)}, "crossed"),
        ({"alpha": -1}, "alpha"),
        ({"sample_weight": np.ones(7)}, "sample_weight"),
        ({"sample_weight": -DATA}, "sample_weight"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        reconstruct(**{"A": A, "data": DATA, "shape": BLOCKS.shape, **options})


def photograph(scene, psf, noise=0.005):
    """The blurred and the sharp view of a scene that goes on past the edges."""
    kernel = (psf / psf.sum()).reshape(psf.shape + (1,) * (scene.ndim - 2))
    blurred = convolve(scene, kernel)[8:-8, 8:-8]
    noise = noise * np.random.default_rng(1).normal(size=blurred.shape)
    return blurred + noise, scene[8:-8, 8:-8]


@pytest.mark.parametrize("psf", [SHAKE, SHAKE.T, np.ones((1, 8)), np.ones((5, 5))])
def test_any_kernel_beats_the_tuned_wiener_filter(psf):
    blurred, sharp = photograph(SCENE.mean(axis=2), psf)
    padded = np.pad(blurred, 20, "symmetric")
    tuned = max(
        psnr(wiener(padded, psf / psf.sum(), balance)[20:-20, 20:-20], sharp)
        for balance in np.logspace(-4, 0, 9)
    )
    restored = deblur(blurred, psf=psf)
    assert psnr(restored, sharp) > max(tuned, psnr(blurred, sharp) + 2)
    assert_allclose(deblur(blurred, psf=255 * psf, n_jobs=2), restored, atol=1e-6)


def test_colours_alpha_and_dtype_come_back():
    blurred, sharp = photograph(SCENE, SHAKE)
    rgba = np.dstack([255 * blurred, np.full(blurred.shape[:2], 7)]).round()
    rgba = rgba.clip(0, 255).astype(np.uint8)
    restored, history = deblur(rgba, psf=SHAKE, return_history=True)
    assert restored.dtype == np.uint8
    assert_array_equal(restored[..., 3], 7)
    assert psnr(restored[..., :3] / 255, sharp) > psnr(blurred, sharp) + 5
    assert list(history) == ["pass", "iteration", "alpha", "residual"]


def test_noise_that_neighbours_share_is_not_taken_for_detail():
    blurred, sharp = photograph(SCENE.mean(axis=2), SHAKE, noise=0)
    grain = gaussian_filter(np.random.default_rng(0).normal(size=sharp.shape), 0.6)
    blurred += 0.02 * grain / grain.std()
    assert psnr(deblur(blurred, psf=SHAKE), sharp) > psnr(blurred, sharp) + 2


@pytest.mark.slow
def test_a_large_image_is_not_judged_by_its_blank_part():
    scene = load_sample_image("china.jpg").mean(axis=2)[:300] / 255
    scene[:, 300:] = 0.5
    blurred, sharp = photograph(scene, SHAKE)
    assert psnr(deblur(blurred, psf=SHAKE), sharp) > psnr(blurred, sharp) + 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"psf": np.ones(3)}, "2-D"),
        ({"psf": np.ones((3, 99))}, "larger"),
        ({"psf": [[1, -1]]}, "sums to zero"),
        ({"psf": [[1, np.nan]]}, "psf contains NaN"),
        ({"psf": SHAKE, "sigma": 1}, "sigma.*psf"),
        ({"psf": SHAKE, "max_iter": 9}, "max_iter.*psf"),
        ({}, "psf"),
    ],
)
def test_a_bad_kernel_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        deblur(SCENE, **options)
