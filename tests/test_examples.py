"""Runs every example, and checks its answer with NumPy, SciPy or scikit-learn."""

import importlib
from pathlib import Path

import jax
import numpy as np
import pytest
import skimage.data
import statsmodels.api as sm
from matplotlib.image import imread
from scipy import ndimage, optimize, special
from scipy.spatial.distance import pdist
from skimage.metrics import peak_signal_noise_ratio
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split

from examples import (
    deblurring,
    diffusion_map,
    digits_softmax,
    hybrid_study,
    physics_network,
    smooth_trend,
    spin_film,
    training_run,
    tumour_risk,
    tune_penalty,
    two_processes,
)

# Users run the examples with JAX's default precision.
pytestmark = pytest.mark.usefixtures("float32")


@pytest.fixture
def answer(request, tmp_path):
    """What the example that a test is named after returns, once it has saved its picture."""
    name = request.node.name.removeprefix("test_")
    returned = importlib.import_module(f"examples.{name}").main(tmp_path / "new")
    assert imread(tmp_path / "new" / f"{name}.png").std() > 0
    return returned


@pytest.fixture
def digits():
    images, labels = load_digits(return_X_y=True)
    return train_test_split(images / 16, labels, random_state=0)


def logistic_fit(features, labels, penalty, **options):
    strength = 1 / (2 * penalty * len(labels))
    regression = LogisticRegression(C=strength, solver="newton-cg", tol=1e-9, **options)
    return regression.fit(features, labels)


def test_every_example_has_a_test():
    examples = Path(deblurring.__file__).parent.glob("*.py")
    assert {f"test_{path.stem}" for path in examples} <= globals().keys()


@pytest.mark.slow
def test_salt_and_pepper(answer):
    clean = skimage.data.camera().astype(np.float32)
    noisy, filtered, restored = (
        peak_signal_noise_ratio(clean, image, data_range=255) for image in answer.values()
    )
    assert noisy < 7
    assert restored > max(filtered + 2, 27)

    image = answer["restored"].astype(float)
    damaged = answer["median filter"] != answer["noisy"]
    np.testing.assert_array_equal(image[~damaged], answer["noisy"][~damaged])
    pull = 0
    for axis in (0, 1):
        difference = np.diff(image, axis=axis)
        pull += np.diff(difference / np.hypot(difference, 10), axis=axis, prepend=0, append=0)
    assert np.max(np.abs(pull[damaged])) < 1.01e-3


@pytest.mark.slow
def test_digits_softmax(answer, digits):
    pixels, held_pixels, labels, held_labels = digits
    peer = logistic_fit(pixels, labels, digits_softmax.PENALTY)
    lowest = log_loss(labels, peer.predict_proba(pixels))
    lowest += digits_softmax.PENALTY * np.sum(peer.coef_**2)
    assert answer.success
    assert answer.fun == pytest.approx(lowest, rel=2e-4)
    scores = held_pixels @ np.asarray(answer.x["weights"]) + np.asarray(answer.x["intercepts"])
    assert np.mean(scores.argmax(axis=1) == held_labels) > 0.95


@pytest.mark.slow
def test_digits_network(answer, digits):
    pixels, held_pixels, labels, held_labels = digits
    losses = {}
    for name, layers in answer.items():
        inner, inner_bias, outer, outer_bias = (np.float64(a) for layer in layers for a in layer)
        seen, held = (
            np.tanh(rows @ inner + inner_bias) @ outer + outer_bias
            for rows in (pixels, held_pixels)
        )
        assert np.mean(held.argmax(axis=1) == held_labels) > 0.96
        decay = 5e-5 * (np.sum(inner**2) + np.sum(outer**2))
        losses[name] = log_loss(labels, special.softmax(seen, axis=1)) + decay
    assert losses["jaxcg.nonlinear_cg"] < 1.05 * min(losses["optax.lbfgs"], losses["optax.adam"])


@pytest.mark.slow
def test_lennard_jones(answer):
    distances = pdist(np.asarray(answer.x))
    assert 4 * np.sum(distances**-12 - distances**-6) == pytest.approx(-44.326801, abs=1e-6)
    # An icosahedron has 30 edges and 12 spokes.
    assert np.sum(distances < 1.3) == 42


@pytest.mark.slow
def test_deblurring(answer):
    truth, observed, free, bounded = (image.astype(float) for image in answer.values())
    transfer = ndimage.fourier_gaussian(np.ones(truth.shape), deblurring.BLUR_WIDTH)

    def gradient(image):
        residual = transfer * np.fft.fft2(image) - np.fft.fft2(observed)
        return np.fft.ifft2(transfer * residual).real + deblurring.PENALTY * image

    wiener = np.fft.ifft2(np.fft.fft2(observed) * transfer / (transfer**2 + deblurring.PENALTY))
    np.testing.assert_allclose(free, wiener.real, atol=0.02)
    assert free.min() < 0 == bounded.min()
    assert np.max(np.abs(np.minimum(gradient(bounded), bounded))) < 1.1e-5
    errors = [np.linalg.norm(image - truth) for image in (observed, free, bounded)]
    assert errors == sorted(errors, reverse=True)


@pytest.mark.slow
def test_two_processes(answer):
    alone, first, second = answer
    np.testing.assert_array_equal(first, second)
    np.testing.assert_allclose(first, alone, atol=1e-5)
    peer = logistic_fit(*two_processes.load(), two_processes.PENALTY, fit_intercept=False)
    np.testing.assert_allclose(first, peer.coef_[0], atol=1e-5)


@pytest.mark.slow
def test_spin_film(answer):
    spins = np.asarray(answer.x, float)
    assert answer.success
    np.testing.assert_allclose(np.linalg.norm(spins, axis=-1), 1, atol=1e-6)
    # At rest, each spin lies along the field of its neighbours.
    field = np.array([0, 0, spin_film.FIELD])
    for axis, bond in enumerate(spin_film.BONDS):
        ahead, behind = np.roll(spins, -1, axis), np.roll(spins, 1, axis)
        field = field + ahead + behind - spin_film.TWIST * np.cross(ahead - behind, bond)
    assert np.abs(np.cross(spins, field)).max() < 1e-3
    assert np.all(np.sum(spins * field, -1) > 0)


@pytest.mark.slow
def test_smooth_trend(answer):
    assert answer.success
    pull = np.diff(np.pad(np.diff(answer.x, 2), 2), 2)
    gradient = np.exp(answer.x) - smooth_trend.COUNTS + 2 * smooth_trend.PENALTY * pull
    assert np.max(np.abs(gradient)) < 1.1e-5


@pytest.mark.slow
def test_physics_network(answer):
    x, y = np.moveaxis(physics_network.GRID, -1, 0)
    np.testing.assert_allclose(answer, np.sin(np.pi * x) * np.sin(2 * np.pi * y), atol=1e-4)


@pytest.mark.slow
def test_training_run(answer):
    resumed, uninterrupted, best = answer
    jax.tree.map(np.testing.assert_array_equal, resumed.x, uninterrupted.x)
    history = resumed.history.trimmed()
    np.testing.assert_array_equal(history.aux, uninterrupted.history.trimmed().aux)

    assert resumed.nit == best.nit + training_run.PATIENCE
    assert best.aux == min(history.aux[:: training_run.CHECKPOINT_EVERY])

    activations = np.float64(training_run.INPUTS)
    for weights, bias in best.x:
        outputs = activations @ np.float64(weights) + np.float64(bias)
        activations = np.tanh(outputs)
    errors = (outputs[:, 0] - training_run.TARGETS)[training_run.VALIDATION]
    assert np.mean(errors**2) == pytest.approx(float(best.aux), rel=1e-4)
    assert best.aux < 2.5 * np.var(training_run.NOISE)


@pytest.mark.slow
def test_hybrid_study(answer):
    results, weights = answer
    for solves in results.values():
        assert all(solve.success for solve in solves)
        # The minima of Raydan 1 and of Hager's function.
        np.testing.assert_allclose(solves[0].x, 0, atol=2e-5)
        hager = solves[hybrid_study.NUM_STARTS]
        np.testing.assert_allclose(hager.x, np.log(hybrid_study.INDEX) / 2, atol=2e-6)

    # The papers clamp the θ at which β takes its target value.
    for name, theta in weights.items():
        history = jax.device_get(results[name][0].history).trimmed()
        is_used = np.isfinite(theta)
        p = jax.tree.map(lambda column, is_used=is_used: column[is_used], history.products)
        hs, fr, prp, dy = p.gy / p.dy, p.gg / p.g0g0, p.gy / p.g0g0, p.gg / p.dy
        unclamped = {"CCOMB": (hs - prp) / (dy - prp), "HHSFR": -p.step * p.gd / p.dy / (fr - hs)}
        assert is_used.sum() > 20
        np.testing.assert_allclose(
            np.asarray(theta)[is_used], np.clip(unclamped[name], 0, 1), atol=1e-6
        )


@pytest.mark.slow
def test_tumour_risk(answer):
    estimates, errors, band = answer
    areas, malignant = tumour_risk.load()
    peer = sm.GLM(malignant, sm.add_constant(areas), sm.families.Binomial()).fit()
    np.testing.assert_allclose(estimates, peer.params, rtol=1e-3)
    np.testing.assert_allclose(errors, peer.bse, rtol=1e-3)
    expected = peer.get_prediction(sm.add_constant(tumour_risk.AREAS)).conf_int()
    np.testing.assert_allclose(band, expected.T, atol=1e-3)


@pytest.mark.slow
def test_tune_penalty(answer):
    training, (features, signs) = tune_penalty.load()

    def validation_loss(log_penalty):
        peer = logistic_fit(*training, np.exp(log_penalty), fit_intercept=False)
        return log_loss(signs, peer.predict_proba(features))

    best = optimize.minimize_scalar(validation_loss, bounds=(-9, 0))
    assert answer.success
    assert float(answer.x) == pytest.approx(best.x, abs=1e-2)
    assert float(answer.fun) == pytest.approx(best.fun, rel=1e-6)


@pytest.mark.slow
def test_diffusion_map(answer):
    scan, estimates, errors = answer

    def signal(b, level, fraction, flow, diffusion):
        return level * (fraction * np.exp(-b * flow) + (1 - fraction) * np.exp(-b * diffusion))

    settings = {
        "sigma": diffusion_map.NOISE,
        "absolute_sigma": True,
        "bounds": diffusion_map.BOUNDS,
    }
    for voxel in range(0, 2000, 250):
        x, covariance = optimize.curve_fit(
            signal, diffusion_map.B_VALUES, scan[voxel], diffusion_map.START, **settings
        )
        expected = np.diag(covariance) ** 0.5
        assert np.all(np.abs(estimates[voxel] - x) < 0.02 * expected)
        np.testing.assert_allclose(errors[voxel], expected, rtol=0.02)
    bloodless = estimates[:, 1] == 0
    assert np.isnan(errors[bloodless, 2]).all()
    assert bloodless.any()
    assert np.isfinite(errors[bloodless, 3]).all()
