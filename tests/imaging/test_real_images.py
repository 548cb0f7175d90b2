"""Photographs, kernels and readings as people really have them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from oracle import gap
from PIL import Image
from scipy.ndimage import convolve, gaussian_filter
from scipy.sparse.linalg import LinearOperator
from sklearn.datasets import load_sample_image

from sktkaczmarz import TensorKaczmarzRegressor, solve
from sktkaczmarz.imaging import blur, deblur, gaussian_blur_operator, reconstruct

pytestmark = pytest.mark.filterwarnings("error")

SHARP = load_sample_image("china.jpg")[100:196:2, 150:246:2, 0] / 255
DISK = 1.0 * (np.hypot(*np.mgrid[-2:3, -2:3]) <= 2.3)
DISK /= DISK.sum()
NOISE = np.random.default_rng(0).normal(size=SHARP.shape)
SEEN = convolve(SHARP, DISK) + 0.005 * NOISE

BLOCKS = np.kron([[1, 0.5], [0.2, 1]], np.ones((3, 3)))
A = np.random.default_rng(0).normal(size=(100, 36))
DATA = A @ BLOCKS.ravel() + 0.01 * NOISE.ravel()[:100]


def bell(size, sigma):
    return gaussian_filter(np.pad([[1.0]], size // 2), sigma, mode="constant")


@pytest.mark.parametrize("kind", ["photons", "empty colour", "grey", "burnt", "smooth"])
def test_uneven_or_shared_noise_is_not_taken_for_detail(kind):
    sharp, noisy = SHARP, convolve(SHARP, DISK) + 0.05 * NOISE
    if kind == "photons":
        sharp = np.pad(SHARP, 10)
        seen = np.random.default_rng(0).poisson(200 * convolve(sharp, DISK)) / 200
    elif kind == "empty colour":
        sharp, seen = (np.dstack([a, a.T, 0 * a]) for a in (SHARP, noisy))
    elif kind == "grey":
        sharp, seen = (np.dstack([a] * 3) for a in (SHARP, noisy))
    elif kind == "burnt":
        sharp, seen = (
            np.pad(a, ((30, 0), (0, 0)), constant_values=1)
            for a in (SHARP, noisy.clip(0, 1))
        )
    else:
        seen = convolve(SHARP, DISK) + 0.03 * gaussian_filter(NOISE, 0.6)
    assert gap(deblur(seen, psf=DISK), sharp) < gap(seen, sharp)


def test_saturated_lights_are_pointed_out_and_can_be_left_out():
    lights = np.zeros_like(SHARP)
    lights[[12, 35], [30, 14]] = 100
    seen = (convolve(0.4 * SHARP + lights, bell(9, 1)) + 0.002 * NOISE).clip(0, 1)
    far = convolve(lights, np.ones((11, 11))) == 0
    with pytest.warns(UserWarning, match="saturated.*NaN"):
        deblur(seen, 1.0)
    with pytest.warns(UserWarning, match="saturated.*NaN"):
        deblur(seen, psf=bell(9, 1), clip=False)
    restored = deblur(np.ma.masked_equal(seen, 1), psf=bell(9, 1), clip=False)
    unlit = deblur(convolve(0.4 * SHARP, bell(9, 1)) + 0.002 * NOISE, psf=bell(9, 1))
    assert gap(restored[far], 0.4 * SHARP[far]) < 1.05 * gap(
        unlit[far], 0.4 * SHARP[far]
    )
    assert restored[12, 30] >= seen[seen < 1].max()


def test_pixels_that_were_not_measured_are_filled_in():
    is_lost = NOISE > 1.3
    is_lost[20:24, 20:24] = True
    seen = np.rint(255 * SEEN).astype(np.uint8)
    restored = deblur(np.where(is_lost, np.nan, seen), psf=DISK, random_state=0)
    assert gap(restored, 255 * SHARP) < 1.2 * gap(deblur(seen, psf=DISK), 255 * SHARP)
    masked = np.ma.masked_array(np.where(is_lost, np.uint8(255), seen), is_lost)
    assert_array_equal(deblur(masked, psf=DISK, random_state=0), restored.round())
    with pytest.raises(ValueError, match="Only deblur with psf"):
        deblur(masked, 1.0)
    with pytest.raises(ValueError, match="all NaN"):
        deblur(np.nan * SEEN, psf=DISK)


@pytest.mark.filterwarnings("ignore:Clipping")
@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (
            bell(15, 1) + 0.002 + 1e-4 * NOISE[:15, :15],
            "offset, which is 3.% of its sum",
        ),
        (np.fft.ifftshift(bell(15, 1.5)), "fftshift"),
        (np.fft.ifftshift(np.pad([[1, 2, 1]], ((0, 0), (3, 4)))), "fftshift"),
    ],
)
def test_mistakes_in_a_kernel_are_pointed_out(psf, message):
    with pytest.warns(UserWarning, match=message):
        deblur(SEEN[:20, :20], psf=psf)


@pytest.mark.filterwarnings("ignore:Clipping")
@pytest.mark.parametrize(
    "psf",
    [
        np.ones((7, 7)),
        np.eye(7),
        [[1, 0, 0, 0, 1]],
        [[1]],
        [[2, 1]],
        bell(5, 1),
        bell(7, 3),
        1 / (1 + np.hypot(*np.mgrid[-7:8, -7:8]) ** 2),
    ],
)
def test_ordinary_kernels_get_no_warning(psf):
    assert np.isfinite(deblur(SEEN[:20, :20], psf=psf)).all()


@pytest.mark.parametrize("dtype", [float, np.uint8])
def test_clipping_most_of_the_light_is_pointed_out(dtype):
    scene = np.pad(np.full((3, 3), 500.0), 12)
    seen = (convolve(scene, np.ones((5, 5)) / 25) + abs(NOISE[:27, :27])).astype(dtype)
    with pytest.warns(UserWarning, match="Clipping at 255 removed 4.%.*clip=False"):
        deblur(seen, psf=np.ones((5, 5)))
    kept = deblur(seen.astype(float), psf=np.ones((5, 5)), clip=False)
    assert kept.sum() == pytest.approx(seen.sum(), rel=0.02)


@pytest.mark.parametrize("factor", [-1, np.exp(0.8j), np.exp(2j)])
def test_default_bounds_that_discard_much_are_pointed_out(factor):
    matrix = A + 1j * A[::-1] if np.iscomplex(factor) else A
    data = matrix @ (factor * BLOCKS.ravel())
    with pytest.warns(UserWarning, match="Pass bounds=None"):
        reconstruct(matrix, data, (6, 6))
    assert reconstruct(matrix, data, (6, 6), bounds=(0, None)).min() >= 0
    assert gap(reconstruct(matrix, data, (6, 6), bounds=None), factor * BLOCKS) < 0.01


def test_heavy_noise_or_a_heavy_penalty_is_not_blamed_on_the_bounds():
    dim = np.pad(np.ones((10, 10)), 19)
    assert reconstruct(np.eye(48**2), dim + 2 * NOISE, dim.shape).min() >= 0
    assert np.ptp(reconstruct(A, DATA, (6, 6), alpha=1e4)) < 1e-3


@pytest.mark.parametrize("mode", ["P", "CMYK", "HSV"])
def test_pillow_images_are_blurred_in_their_colours(mode):
    picture = Image.fromarray(load_sample_image("flower.jpg")[::20, ::20]).convert(mode)
    assert_array_equal(blur(picture, 1.0), blur(np.array(picture.convert("RGB")), 1.0))


@pytest.mark.parametrize("shape", [(9, 20, 20), (2, 20, 20, 3)])
def test_a_stack_of_images_gets_advice_that_works(shape):
    with pytest.raises(ValueError, match=r"one at a time\.$"):
        deblur(np.zeros(shape), 1.0)


def test_reconstruct_reads_labels():
    shuffled = pd.Series(DATA).sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="different orders"):
        reconstruct(pd.DataFrame(A), shuffled, (6, 6), bounds=None)
    with pytest.warns(UserWarning, match="sample_weight have the same row labels"):
        reconstruct(A, pd.Series(DATA), (6, 6), sample_weight=shuffled**0)
    views = list("abcdefghij")
    frame = pd.DataFrame(DATA.reshape(10, 10) + 50 * np.eye(10, 1, -2), views)
    weights = pd.Series(1.0 * (np.arange(10) != 2), views)[::-1]
    array = xr.DataArray(frame, dims=("view", "ray"))
    nullable = frame.astype("Float64")
    nullable.loc["c"] = pd.NA
    for data, sample_weight in (
        (frame, weights),
        (array, xr.DataArray(weights, dims="view")),
        (array, xr.DataArray(weights.to_numpy()[::-1], dims="view")),
        (array, (array < 30).T * xr.DataArray(weights.sort_index(), dims="view")),
        (nullable, None),
    ):
        image = reconstruct(A, data, (6, 6), sample_weight=sample_weight)
        assert_allclose(image, BLOCKS, atol=0.02)


def test_labelled_bounds_limit_their_own_column():
    X = pd.DataFrame(A[:, :3], columns=list("abc"))
    y = pd.DataFrame({name: X.sum(axis=1) for name in "uvw"})
    high = pd.Series({"c": 0.1, "a": 5, "b": 5})
    model = TensorKaczmarzRegressor(bounds=(None, high))
    for coef in (
        solve(X, y, bounds=(None, high)).coef,
        TensorKaczmarzRegressor(bounds=(None, high)).partial_fit(X, y).coef_,
        model.fit(X, y).coef_,
    ):
        assert_allclose(coef[2], 0.1)
        assert np.all(coef[:2] > 0.8)
    table = pd.DataFrame(5.0, list("cba"), list("wvu"))
    table.loc["a", "w"] = 0.1
    assert model.set_params(bounds=(None, table)).fit(X, y).coef_[0, 2, 0] == 0.1
    with pytest.raises(ValueError, match=r"labels of bounds.*missing..'c'"):
        model.set_params(bounds=(None, high.rename({"c": "d"}))).fit(X, y)


def test_absurd_values_are_refused_at_once():
    huge = LinearOperator((4, 10**10), np.copy, np.copy, dtype=float)
    for call, message in (
        (lambda: deblur(SEEN, 1e12), "sigma is 1e.12, but the limit"),
        (lambda: blur(SEEN, 1e12, boundary="wrap"), "the limit"),
        (lambda: gaussian_blur_operator(5, 1e12, boundary="reflect"), "the limit"),
        (lambda: reconstruct(huge, np.ones(4), (10**5, 10**5)), "shape.*GiB"),
        (lambda: reconstruct(A[:, :1], DATA, ()), "shape is empty"),
        (lambda: reconstruct(A, DATA, (6, 6), bounds=(1e200, None)), "bounds force"),
        (lambda: solve(A, DATA, bounds=(None, -1e200)), "bounds force"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    for bounds in ((0, 1e200), (1e130, None)):
        assert reconstruct(A, DATA, (6, 6), bounds=bounds).min() >= bounds[0]


def test_lab_images_and_palettes_with_alpha_are_read_as_their_colours():
    rgba = np.full((16, 16, 4), 128, np.uint8)
    rgba[:, ::2, 0], rgba[:, 1::2, 1], rgba[:, :8, 3] = 140, 140, 0
    lab = Image.fromarray(rgba[..., :3]).convert("LAB")
    assert abs(blur(lab, 1) - blur(rgba[..., :3], 1).astype(int)).max() <= 3
    assert np.array_equal(
        blur(Image.fromarray(rgba).quantize(4), 1)[..., 3], rgba[..., 3]
    )
